"""An expression as a sum of derivatives, with what keeps a grid's highest waves damped."""

import functools
import math
from typing import NamedTuple

import sympy

from . import symbols
from .parsing import DEEPEST, MOST_NODES
from .statement import Statement
from .symbols import Expression

# A field of zeros between the walls of a name, which shows what those add to a derivative.
walls_alone = sympy.Function("walls_alone")
# A coordinate at one end of its axis.
axis_end = sympy.Function("end")
# A derivative plus the sines that it leaves unseen, and a function of those less its plain value.
# As plain sums, their terms would be transformed again, and given sines of their own.
with_sines, gained = map(sympy.Function, ("with_sines", "gained"))


class Term(NamedTuple):
    """``factor * derivatives(core)``. The last order counts inverse Laplacians."""

    factor: Expression
    orders: tuple[int, ...]
    core: Expression

    @property
    def expression(self) -> Expression:
        found = self.core
        for _ in range(self.orders[-1]):
            found = symbols.inverse(found)
        for axis, order in enumerate(self.orders[:-1]):
            for _ in range(order):
                found = symbols.slope(found, axis)
        return self.factor * found


class Terms:
    """
    Attributes:
        by_waves: For each axis, whether its derivatives are Fourier's.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.axes = statement, statement.axes
        self.by_waves = [a.is_periodic and statement.scheme != "central" for a in self.axes]
        self.is_spectral = all(self.by_waves)
        self._nyquist_rates = {
            axis: math.pi / line.spacing
            for axis, line in enumerate(self.axes)
            if line.is_periodic and line.points % 2 == 0 and statement.scheme == "spectral"
        }
        self._derived_nodes = 0
        for name in ("_terms", "_unseen", "_seen"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def of(self, expression: Expression) -> list[Term]:
        return self._completed(self._terms(expression))

    def parted(self, name: str) -> tuple[list[Term], list[Term]]:
        """A field's terms that are diagonal in its basis, and the others."""
        linear, others, field = [], [], sympy.Symbol(name)
        has_amounts = any(w.amount != 0 for a in self.statement.walls(name) if a for w in a)
        for term in self.of(self.statement.rates[name]):
            orders = zip(term.orders, self.axes, strict=False)
            if term.core != field or any(n % 2 and not axis.is_periodic for n, axis in orders):
                others.append(term)
                continue
            linear.append(term)
            if has_amounts and any(term.orders):
                others.append(term._replace(core=walls_alone(field)))
        return linear, others

    def _terms(self, expression: Expression) -> list[Term]:
        none, one = (0,) * (1 + len(self.axes)), sympy.S.One
        if self.is_uniform(expression):
            return [Term(expression, none, one)] * (expression != 0)
        if expression.is_Add:
            return [term for part in expression.args for term in self._terms(part)]
        if expression.is_Mul and (uniform := list(filter(self.is_uniform, expression.args))):
            core = sympy.Mul(*(part for part in expression.args if part not in uniform))
            return [t._replace(factor=sympy.Mul(t.factor, *uniform)) for t in self._terms(core)]
        if expression.is_Mul and len(expression.args) == 2:
            field, other = sorted(expression.args, key=lambda part: not part.is_Symbol)
            is_own = other.func == symbols.slope and other.args[0] == field
            if is_own and self.is_spectral and self.is_predicted(field):
                # As dx(u**2 / 2), u * dx(u) takes a transform less and aliases half as much.
                return self._terms(symbols.slope(field * field, other.args[1]) / 2)
        if expression.func == symbols.nyquist:  # it commutes with derivatives
            inner, axis = expression.args
            return [t._replace(core=_masked(t.core, int(axis))) for t in self._terms(inner)]
        is_inverse = expression.func == symbols.inverse and self.is_spectral
        if not (is_inverse or expression.func == symbols.slope):
            return [Term(one, none, expression)]
        axis = len(self.axes) if is_inverse else int(expression.args[1])
        found = (self._derived(term, axis) for term in self._terms(expression.args[0]))
        return [term for term in found if term.core != 0]

    def _derived(self, term: Term, axis: int) -> Term:
        """A formula in the coordinates need not be periodic, so waves must not derive it."""
        if term.core == 1:
            return term._replace(core=sympy.S.Zero)
        by_waves = axis < len(self.axes) and self.by_waves[axis] and not term.orders[-1]
        if not (by_waves and self.statement.is_formula(term.core)):
            return term._replace(orders=changed(term.orders, axis, term.orders[axis] + 1))
        size, depth, *_ = symbols.measure(term.core)
        self._derived_nodes += size
        if self._derived_nodes > MOST_NODES or depth > DEEPEST:
            raise ValueError("written out, a derivative is too large; simplify it")
        by, spacing = sympy.Symbol("xyz"[axis]), self.axes[axis].spacing
        try:
            return term._replace(core=symbols.derivative(term.core, by))
        except LookupError:  # a difference across the cell keeps the size of a jump
            after, before = (term.core.xreplace({by: by + s * spacing}) for s in (0.5, -0.5))
            return term._replace(core=(after - before) / spacing)

    def _completed(self, terms: list[Term]) -> list[Term]:
        """With what an outer derivative makes of the sine that an inner one leaves unseen.

        The slope of Nyquist's cosine is zero at every point, so ``dx(a * dx(u))`` would never damp
        it. This gives it the mean of ``a`` (Johnson, Notes on FFT-based differentiation, 2011).
        """
        for axis, rate in self._nyquist_rates.items():
            gains = [
                Term(rate * factor, changed(orders, axis, orders[axis] - 1), sine)
                for factor, orders, core in terms
                if orders[axis] % 2 and (sine := self._sine(core, axis)) != 0
            ]
            terms = terms + [term for gain in gains for term in self._terms(gain.expression)]
        return terms

    def _sine(self, expression: Expression, axis: int) -> Expression:
        """Its share of Nyquist's sine, written as the cosine of the same height."""
        unseen = self._unseen(expression, axis)
        return unseen if unseen == 0 else symbols.nyquist(unseen, axis)

    def _unseen(self, expression: Expression, axis: int) -> Expression:
        """What it would gain if the points saw the sines of the derivatives in it."""
        if not expression.has(symbols.slope):
            return sympy.S.Zero
        if [term.core for term in self._terms(expression)] == [expression]:
            return self._unseen_in_parts(expression, axis)
        gains = []
        for factor, orders, core in self._terms(expression):
            if orders[axis] % 2:
                lower = changed(orders, axis, orders[axis] - 1)
                rate = self._nyquist_rates[axis]
                gains.append(Term(-rate * factor, lower, symbols.nyquist(core, axis)))
            else:
                gain = (self._sine if any(orders) else self._unseen)(core, axis)
                gains.append(Term(factor, orders, gain))
        return sympy.Add(*(gain.expression for gain in gains if gain.core != 0))

    def _unseen_in_parts(self, expression: Expression, axis: int) -> Expression:
        if expression.func in (symbols.mean, symbols.inverse, with_sines):
            return sympy.S.Zero
        if expression.func == gained:  # it holds the sines of every axis
            return expression
        if expression.func == symbols.nyquist:
            inner, other = expression.args
            sine = self._sine(inner, axis) if other != axis else 0
            return sympy.S.Zero if sine == 0 else symbols.nyquist(sine, other)
        pairs = [(part, self._unseen(part, axis)) for part in expression.args]
        if not (count := sum(gain != 0 for _, gain in pairs)):
            return sympy.S.Zero
        if expression.is_Mul and count == 1:
            return sympy.Mul(*(part if gain == 0 else gain for part, gain in pairs))
        return gained(self._seen(expression), expression)

    def _seen(self, expression: Expression) -> Expression:
        """With the sines of all axes at once, so a nonlinearity is evaluated only once more."""
        if expression.func == symbols.slope:
            gain = sympy.S.Zero
            for axis in self._nyquist_rates:
                gain += self._unseen(expression + gain, axis)
            return expression if gain == 0 else with_sines(expression, gain)
        if expression.func in (*symbols.OPERATORS, with_sines, gained) or not expression.args:
            return expression
        return expression.func(*map(self._seen, expression.args))

    def is_uniform(self, expression: Expression) -> bool:
        names = {symbol.name for symbol in expression.free_symbols}
        is_plain = not expression.has(*symbols.OPERATORS, walls_alone, axis_end)
        return names <= self.statement.parameters and is_plain

    def is_predicted(self, expression: Expression) -> bool:
        return expression.is_Symbol and expression.name in self.statement.rates


def _masked(core: Expression, axis: int) -> Expression:
    core, axes = unmasked(core)
    return functools.reduce(symbols.nyquist, sorted({*axes, axis}), core)


def unmasked(core: Expression) -> tuple[Expression, set[int]]:
    """What this is Nyquist's part of, and along which axes. In the modes that is only a mask."""
    axes = set()
    while core.func == symbols.nyquist:
        axes.add(int(core.args[1]))
        core = core.args[0]
    return core, axes


def changed(entries: tuple[int, ...], index: int, entry: int) -> tuple[int, ...]:
    return (*entries[:index], entry, *entries[index + 1 :])
