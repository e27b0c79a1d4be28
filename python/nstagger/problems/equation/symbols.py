"""The functions and operators of an expression.

SymPy collects sums and products. It knows these by name alone, so it never works on their values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy
import torch
from torch import Tensor

from .arrays import guarded

Expression = Any

# Of an expression and an axis; of an expression; of a base and an exponent.
slope, inverse, mean, power = map(sympy.Function, ("slope", "inverse", "mean", "power"))
# Of an expression and an axis: the part that changes its sign from each point to the next.
nyquist = sympy.Function("nyquist")
OPERATORS = slope, inverse, mean, nyquist


class Function(NamedTuple):
    compute: Callable[..., Tensor]
    derivative: Callable[[Expression], Expression] | None = None
    arguments: int = 1


def call(name: str, *arguments: Expression) -> Expression:
    return sympy.Function(name)(*arguments)


def number(value: float) -> Expression:
    return sympy.Integer(int(value)) if value in (0, 1, -1) else sympy.Float(value)


FUNCTIONS = {
    "sin": Function(torch.sin, lambda x: call("cos", x)),
    "cos": Function(torch.cos, lambda x: -call("sin", x)),
    "tan": Function(torch.tan, lambda x: 1 + call("tan", x) ** 2),
    "sinh": Function(torch.sinh, lambda x: call("cosh", x)),
    "cosh": Function(torch.cosh, lambda x: call("sinh", x)),
    "tanh": Function(torch.tanh, lambda x: call("sech", x) ** 2),
    "sech": Function(
        lambda x: 1 / guarded(torch.cosh, x), lambda x: -call("sech", x) * call("tanh", x)
    ),
    "asin": Function(torch.asin, lambda x: 1 / call("sqrt", 1 - x * x)),
    "acos": Function(torch.acos, lambda x: -1 / call("sqrt", 1 - x * x)),
    "atan": Function(torch.atan, lambda x: 1 / (1 + x * x)),
    "exp": Function(torch.exp, lambda x: call("exp", x)),
    "log": Function(torch.log, lambda x: 1 / x),
    "sqrt": Function(torch.sqrt, lambda x: 0.5 / call("sqrt", x)),
    "erf": Function(torch.erf, lambda x: 2 / math.sqrt(math.pi) * call("exp", -x * x)),
    "abs": Function(torch.abs, lambda x: call("sign", x)),
    "sign": Function(torch.sign),
    "heaviside": Function(lambda x: (x.sign() + 1) / 2),
    "atan2": Function(torch.atan2, arguments=2),
    "min": Function(torch.minimum, arguments=2),
    "max": Function(torch.maximum, arguments=2),
    "power": Function(torch.pow, arguments=2),
}
# Those that can hold a factor at zero, that overflow, and that are not finite for some arguments.
GATES = "sign", "heaviside", "min", "max"
GROWING = "exp", "sinh", "cosh"
PARTIAL = *GROWING, "log", "sqrt", "asin", "acos", "power"


def name_of(expression: Expression) -> str | None:
    """Of its outermost function, if that is one of ``FUNCTIONS``."""
    name = "power" if expression.is_Pow else expression.is_Function and expression.name
    return name if name in FUNCTIONS else None


@functools.lru_cache(1 << 14)
def has_any(expression: Expression, names: tuple[str, ...]) -> bool:
    """Of these functions. A power that is a repeated product does not count."""
    name, parts = name_of(expression), expression.args
    is_product = name == "power" and parts[1].is_Number and float(parts[1]) in range(2, 100)
    return (name in names and not is_product) or any(has_any(part, names) for part in parts)


class Measure(NamedTuple):
    """Of an expression as a tree. ``order`` is that of its highest derivative."""

    size: int
    depth: int
    order: int
    is_finite: bool


@functools.lru_cache(1 << 14)
def measure(expression: Expression) -> Measure:
    if not expression.args:
        is_finite = expression.is_Symbol or (expression.is_Number and abs(expression) < 1e308)
        return Measure(1, 0, 0, bool(is_finite))
    sizes, depths, orders, finite = zip(*map(measure, expression.args), strict=True)
    order = max(orders) + (expression.func == slope)
    return Measure(1 + sum(sizes), 1 + max(depths), order, all(finite))


def order_in(expression: Expression, field: Expression) -> float:
    """Of its highest derivative of this field; minus infinity if it has none."""
    if not expression.args or expression.func == mean:
        return 0 if expression == field else -math.inf
    own = {slope: 1, inverse: -2}.get(expression.func, 0)
    return own + max(order_in(part, field) for part in expression.args)


@functools.lru_cache(1 << 12)
def derivative(expression: Expression, by: Expression) -> Expression:
    """Of an expression without operators. Raises ``LookupError`` where it may have a jump."""
    parts = expression.args
    slopes = [derivative(part, by) for part in parts]
    if all(each == 0 for each in slopes):
        return number(expression == by)
    if expression.is_Add:
        return sympy.Add(*slopes)
    if expression.is_Mul:
        return sympy.Add(*(sympy.Mul(*parts[:i], s, *parts[i + 1 :]) for i, s in enumerate(slopes)))
    if expression.is_Pow or expression.func == power:
        base, exponent = parts
        in_base = exponent * power(base, exponent - 1) * slopes[0]
        return in_base + expression * call("log", base) * slopes[1]
    if (rule := FUNCTIONS[expression.name].derivative) is None:
        raise LookupError(expression.name)
    return rule(parts[0]) * slopes[0]
