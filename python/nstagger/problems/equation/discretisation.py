"""Expressions to programs: Fourier derivatives on periodic axes, and differences between walls.

Differences are staggered. A value has a *reach* on each axis, in half cells: 0 is the cells'
centres, 1 their faces, 2 the centres with a ghost beyond each end, and so on. A derivative is the
difference of values that reach one further. So ``div`` is in flux form, and ``dx(dx(u))`` has three
points. Ghosts mirror a field in its walls, which makes even derivatives diagonal in its basis.
"""

import functools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import sympy
import torch
from torch import Tensor

from ...classical.bases import Basis, second_difference
from ..domain import Wall
from . import arrays, symbols
from .program import Program, Slot
from .statement import INVERSE, Statement
from .symbols import FUNCTIONS, Expression
from .terms import Term, Terms, axis_end, changed, gained, unmasked, walls_alone, with_sines

Reach = tuple[int, ...]


def at_wall(amount: Expression, axis: int, side: int) -> Expression:
    return amount.xreplace({sympy.Symbol("xyz"[axis]): axis_end(axis, side)})


def values_program(statement: Statement, expressions: Sequence[Expression]) -> Program:
    """From the flow to these expressions' values, as channels."""
    writer = _Writer(statement, Basis())
    writer.program.finish(writer.channels([writer.values(e, writer.centres) for e in expressions]))
    return writer.program


def uniform_program(statement: Statement, expression: Expression) -> Program:
    """From the time to the value of an expression that is the same at all points."""
    writer = _Writer(statement, Basis())
    writer.program.finish(writer.values(expression, writer.centres))
    return writer.program


class Splitting(NamedTuple):
    """The program maps the flow's modes to those of all terms but ``linear``, its second result.

    Attributes:
        has_stencils: Those terms take differences, so the modes serve the linear part alone.
        diffusion: The shape in the modes of a diffusion among them, the third result.
    """

    basis: Basis
    program: Program
    linear: Slot | None = None
    has_stencils: bool = False
    diffusion: Slot | None = None


def split_program(statement: Statement, is_exponential: bool) -> Splitting:
    names, is_dealiased = list(statement.rates), statement.scheme == "dealiased"
    writer = _Writer(statement, statement.basis(names))
    linears, rests = zip(*map(writer.terms.parted, names), strict=True)
    powers = list(map(_diffusion_power, names, linears, rests))
    is_stiff = any(powers) or any(any(term.orders) for terms in linears for term in terms)
    if not (is_dealiased or (is_exponential and (is_stiff or writer.terms.is_spectral))):
        return Splitting(Basis(), values_program(statement, list(statement.rates.values())))
    program, basis, mask = writer.program, writer.basis, []
    if is_dealiased:
        axes = [(dim, axis) for dim, axis in basis.axes.items() if axis.is_periodic]
        kept = [3 * basis.frequencies(dim).abs() < axis.points for dim, axis in axes]
        mask = (
            [program.fixed(math.prod(kept) * torch.ones((), dtype=torch.cdouble))] if axes else []
        )
        writer.flow = program.product([*mask, writer.flow])
    rest = program.product([*mask, writer.rest_in_modes(rests)])
    symbols = map(writer.symbol_of, linears, (statement.basis([name]) for name in names))
    linear = program.call(partial(arrays.side_by_side, len(statement.axes)), *symbols)
    if not is_exponential:
        program.finish(program.total([[rest], [linear, program.flow]]))
        return Splitting(basis, program)
    shapes = [writer.curvature(statement.basis([name])) for name in names]
    shapes = [(k / k.max()) ** n * (n > 0) for k, n in zip(shapes, powers, strict=True)]
    diffusion = (
        program.fixed(arrays.side_by_side(len(statement.axes), *shapes)) if any(powers) else None
    )
    program.finish(rest, linear, *filter(None, [diffusion]))
    return Splitting(basis, program, linear, writer.has_stencils, diffusion)


