"""Text to SymPy, through a checked syntax tree. Nothing in the text is ever evaluated."""

import ast
import difflib
import math
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy
import torch

from . import symbols
from .symbols import FUNCTIONS, Expression, measure, number, slope

MOST_CHARACTERS = 4000
MOST_NODES = 4000
_DEEPEST_TEXT, DEEPEST, _HIGHEST_ORDER = 100, 40, 8
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_OPERATORS = {
    **dict.fromkeys(("dx", "dy", "dz", "laplacian", "inverse_laplacian", "mean"), 1),
    **{"grad": 1, "div": 1, "curl": 1, "dot": 2},
}
CALLS = _OPERATORS | {name: function.arguments for name, function in FUNCTIONS.items()}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
NAME = re.compile(r"[^\W\d²³]([^\W²³]*)")
_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[-+*/(),\[\]])|\S"
)
_FIXES = {
    "^": "write a power as **, as in u**2",
    "=": "give only the right-hand side",
    ".": "write a function without a module, as in sin(x)",
    "#": "keep a comment outside the text",
    "@": "write dot(a, b)",
    "|": "write abs(u)",
    "∂": "write dx(u), dy(u) or dz(u)",
    "∇": "write grad(u), div(v) or laplacian(u)",
    "√": "write sqrt(u)",
    **dict.fromkeys("²³", "write a power as **, as in u**2"),
    **dict.fromkeys("·×⋅∗", "write * for a product, or dot(a, b)"),
    **dict.fromkeys("−–—", "write a plain -"),
    **dict.fromkeys("<>", "write a condition as heaviside(a - b)"),
    **dict.fromkeys("{}", "write ( and )"),
}
_DRAW = 'draw with a table, such as {"random_field": 0.2} or {"uniform": [0, 1]}'
_SYNONYMS = {
    **dict.fromkeys(("lap", "laplace", "nabla2", "del2", "Δ"), "laplacian"),
    **dict.fromkeys(("inv_laplacian", "invlap", "poisson"), "inverse_laplacian"),
    **{"ln": "log", "gradient": "grad", "divergence": "div", "rot": "curl", "diff": "dx"},
    **{"step": "heaviside", "where": "heaviside", "pow": "power", "d_dx": "dx", "time": "t"},
}
_NOT_NAMES = {
    "dt": 'a rate holds neither the step nor a derivative in time; write u_tt = F as {"u": "v", '
    '"v": "F"}',
    **dict.fromkeys(("random", "rand", "randn", "noise", "uniform"), _DRAW),
}

# A vector is a tuple, with an entry for each axis.
Value = Any


class Scope:
    """The names that texts may use.

    Args:
        definitions: By name, where it is defined, and the text or number that it stands for.
    """

    def __init__(
        self, axes: Sequence[str], names: Sequence[str], definitions: Mapping[str, tuple[str, Any]]
    ) -> None:
        self.axes, self.definitions = axes, definitions
        # With each value, the nodes that it took: SymPy may shrink an expression and not its work.
        self.known: dict[str, tuple[Value, int]] = {
            **{k: (number(v), 1) for k, v in _CONSTANTS.items() if k not in definitions},
            **{name: (sympy.Symbol(name), 1) for name in (*axes, "t", *names)},
        }
        self.open: list[str] = []

    def scalar(self, where: str, text: str | float) -> Expression:
        reader = _Reader(self, where, text)
        value = reader.read(0)
        if isinstance(value, tuple):
            raise reader.mistake("this is a vector; take its div, or its dot with another")
        return value

    def value_of(self, name: str, depth: int = 0) -> tuple[Value, int]:
        if name not in self.known:
            self.open.append(name)
            reader = _Reader(self, *self.definitions[name])
            self.known[name] = reader.read(depth), reader.nodes
            self.open.pop()
        return self.known[name]


