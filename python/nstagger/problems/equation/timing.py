"""What in an equation may happen suddenly: a switch, a kink, or the peak of a pulse."""

import contextlib
from collections.abc import Iterator

import sympy

from . import symbols
from .discretisation import at_wall
from .statement import INVERSE, Statement
from .symbols import Expression

_TIME = sympy.Symbol("t")
# Of an expression whose turning points are sought: its derivative may be far larger.
_MOST_NODES = 200
_SWITCHES = "abs", "sign", "heaviside", "min", "max"


def signals(statement: Statement) -> tuple[list[Expression], list[Expression]]:
    """Expressions in the time and parameters, the innermost first.

    The first change their signs where something may happen, and the second show how suddenly.
    """
    amounts = [
        at_wall(wall.amount, axis, side)
        for name in (*statement.channels, INVERSE)
        for axis, pair in enumerate(statement.walls(name))
        for side, wall in enumerate(pair or ())
    ]
    known, found, shapes = {"t", *statement.parameters}, [], []

    def is_known(expression: Expression) -> bool:
        names = {symbol.name for symbol in expression.free_symbols}
        return names <= known and not expression.has(*symbols.OPERATORS)

    def signals_of(call: Expression) -> Iterator[Expression]:
        is_choice = symbols.name_of(call) in ("min", "max")
        for argument in filter(is_known, [call.args[0] - call.args[1]] if is_choice else call.args):
            # A pulse peaks at a turning point, and one lies between any two switches.
            if symbols.measure(argument).size <= _MOST_NODES:
                with contextlib.suppress(LookupError):
                    yield symbols.derivative(argument, _TIME)
            yield argument

    for call in (c for e in (*statement.rates.values(), *amounts) for c in _calls(e)):
        found += (own := list(signals_of(call)))
        # What is added in space, as in exp(-t**2 - x**2), makes it no more sudden.
        sums = map(sympy.Add.make_args, call.args)
        timed = [sympy.Add(*(p for p in terms if p.has(_TIME) or is_known(p))) for terms in sums]
        if own and symbols.name_of(call) in _SWITCHES:
            shapes.append(symbols.call("sign", own[-1]))
        elif all(map(is_known, timed)):
            shapes.append(call.func(*timed))
        else:  # there is no telling, so all that happens inside counts
            shapes += [symbols.call("sign", s) for c in _calls(call) for s in signals_of(c)]
    found, shapes = ([e for e in dict.fromkeys(each) if e.has(_TIME)] for each in (found, shapes))
    return found, shapes


def jumps_with_a_field(statement: Statement) -> bool:
    fields = list(map(sympy.Symbol, statement.rates))
    calls = (call for rate in statement.rates.values() for call in rate.atoms(sympy.Function))
    return any(symbols.name_of(c) in ("sign", "heaviside") and c.has(*fields) for c in calls)


def _calls(expression: Expression) -> Iterator[Expression]:
    """Of every function of the time but the waves, to which one phase is as good as another."""
    for part in expression.args:
        yield from _calls(part)
    if symbols.name_of(expression) not in (None, "sin", "cos") and expression.has(_TIME):
        yield expression
