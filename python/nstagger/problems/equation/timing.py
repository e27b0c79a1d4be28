"""What in an equation may happen suddenly: a switch, a kink, or the peak of a pulse."""

import contextlib
from collections.abc import Iterator

import sympy

from . import symbols
from .discretisation import at_wall
from .statement import INVERSE, Statement
from .symbols import FUNCTIONS, Expression

_TIME = sympy.Symbol("t")
# Of an expression whose turning points are sought: its derivative may be far larger.
_MOST_NODES = 200


def signals(statement: Statement) -> list[Expression]:
    """Expressions in the time and parameters that change their signs then, the innermost first."""
    amounts = [
        at_wall(wall.amount, axis, side)
        for name in (*statement.channels, INVERSE)
        for axis, pair in enumerate(statement.walls(name))
        for side, wall in enumerate(pair or ())
    ]
    known, found = {"t", *statement.parameters}, []
    for argument in (a for e in (*statement.rates.values(), *amounts) for a in _arguments(e)):
        names = {symbol.name for symbol in argument.free_symbols}
        if names <= known and not argument.has(*symbols.OPERATORS):
            # A pulse peaks at a turning point, and one lies between any two switches.
            if symbols.measure(argument).size <= _MOST_NODES:
                with contextlib.suppress(LookupError):
                    found.append(symbols.derivative(argument, _TIME))
            found.append(argument)
    return [signal for signal in dict.fromkeys(found) if signal.has(_TIME)]


def _arguments(expression: Expression) -> Iterator[Expression]:
    """Of every function but the waves, to which one phase is as good as another."""
    for part in expression.args:
        yield from _arguments(part)
    name = "power" if expression.is_Pow else expression.is_Function and expression.name
    if name in ("min", "max"):
        yield expression.args[0] - expression.args[1]
    elif name in FUNCTIONS and name not in ("sin", "cos"):
        yield from expression.args