class _Reader:
    def __init__(self, scope: Scope, where: str, text: str | float) -> None:
        self.scope, self.where, self.nodes = scope, where, 0
        self.text = re.sub(r"\s", " ", str(text)).strip()

    def read(self, depth: int) -> Value:
        if len(self.text) > MOST_CHARACTERS:
            raise self.mistake(f"the text is too long; the limit is {MOST_CHARACTERS:,} characters")
        if not self.text:
            raise self.mistake("the text is empty; write 0 for nothing")
        try:
            tree = ast.parse(self._masked(), mode="eval")
        except SyntaxError as error:
            place = (error.offset or len(self.text) + 1) - 1
            if "nested" in error.msg:
                raise self.mistake("this is nested too deeply; simplify it") from None
            is_open = "never closed" in error.msg
            reason = "this bracket is never closed" if is_open else "a term or a bracket is amiss"
            raise self.mistake(reason, place) from None
        except (RecursionError, MemoryError):
            raise self.mistake("this is nested too deeply; simplify it") from None
        return self._value(tree.body, depth)

    def mistake(self, reason: str, place: Any = 0) -> ValueError:
        place = min(getattr(place, "col_offset", place), len(self.text))
        first = max(0, place - 60)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[first : place + 30])
        return ValueError(f"{self.where}: {reason}\n    {shown}\n    {' ' * (place - first)}^")

    def _masked(self) -> str:
        """ASCII of the same length. Names and numbers are read from the text, so Python's keywords
        and literals mean nothing.
        """
        masked, before = [" "] * len(self.text), ""
        for token in _TOKEN.finditer(self.text):
            word, kind = token[0], token.lastgroup
            if kind is None:
                fix = _FIXES.get(word, "use numbers, names, + - * / ** and brackets")
                raise self.mistake(f"{word!r} is not allowed; {fix}", token.start())
            if word in ("if", "else") and word not in (*self.scope.known, *self.scope.definitions):
                raise self.mistake(f"{word!r} is not allowed; {_FIXES['<']}", token.start())
            if before and (before in ")]" or before[-1].isalnum() or before[-1] in "._"):
                if before in CALLS and word != "(" and (kind != "sign" or word == "["):
                    raise self.mistake(f"write {before}(...)", token.start())
                if kind != "sign" or (word == "(" and not NAME.fullmatch(before)):
                    raise self.mistake(f"a * is missing; write {before} * {word}", token.start())
            filler = {"name": "n", "number": "_"}.get(kind)
            masked[token.start() : token.end()] = filler * len(word) if filler else word
            before = word
        return "".join(masked)

    def _word(self, node: ast.Name) -> str:
        return self.text[node.col_offset : node.end_col_offset]

    def _value(self, node: ast.expr, depth: int) -> Value:
        if depth > _DEEPEST_TEXT:
            raise self.mistake("this is nested too deeply, or has too many terms in a row", node)
        value, self.nodes = self._built(node, depth + 1), self.nodes + 1
        for size, levels, order, is_finite in map(measure, entries(value)):
            if not is_finite:
                raise self.mistake("this is not a finite number", node)
            if max(size, self.nodes) > MOST_NODES or levels > DEEPEST:
                limit = f"{MOST_NODES:,} operations, nested {DEEPEST} deep"
                raise self.mistake(f"written out, this is too large; the limit is {limit}", node)
            if order > _HIGHEST_ORDER:
                raise self.mistake(f"the limit is a derivative of order {_HIGHEST_ORDER}", node)
        return value

    def _built(self, node: ast.expr, depth: int) -> Value:
        match node:
            case ast.Name() if node.id[0] == "_":
                return number(float(self._word(node)))
            case ast.Name():
                return self._named(node, depth)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
                sign = number(1 if isinstance(node.op, ast.UAdd) else -1)
                return _each(sign.__mul__, self._value(node.operand, depth))
            case ast.BinOp(op=op) if isinstance(op, (*_ARITHMETIC, ast.Pow)):
                sides = self._value(node.left, depth), self._value(node.right, depth)
                return self._arithmetic(node, *sides)
            case ast.List() | ast.Tuple():
                vector = tuple(self._value(entry, depth) for entry in node.elts)
                if len(vector) != len(self.scope.axes) or any(map(_is_vector, vector)):
                    raise self.mistake(
                        "a vector has one scalar for each axis. Group terms with ( ), and write "
                        "decimals with a point",
                        node,
                    )
                return vector
            case ast.Call(func=ast.Name() as function, keywords=[]):
                name = self._function(function, len(node.args))
                return self._called(node, name, [self._value(each, depth) for each in node.args])
        raise self.mistake("only + - * / **, functions and vectors such as [a, b] are known", node)

    def _named(self, node: ast.Name, depth: int) -> Value:
        name, scope = self._word(node), self.scope
        if name in CALLS:
            raise self.mistake(f"{name} is a function; write {name}(...)", node)
        if name in scope.open:
            raise self.mistake(f"{name} is defined by itself", node)
        if name not in scope.known and name not in scope.definitions:
            raise self._unknown("name", node, [*scope.known, *scope.definitions])
        value, nodes = scope.value_of(name, depth)
        self.nodes += nodes
        return value

    def _function(self, node: ast.Name, count: int) -> str:
        name = self._word(node)
        if name in self.scope.known or name in self.scope.definitions:
            raise self.mistake(f"{name} is no function; write {name} * (...), or {name}", node)
        if name not in CALLS:
            raise self._unknown("function", node, list(CALLS))
        if count != CALLS[name]:
            is_slope = name in ("dx", "dy", "dz")
            twice = f"; for a second derivative write {name}({name}(u))" * is_slope
            raise self.mistake(f"{name} takes {CALLS[name]} argument(s), not {count}{twice}", node)
        return name

    def _unknown(self, kind: str, node: ast.Name, known: list[str]) -> ValueError:
        name, lowered = self._word(node), {each.lower(): each for each in known}
        if name in _NOT_NAMES:
            return self.mistake(f"unknown {kind} {name!r}; {_NOT_NAMES[name]}", node)
        for rate in {f"{name}_t", f"d{name}dt", f"d{name}_dt"}.intersection(known):
            fix = f"name a rate by its field, {name}, and not {rate}"
            return self.mistake(f"unknown {kind} {name!r}; {fix}, or add {name} to given", node)
        close = [lowered[k] for k in difflib.get_close_matches(name.lower(), lowered, n=1)]
        pairs = [(name[:cut], name[cut:]) for cut in range(1, min(len(name), 40))]
        guesses = [_SYNONYMS.get(name), lowered.get(name.lower())]
        found = re.fullmatch(r"(.+?)_?([xyz]{1,8})", name)
        if found and (found[1] in known or found[1] == "d"):
            inner = "u" if kind == "function" else found[1]
            guesses.append("".join(f"d{a}(" for a in found[2]) + inner + ")" * len(found[2]))
        guesses += [f"{a} * {b}" for a, b in pairs if a in known and b in known and kind == "name"]
        guess = next(filter(None, [*guesses, *close]), None)
        hint = f"did you mean {guess}? " if guess else ""
        way_out = "Add it to given, or use one of" if kind == "name" else "The choices are"
        return self.mistake(f"unknown {kind} {name!r}; {hint}{way_out}: {', '.join(known)}", node)

    def _arithmetic(self, node: ast.BinOp, left: Value, right: Value) -> Value:
        kind, vectors = type(node.op), (_is_vector(left), _is_vector(right))
        if kind in (ast.Add, ast.Sub) and all(vectors):
            return tuple(map(_ARITHMETIC[kind], left, right))
        if kind is ast.Mult and vectors == (False, True):
            left, right, vectors = right, left, (True, False)
        if vectors[1] or (vectors[0] and kind not in (ast.Mult, ast.Div)):
            fix = "write dot(a, b)" if kind in (ast.Mult, ast.Pow) else "take its div or a dot"
            raise self.mistake(f"a vector does not fit here; {fix}", node)
        if kind is ast.Pow:
            return _applied("power", left, right)
        if kind is ast.Div and right.is_Number and not float(right):
            raise self.mistake("this is a division by zero", node.right)
        return _each(lambda entry: _ARITHMETIC[kind](entry, right), left)

    def _called(self, node: ast.Call, name: str, arguments: list[Value]) -> Value:
        first, axes = arguments[0], range(len(self.scope.axes))
        needs_vectors = name in ("div", "dot") or (name == "curl" and len(axes) == 3)
        if name == "curl" and len(axes) == 1:
            raise self.mistake("curl needs two or three axes", node)
        if needs_vectors and not all(map(_is_vector, arguments)):
            if len(axes) > 1:
                raise self.mistake(f"{name} takes a vector, such as grad(u) or [a, b]", node)
            first, *_ = arguments = [entries(argument) for argument in arguments]
        if (name in FUNCTIONS or name == "grad") and any(map(_is_vector, arguments)):
            raise self.mistake(f"{name} takes a scalar; a length is sqrt(dot(a, a))", node)
        match name:
            case "dx" | "dy" | "dz":
                if (axis := "xyz".index(name[1])) not in axes:
                    raise self.mistake(f"the domain has no axis {name[1]}", node)
                return _each(lambda entry: slope(entry, axis), first)
            case "laplacian":
                return _each(lambda u: sympy.Add(*(slope(slope(u, a), a) for a in axes)), first)
            case "inverse_laplacian" | "mean":
                return _each(symbols.mean if name == "mean" else symbols.inverse, first)
            case "grad":
                return tuple(slope(first, axis) for axis in axes)
            case "div":
                return sympy.Add(*map(slope, first, axes))
            case "dot":
                return sympy.Add(*map(operator.mul, *arguments))
            case "curl" if not _is_vector(first):
                return slope(first, 1), -slope(first, 0)
            case "curl":
                pairs = ((1, 2), (2, 0), (0, 1)) if len(axes) == 3 else ((0, 1),)
                turns = tuple(slope(first[j], i) - slope(first[i], j) for i, j in pairs)
                return turns if len(axes) == 3 else turns[0]
        return _applied(name, *arguments)


def _applied(name: str, *arguments: Expression) -> Expression:
    """Numbers are worked out in floating point, where 9**9**9 merely overflows."""
    if all(argument.is_Number for argument in arguments):
        values = (torch.tensor(float(a), dtype=torch.float64, device="cpu") for a in arguments)
        value = FUNCTIONS[name].compute(*values).item()
        return number(value if math.isfinite(value) else math.inf)
    return arguments[0] if name == "power" and arguments[1] == 1 else symbols.call(name, *arguments)


def _is_vector(value: Value) -> bool:
    return isinstance(value, tuple)


def entries(value: Value) -> tuple[Expression, ...]:
    return value if _is_vector(value) else (value,)


def _each(function: Any, value: Value) -> Value:
    return tuple(map(function, value)) if _is_vector(value) else function(value)