def _diffusion_power(name: str, linear: Sequence[Term], rest: Sequence[Term]) -> int:
    """Half the order of the rest in this field, if that is even and none is higher."""

    def order(terms: Sequence[Term]) -> float:
        field, terms = sympy.Symbol(name), [t for t in terms if t.core.func != walls_alone]
        orders = (symbols.order_in(core, field) + sum(n[:-1]) - 2 * n[-1] for _, n, core in terms)
        return max([0, *orders])

    return int(order(rest)) // 2 if order(rest) >= order(linear) and order(rest) % 2 == 0 else 0


class _Writer:
    def __init__(self, statement: Statement, basis: Basis) -> None:
        """The program takes the flow in this basis."""
        self.statement, self.basis, self.axes = statement, basis, statement.axes
        self.program = Program()
        self.flow, self.centres = self.program.flow, (0,) * len(self.axes)
        self._shape = tuple(axis.points for axis in self.axes)
        self.terms, self.has_stencils = Terms(statement), False
        for name in ("values", "_guarded", "_modes", "_physical", "_given"):
            setattr(self, name, functools.cache(getattr(self, name)))

    # Sums of derivatives.

    def sum_of(self, terms: Sequence[Term], reach: Reach) -> Slot:
        derived = [t for t in terms if any(t.orders) or self._shares_modes(t, terms)]
        products = [
            self._factors(t.factor, reach) + self._factors(t.core, reach) or [self.program.fixed(1)]
            for t in terms
            if t not in derived
        ]
        if derived and self.terms.is_spectral:
            modes = self._modes_of(derived, "")
            products.append([self.program.call(self.statement.basis([""]).to_fields, modes)])
        else:
            products += [self._differences(term, reach) for term in derived]
        return self.program.total(products)

    def _shares_modes(self, term: Term, terms: Sequence[Term]) -> bool:
        """Whether it is Nyquist's part of a core that is transformed anyway."""
        core, axes = unmasked(term.core)
        cores = (unmasked(other.core)[0] for other in terms if any(other.orders))
        return bool(axes) and self.terms.is_spectral and core in cores

    def _factors(self, expression: Expression, reach: Reach) -> list[Slot]:
        parts = [part for part in sympy.Mul.make_args(expression) if part != 1]
        gates, shut = _gates(expression)
        found = [self.values(part, reach) for part in parts if part not in gates + shut]
        if gates:
            gate = self.program.product([self.values(part, reach) for part in gates])
            behind = self._guarded(sympy.Mul(*shut), reach)
            found.append(self.program.call(arrays.gated, gate, behind))
        return found

    # In the modes.

    def rest_in_modes(self, rests: Sequence[Sequence[Term]]) -> Slot:
        """Terms for each field. Those that need no stencil stay in the modes."""
        modal, plain, results = [], [], []
        for name, terms in zip(self.statement.rates, rests, strict=True):
            modal.append(
                [
                    term
                    for term in terms
                    if self._is_modal(term, name) or self._shares_modes(term, terms)
                ]
            )
            plain.append([term for term in terms if term not in modal[-1]])
        if any(plain) or not any(modal):
            sums = self.channels([self.sum_of(terms, self.centres) for terms in plain])
            results.append(self.program.call(self.basis.to_modes, sums))
        if any(modal):
            parts = list(map(self._modes_of, modal, self.statement.rates))
            results.append(self._joined(self.program.flow, parts))
        return self.program.total([[result] for result in results])

    def _is_modal(self, term: Term, name: str) -> bool:
        """Whether its core has modes in this field's basis, which its derivatives only scale."""
        statement, core = self.statement, term.core
        if not (any(term.orders) or self.terms.is_predicted(core)):
            return False
        if self.terms.is_spectral:
            return True
        inside = {symbol.name for symbol in core.free_symbols} - {"t", *statement.parameters}
        is_pointwise = not core.has(*symbols.OPERATORS, walls_alone)
        if not (is_pointwise and inside and inside.isdisjoint(statement.coordinates)):
            return False
        for axis, (order, own) in enumerate(zip(term.orders, statement.walls(name), strict=False)):
            if own is None:
                continue
            kinds = tuple(Wall(wall.kind, sympy.S.Zero) for wall in own)
            is_even = core.is_Symbol or all(wall.kind == "flux" for wall in own)
            if order % 2 or not is_even or any(statement.walls(k)[axis] != kinds for k in inside):
                return False
        return True

    def _modes_of(self, terms: Sequence[Term], name: str) -> Slot:
        """In this field's basis, with one transform for each core."""
        products, basis = [], self.statement.basis([name])
        for core in dict.fromkeys(unmasked(term.core)[0] for term in terms):
            symbol = self.symbol_of([t for t in terms if unmasked(t.core)[0] == core], basis)
            symbol = self.program.call(arrays.as_complex, symbol) if basis.is_complex else symbol
            products.append([symbol, self._modes(core, "" if self.terms.is_spectral else name)])
        return self.program.total(products)

    def _modes(self, core: Expression, name: str) -> Slot:
        if self.basis.axes and self.terms.is_predicted(core):
            return self._channel(self.flow, core.name)
        whole = self._whole(self.values(core, self.centres), self.centres)
        return self.program.call(self.statement.basis([name]).to_modes, whole)

    def symbol_of(self, terms: Sequence[Term], basis: Basis) -> Slot:
        """What these terms multiply the modes of their core by, or of what it is a part of."""
        products = []
        for term in terms:
            symbol = self._green(basis) ** term.orders[-1] if term.orders[-1] else 1
            for axis, order in enumerate(term.orders[:-1]):
                waves = basis.frequencies(axis - len(self.axes))
                symbol = symbol * self._symbol(waves, axis, order) if order else symbol
                if axis in unmasked(term.core)[1]:
                    symbol = symbol * (2 * waves.abs() == self._shape[axis]).double()
            products.append([self.values(term.factor, self.centres), self.program.fixed(symbol)])
        return self.program.total(products)

    def _symbol(self, waves: Tensor, axis: int, order: int) -> Tensor:
        line = self.axes[axis]
        if self.terms.by_waves[axis]:
            second = (2 * math.pi / line.length * waves) ** 2
            first = 2 * math.pi / line.length * waves * (2 * waves.abs() < line.points)
        else:
            second = second_difference(waves, line.points) / line.length**2
            first = torch.sin(2 * math.pi / line.points * waves) / line.spacing
        even = (-second) ** (order // 2)
        return 1j * first * even if order % 2 else even

    def curvature(self, basis: Basis) -> Any:
        """What this scheme's ``-Δ`` multiplies each mode by."""
        waves = map(basis.frequencies, basis.axes)
        return -sum(self._symbol(k, axis, 2) for axis, k in enumerate(waves))

    def _green(self, basis: Basis) -> Tensor:
        curvature = self.curvature(basis)
        return torch.where(curvature > 0, -1 / curvature, 0)

    # On the points.

    def channels(self, slots: Sequence[Slot]) -> Slot:
        return self._joined(self.program.states, slots)

    def _joined(self, like: Slot, slots: Sequence[Slot]) -> Slot:
        if not all(slot.is_whole for slot in slots):
            return self.program.call(arrays.joined, like, *slots)
        return self.program.call(arrays.channels, *slots) if len(slots) > 1 else slots[0]

    def values(self, expression: Expression, reach: Reach) -> Slot:
        program, kind = self.program, expression.func
        if expression.is_Number:
            return program.fixed(float(expression))
        if expression.is_Symbol:
            return self._named(expression, reach)
        if kind == axis_end:
            line = self.axes[int(expression.args[0])]
            return program.fixed(line.start + line.length * int(expression.args[1]))
        if kind == symbols.mean:
            return self._mean(self.values(expression.args[0], self.centres))
        if kind == symbols.nyquist:
            axis = int(expression.args[1])
            signs = 1 - 2 * (torch.arange(self._shape[axis], device="cpu").double() % 2)
            wave = program.fixed(signs.view(changed((1,) * len(reach), axis, -1)))
            whole = self._whole(self.values(expression.args[0], reach), reach)
            return program.call(partial(arrays.part_along, dim=axis - len(reach)), whole, wave)
        if kind == walls_alone or (kind == symbols.inverse and not self.terms.is_spectral):
            return self._field(expression, reach)
        if kind in symbols.OPERATORS or (
            (expression.is_Add or expression.is_Mul) and not self.terms.is_uniform(expression)
        ):
            return self.sum_of(self.terms.of(expression), reach)
        if expression.is_Add:
            return program.total([[self.values(part, reach)] for part in expression.args])
        if expression.is_Mul:
            return program.product(self._factors(expression, reach))
        if kind in (with_sines, gained):
            parts = [self.values(part, reach) for part in expression.args]
            return program.call(torch.add if kind == with_sines else torch.sub, *parts)
        parts = [
            (self._guarded if symbols.has_any(part, symbols.GROWING) else self.values)(part, reach)
            for part in expression.args
        ]
        if symbols.name_of(expression) == "power" and expression.args[1].is_Number:
            exponent = float(expression.args[1])
            if exponent == 2:
                return program.product([parts[0]] * 2)
            return program.call(partial(torch.pow, exponent=exponent), parts[0])
        return program.call(FUNCTIONS[expression.name].compute, *parts)

    def _guarded(self, expression: Expression, reach: Reach) -> Slot:
        """Values that need not be finite, since what is made of them may still be."""
        name, is_arithmetic = symbols.name_of(expression), expression.is_Add or expression.is_Mul
        may_fail = (name or is_arithmetic) and symbols.has_any(expression, symbols.PARTIAL)
        if not may_fail or _gates(expression)[0]:
            return self.values(expression, reach)
        parts = [self._guarded(part, reach) for part in expression.args]
        if name:
            return self.program.call(partial(arrays.guarded, FUNCTIONS[name].compute), *parts)
        join = torch.add if expression.is_Add else partial(arrays.guarded, torch.mul)
        return functools.reduce(partial(self.program.call, join), sorted(parts))

    def _named(self, symbol: Expression, reach: Reach) -> Slot:
        name, statement = symbol.name, self.statement
        if name in statement.coordinates:
            axis = statement.coordinates.index(name)
            line, extra = self.axes[axis], reach[axis]
            steps = torch.arange(line.points + extra, dtype=torch.float64, device="cpu") - extra / 2
            shape = changed((1,) * len(reach), axis, -1)
            return self.program.fixed((line.first + line.spacing * steps).view(shape))
        if name != "t" and name not in statement.parameters:
            return self._field(symbol, reach)
        if any(reach):
            return self.values(symbol, self.centres)
        if name == "t" and not statement.keeps_time:  # only an initial state can then use it
            return self.program.fixed(0.0)
        if name == "t":
            return self.program.call(torch.add, self._given(name), self.program.time)
        return self._given(name)

    def _given(self, name: str) -> Slot:
        """One number for each state. The mean gives every point its share of a gradient."""
        return self._mean(self._channel(self.program.states, name))

    def _mean(self, values: Slot) -> Slot:
        mean = partial(torch.mean, dim=tuple(range(-len(self.axes), 0)), keepdim=True)
        return self.program.call(mean, self._whole(values, self.centres))._replace(is_whole=False)

    def _channel(self, source: Slot, name: str) -> Slot:
        if source != self.program.states and len(self.statement.rates) == 1:
            return source
        index = self.statement.channels.index(name)
        return self.program.call(partial(torch.narrow, dim=1, start=index, length=1), source)

    def _physical(self) -> Slot:
        return self.program.call(self.basis.to_fields, self.flow) if self.basis.axes else self.flow

    def _field(self, field: Expression, reach: Reach) -> Slot:
        """Anything that has values at the centres, and walls."""
        program, statement = self.program, self.statement
        for axis, extra in enumerate(reach):
            if extra % 2:
                wider = self.values(field, changed(reach, axis, extra + 1))
                return program.call(partial(arrays.between, dim=axis - len(reach)), wider)
        for axis, extra in enumerate(reach):
            if extra:
                return self._with_ghosts(field, changed(reach, axis, 0), axis, extra // 2)
        if field.func == walls_alone:
            return program.call(lambda states: torch.zeros_like(states[:, :1]), program.states)
        if field.func == symbols.inverse:
            return self._inverse(field)
        is_predicted = field.name in statement.rates
        return self._channel(self._physical() if is_predicted else program.states, field.name)

    def _inverse(self, field: Expression) -> Slot:
        walls, source = self.statement.walls(field), field.args[0]
        if any(wall.amount != 0 for pair in walls if pair for wall in pair):
            alone = walls_alone(sympy.Symbol(INVERSE))
            bends = (symbols.slope(symbols.slope(alone, a), a) for a in range(len(walls)))
            source = source - sympy.Add(*bends)
        basis = self.statement.basis([field])
        whole = self._whole(self.values(source, self.centres), self.centres)
        modes = self.program.call(basis.to_modes, whole)
        solved = self.program.product([self.program.fixed(self._green(basis)), modes])
        return self.program.call(basis.to_fields, solved)

    def _with_ghosts(self, field: Expression, reach: Reach, axis: int, count: int) -> Slot:
        line, dim, inner = self.axes[axis], axis - len(reach), self.values(field, reach)
        if count > line.points:
            raise ValueError(f"a derivative this high needs more points along {'xyz'[axis]}")
        if line.is_periodic:
            return self.program.call(partial(arrays.wrapped, dim=dim, count=count), inner)
        pair = self.statement.walls(field.args[0] if field.func == walls_alone else field)[axis]
        gaps = line.spacing * (2 * torch.arange(count, dtype=torch.float64, device="cpu") + 1)
        offsets = {}
        for side, (kind, amount) in enumerate(pair):
            if amount != 0:
                outward = (gaps if side else gaps.flip(0)).view(-1, *[1] * (-1 - dim))
                factor = self.program.fixed(outward if kind == "flux" else 2.0)
                on_wall = self.values(at_wall(amount, axis, side), reach)
                offsets[side] = self.program.product([factor, on_wall])
        mirror = partial(arrays.mirrored, dim, count, pair, tuple(offsets))
        return self.program.call(mirror, inner, *offsets.values())

    def _differences(self, term: Term, reach: Reach) -> list[Slot]:
        """Factors of a term's values."""
        axes = list(zip(self.axes, term.orders, self.terms.by_waves, strict=False))
        wider = tuple(r + n * (not waves) for r, (_, n, waves) in zip(reach, axes, strict=True))
        found, scale = self._to_derive(term.core, wider), 1.0
        for axis, (line, order, by_waves) in enumerate(axes):
            dim = axis - len(axes)
            if order and by_waves:
                waves = Basis([line]).frequencies(-1).view(-1, *[1] * (-1 - dim))
                symbol = self._symbol(waves, axis, order)
                symbol_slot = self.program.fixed(arrays.as_complex(symbol))
                found = self.program.call(partial(arrays.filtered, dim=dim), found, symbol_slot)
            elif order:
                found = self.program.call(partial(torch.diff, n=order, dim=dim), found)
                scale, self.has_stencils = scale / line.spacing**order, True
        return [self.values(term.factor * scale, reach), found]

    def _to_derive(self, core: Expression, reach: Reach) -> Slot:
        """A function of fields that have values on a wall is mirrored about its own value there.

        Taken of their ghosts, ``u**2`` would have no flux where ``u`` is held at zero.
        """
        names = {symbol.name for symbol in core.free_symbols}
        is_function = not (core.is_Symbol or core.has(*symbols.OPERATORS, walls_alone))
        for axis, extra in enumerate(reach if is_function else ()):
            walls = (wall for name in names for wall in self.statement.walls(name)[axis] or ())
            if extra == 2 and any(wall.kind == "value" for wall in walls):
                parts = (self._to_derive(core, changed(reach, axis, n)) for n in (0, 1))
                return self.program.call(partial(arrays.continued, axis - len(reach)), *parts)
        return self._whole(self.values(core, reach), reach)

    def _whole(self, values: Slot, reach: Reach) -> Slot:
        shape = tuple(points + extra for points, extra in zip(self._shape, reach, strict=True))
        return (
            values
            if values.is_whole
            else self.program.call(partial(arrays.expanded, shape), values)
        )


def _gates(product: Expression) -> tuple[list[Expression], list[Expression]]:
    """Its factors that switch and those that may not be finite, if it has both."""
    parts = sympy.Mul.make_args(product)
    shut = [part for part in parts if symbols.has_any(part, symbols.PARTIAL)]
    gates = [p for p in parts if p not in shut and symbols.has_any(p, symbols.GATES)]
    return (gates, shut) if gates and shut else ([], [])
