"""An equation's tables, checked and read."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy

from ... import schema
from ...classical.bases import MOST_POINTS_BETWEEN_WALLS, Basis
from ...limits import require_count, require_number, require_positive
from ..domain import Axis, Wall
from . import symbols
from .parsing import CALLS, NAME, Scope, entries
from .symbols import Expression

# The name under which a boundary may give the walls of what an inverse Laplacian yields.
INVERSE = "inverse_laplacian"
_MOST_FIELDS, _MOST_GIVENS, _MOST_NODES = 32, 128, 10_000
_SCHEMES = ("spectral", "dealiased", "central")
_DRAWS = ("uniform", "log_uniform", "random_field")
_PERIODIC = "periodic", ["periodic"] * 2
_WALL = re.compile(r"\s*(value|flux)\b\s*[=:]?(.*)", re.DOTALL)
_INSULATED = (Wall("flux", sympy.S.Zero),) * 2


class Draw(NamedTuple):
    """What varies between samples. A random field without a range has None for its ends."""

    channel: int
    kind: str
    low: Any
    high: Any
    length: float = 0.0


class Statement:
    """
    Attributes:
        rates, initial, formulas: By name, expressions; ``initial`` also holds draws.
        varying: The givens that are drawn, and are channels.
        parameters: Those of them that are one number for each sample.
        axes: With a pair of walls for each channel. An amount that is no number is NaN.
    """

    def __init__(self, tables: Any) -> None:
        rates, given, self.scheme = tables.rates, tables.given, tables.scheme
        if self.scheme not in _SCHEMES:
            raise schema.unknown("scheme", self.scheme, _SCHEMES)
        self.coordinates = _coordinates(tables.domain)
        self._check_names(rates, given)
        drawn = [name for name, entry in given.items() if isinstance(entry, dict)]
        texts = {k: _text(f"given.{k}", entry) for k, entry in given.items() if k not in drawn}
        self.scope = scope = Scope(self.coordinates, [*rates, *drawn], texts)
        self.varying = {
            name: _draw(scope, f"given.{name}", given[name], channel)
            for channel, name in enumerate(drawn, len(rates))
        }
        self.parameters = {name for name in drawn if self.varying[name].kind != "random_field"}
        self.formulas = {name: scope.value_of(name)[0] for name in texts}
        self.rates = {k: scope.scalar(*_text(f"rates.{k}", text)) for k, text in rates.items()}
        for name in tables.initial.keys() - rates.keys():
            raise schema.unknown("field in initial", name, rates)
        self.initial = {
            name: _draw(scope, f"initial.{name}", entry, list(rates).index(name))
            if isinstance(entry, dict)
            else scope.scalar(*_text(f"initial.{name}", entry))
            for name, entry in tables.initial.items()
        }
        for name in tables.boundary.keys() - set(self.coordinates):
            raise schema.unknown("axis in boundary", name, self.coordinates)
        self._walls = [
            self._boundary(f"boundary.{name}", tables.boundary.get(name, "periodic"))
            for name in self.coordinates
        ]
        amounts = [w.amount for axis in self._walls for pair in axis.values() for w in pair]
        _require_small([*self.rates.values(), *self.initial.values(), *self.formulas.values()])
        self.keeps_time = any(e.has(sympy.Symbol("t")) for e in [*self.rates.values(), *amounts])
        self.channels = [*rates, *drawn, *["t"] * self.keeps_time]
        self._lines = [_line(scope, f"domain.{k}", tables.domain[k]) for k in self.coordinates]
        self.axes = self._axes(self.channels)

    def is_formula(self, expression: Expression) -> bool:
        """Whether it has a value anywhere: it holds no field and no operator."""
        names = {symbol.name for symbol in expression.free_symbols}
        is_plain = all(f.name in symbols.FUNCTIONS for f in expression.atoms(sympy.Function))
        return is_plain and names <= {*self.coordinates, "t", *self.parameters}

    def walls(self, field: Any) -> list[Any]:
        """Per axis, None or a pair with expressions for amounts. Of a name or an inverse."""
        if getattr(field, "func", None) == symbols.inverse:
            return [self._inverse_walls(axis, field) if axis else None for axis in self._walls]
        return [axis.get(str(field), _INSULATED) if axis else None for axis in self._walls]

    def basis(self, fields: Sequence[Any]) -> Basis:
        return Basis(self._axes(fields), range(len(fields)))

    def _axes(self, fields: Sequence[Any]) -> list[Axis]:
        axes, by_field = [], [self.walls(field) for field in fields]
        for line, *pairs in zip(self._lines, *by_field, strict=True):
            if pairs[0] is not None:
                require_count("the points between walls", line.points, 3, MOST_POINTS_BETWEEN_WALLS)
                line = line._replace(boundary=tuple(tuple(map(_numeric, pair)) for pair in pairs))
            axes.append(line)
        return axes

    def _inverse_walls(self, walls: dict[str, Any], field: Expression) -> Any:
        if INVERSE in walls:
            return walls[INVERSE]
        inside = [symbol.name for symbol in field.free_symbols if symbol.name in self.rates]
        kinds = {tuple(wall.kind for wall in walls[name]) for name in inside} or {("value",) * 2}
        if len(kinds) > 1:
            raise ValueError(
                f"the fields in an {INVERSE} have different walls; give it its own in boundary, "
                f'as in {INVERSE} = ["value 0", "value 0"]'
            )
        return tuple(Wall(kind, sympy.S.Zero) for kind in kinds.pop())

    def _check_names(self, rates: dict[str, Any], given: dict[str, Any]) -> None:
        require_count("the number of fields in rates", len(rates), most=_MOST_FIELDS)
        require_count("the number of givens", len(given), 0, _MOST_GIVENS)
        for name in rates.keys() & given.keys():
            raise ValueError(f"{name} is both in rates and in given; rename one")
        for name in (*rates, *given):
            if not NAME.fullmatch(name) or len(name) > 40:
                raise ValueError(f"{name[:50]!r} is no name; use up to 40 letters, digits and _")
            if name in (*self.coordinates, "t", *CALLS):
                raise ValueError(f"{name} is a coordinate, the time or a function; rename it")

    def _boundary(self, where: str, entry: Any) -> dict[str, Any]:
        """By name, a pair of walls. Empty if the axis is periodic."""
        if not isinstance(entry, dict):
            pair = None if entry in _PERIODIC else self._pair(where, entry)
            return {} if pair is None else dict.fromkeys(self.rates, pair)
        known = [*self.rates, *(self.varying.keys() - self.parameters), INVERSE]
        for name in entry.keys() - set(known):
            raise schema.unknown(f"field in {where}", name, known)
        for name in self.rates.keys() - entry.keys():
            raise ValueError(f'{where} lacks the walls of {name}, such as ["flux 0", "flux 0"]')
        if all(pair in _PERIODIC for pair in entry.values()):
            return {}
        return {name: self._pair(f"{where}.{name}", pair) for name, pair in entry.items()}

    def _pair(self, where: str, entry: Any) -> tuple[Wall, ...]:
        ends = [entry] * 2 if isinstance(entry, str) else entry
        found = [_WALL.fullmatch(str(end)) for end in ends] if isinstance(ends, list) else []
        if len(found) != 2 or not all(match and match[2].strip() for match in found):
            raise ValueError(
                f'{where} must be "periodic" for all fields, or the walls at its two ends, such as '
                f'["value 300", "flux 0"] (Dirichlet and Neumann); got {entry!r:.80}'
            )
        walls: Any = [(match[1], self.scope.scalar(where, match[2])) for match in found if match]
        if not all(self.is_formula(amount) for _, amount in walls):
            raise ValueError(f"{where} may use the coordinates, t and parameters, but no field")
        return tuple(Wall(*wall) for wall in walls)


def _require_small(values: Sequence[Any]) -> None:
    kept = (value for value in values if not isinstance(value, Draw))
    size = sum(symbols.measure(entry).size for value in kept for entry in entries(value))
    if size > _MOST_NODES:
        raise ValueError(
            f"written out, this equation has {size:,} operations; the limit is {_MOST_NODES:,}"
        )


def _numeric(wall: Any) -> Wall:
    return Wall(wall.kind, float(wall.amount) if wall.amount.is_Number else math.nan)


def _coordinates(domain: dict[str, Any]) -> list[str]:
    names = list("xyz"[: len(domain)])
    if not domain or sorted(domain) != names:
        raise ValueError(
            f'domain needs the axes x, or x and y, or x, y and z, as in {{"x": [0, 1, 128]}}; '
            f"got {list(domain)!r:.80}"
        )
    return names


def _line(scope: Scope, where: str, entry: Any) -> Axis:
    if not isinstance(entry, list) or len(entry) != 3:
        raise ValueError(f"{where} must be [from, to, points], as [0, 1, 128]; got {entry!r:.80}")
    ends = [_number(scope, where, end) for end in entry[:2]]
    if not 1e-30 < ends[1] - ends[0] < 1e30:
        raise ValueError(f"{where} must run from a number to a larger one; got {entry!r:.80}")
    require_count(f"the points of {where}", entry[2], least=3, most=2**31)
    return Axis(entry[2], ends[1] - ends[0], start=ends[0])


def _text(where: str, entry: Any) -> tuple[str, Any]:
    if not isinstance(entry, str):
        if isinstance(entry, list):
            raise ValueError(
                f'{where} is a list; write a range as {{"uniform": [low, high]}}, and a vector as '
                'text, such as "[y, -x]"'
            )
        require_number(f"{where}, unless it is text,", entry)
    return where, entry


def _number(scope: Scope, where: str, entry: Any) -> float:
    value = scope.scalar(*_text(where, entry))
    if not value.is_Number:
        raise ValueError(f"{where} must be a number, or text of fixed numbers; got {entry!r:.80}")
    return float(value)


def _draw(scope: Scope, where: str, entry: dict[str, Any], channel: int) -> Draw:
    for key in entry.keys() - {*_DRAWS, "within"}:
        raise schema.unknown(f"key of {where}", key, (*_DRAWS, "within"))
    kinds = [kind for kind in _DRAWS if kind in entry]
    if len(kinds) != 1 or ("within" in entry and kinds != ["random_field"]):
        raise ValueError(f"{where} takes one of {', '.join(_DRAWS)}; only the last has within")
    kind, length = kinds[0], _number(scope, f"{where}.random_field", entry.get("random_field", 0))
    require_positive(f"{where}.random_field, a correlation length,", length, or_zero=True)
    if kind == "random_field" and "within" not in entry:
        return Draw(channel, kind, None, None, length)
    key = "within" if kind == "random_field" else kind
    if not isinstance(ends := entry[key], list) or len(ends) != 2:
        raise ValueError(f"{where}.{key} must be [low, high]; got {ends!r:.80}")
    ends = [_number(scope, f"{where}.{key}", end) for end in ends]
    if kind == "log_uniform":
        require_positive(f"{where}.{key}", ends[0])
    if ends[0] > ends[1]:
        raise ValueError(f"{where}.{key} must be [low, high]; got {ends}")
    return Draw(channel, kind, ends[0], ends[1], length)
