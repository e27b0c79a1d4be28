"""Runge-Kutta steps of ``dt``, each in as many parts as halving shows it to need."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .clock import Clock
from .halving import excess_of_a_step, sizes, variations, warn_of_a_long_step
from .splitting import POWER_ITERATIONS, Split, noise_like

# Halving may move a step's result by this share of its change, and by this share of the field.
_OF_THE_CHANGE, _OF_THE_FIELD = 5e-4, 1e-6
# An error that decays within so many steps counts for less, down to this share.
_LASTING, _LEAST_WEIGHT = 50, 0.05
_MOST_SUBSTEPS, _PARTS_AT_ONCE = 4096, 16
# Runge-Kutta 4 is stable up to 2.78 times a rate, which power iteration underestimates.
_STABLE = 2.5
# Steps are checked again once their own estimate of their error has grown so much.
_GROWTH = 3
# A step that bends by this share of a field's variation is too long for the midpoint rule.
_BEND = 0.02
# From so many parts on, an error that only falls in proportion to them is that of a jump.
_JUMP_PARTS = 64
# A probe's size as a share of the state's, and how many times more parts it may ask for.
_DISTURBANCE, _FOR_A_GRADIENT = 1e-2, 64

# The later modes, and an estimate of them of lower order.
_Result = tuple[Tensor, Tensor]


class Steps:
    """An equation's steps from this flow on. Each is cut at the clock's instants."""

    def __init__(self, split: Split, clock: Clock, flow: Tensor) -> None:
        self.split, self.clock, self.dt = split, clock, clock.dt
        self.first = first = split.basis.to_modes(flow)
        self.stepper = functools.cache(lambda count: split.stepper(clock.dt / count, 4, first))
        self.weights: Any = 1
        if split.is_exact and split.linear is not None:
            decays = -_LASTING * self.dt * split.linear.detach().real
            self.weights = 1 / decays.clamp(1, 1 / _LEAST_WEIGHT)

    def advance(self, modes: Tensor, step: int, count: int, half: int | None = None) -> _Result:
        """Over a step of ``count`` parts, or over its first or second half.

        The equation is read just inside the ends, so a switch there counts for one side alone.
        """
        dt, margin, cuts = self.dt, self.clock.margin(step), self.clock.cuts(step)
        begin, share = (step * dt, 1.0) if half is None else ((step + half / 2) * dt, 0.5)
        low, high = step * dt + margin, (step + 1) * dt - margin
        if cuts is None:
            at = (lambda t: min(max(t, low), high)) if margin else None
            return _in_parts(self.stepper(count), modes, begin, dt / count, int(count * share), at)
        edges = torch.nn.functional.pad(cuts, (1, 1), value=math.inf)
        edges[:, 0] = begin
        edges = edges.clamp(begin, begin + share * dt).view(*edges.shape, *[1] * (modes.dim() - 2))
        for start, end in itertools.pairwise(edges.split(1, 1)):
            if (end > start).any():
                h, inset = (end - start) / count, ((end - start) / 2).clamp(max=margin)
                at = functools.partial(_within, start + inset, end - inset, modes.dtype.to_real())
                stepper = self.split.stepper(h, 4, modes)
                modes, estimate = _in_parts(stepper, modes, start, h, count, at)
        return modes, estimate


def _within(low: Tensor, high: Tensor, dtype: torch.dtype, time: Tensor) -> Tensor:
    return time.clamp(low, high).to(dtype)


def _in_parts(stepper: Any, modes: Tensor, time: Any, h: Any, parts: int, at: Any) -> _Result:
    for done in range(0, parts, _PARTS_AT_ONCE):
        if done and not modes.sum().isfinite():
            break
        modes, estimate = stepper(modes, time + done * h, min(_PARTS_AT_ONCE, parts - done), at)
    return modes, estimate


class _Halved(NamedTuple):
    """A step's middle and end in twice the parts, and how far that end lies from its own."""

    middle: Tensor
    finer: Tensor
    gap: Tensor


@torch.no_grad()
def _halved(steps: Steps, modes: Tensor, later: Tensor, step: int, count: int) -> _Halved:
    middle, _ = steps.advance(modes, step, 2 * count, 0)
    finer, _ = steps.advance(middle, step, 2 * count, 1)
    return _Halved(middle, finer, sizes(steps.weights * (later - finer)))


def _converged(
    steps: Steps, modes: Tensor, result: _Result, step: int, count: int
) -> tuple[int, _Result, _Halved, Tensor]:
    """The parts that a step needs, what they give, and what halving was allowed to change."""
    gap: Any = math.inf
    while True:
        later = result[0]
        if (allowed := _allowance(later - modes, later, count)).isfinite().all():
            halved = _halved(steps, modes, later, step, count)
            if count >= _JUMP_PARTS and (is_slow := halved.gap > gap / 3).any():
                # A jump just before the end has changed little yet, so go by the rate after it.
                with torch.no_grad():
                    ahead, _ = steps.stepper(count)(later, (step + 1) * steps.dt, 1)
                rate = _allowance(count * (ahead - later), later, count).nan_to_num(0, 0)
                allowed = torch.maximum(allowed, is_slow * rate)
            if ((gap := halved.gap) <= allowed).all():
                return count, result, halved, allowed
        if (count := 2 * count) > _MOST_SUBSTEPS:
            raise _not_converged(step, steps.dt)
        result = steps.advance(modes, step, count)


def converged_halves(steps: Steps) -> tuple[Tensor, Tensor]:
    """The modes in the middle of the first step, and at its end."""
    count = _stable_parts(steps.split, steps.first, 0.0, steps.dt)
    return _converged(steps, steps.first, steps.advance(steps.first, 0, count), 0, count)[2][:2]


def disturbed(problem: Any, states: Tensor) -> Tensor:
    """The flow by noise, and each given channel but the time by a constant. Nothing decreases."""
    count, units = problem.flow_channels, states.abs().amax(tuple(range(2, states.dim())), True)
    shape = torch.ones_like(states[:1])
    shape[:, :count] = problem.space.on_free_points(noise_like(states[:, :count]).abs())
    if problem.keeps_time:
        shape[:, -1] = 0
    return states + _DISTURBANCE * units.masked_fill(units == 0, 1) * shape


class Probe:
    """Follows the gap to a disturbed twin of the states, whose error is that of a gradient.

    The states' own error shows nothing of what they leave unexcited: at rest they have none.
    """

    def __init__(self, steps: Steps, twin: Steps) -> None:
        flow = twin.split.basis.to_fields(twin.first)
        self._offset = steps.split.basis.to_modes(flow) - steps.first
        self._steps, self._size = steps, sizes(self._offset).amax(1)
        self._twin = twin if twin.split.basis.axes == steps.split.basis.axes else steps
        self._trigger: Tensor | None = None
        self._count = 0

    @torch.no_grad()
    def accepts(self, modes: Tensor, result: _Result, step: int, count: int) -> bool:
        """Whether so many parts serve a gradient too. If they do, it moves on."""
        steps, start = self._steps, modes + self._offset
        later, estimate = self._twin.advance(start, step, count)
        offset, error = later - result[0], sizes(later - estimate - result[0] + result[1])
        trigger = self._trigger if count == self._count and steps.clock.cuts(step) is None else None
        if trigger is None or not (error <= trigger).all():
            own = _halved(steps, modes, result[0], step, count).finer
            finer = _halved(self._twin, start, later, step, count).finer - own
            allowed = _allowance(offset - self._offset, later, count, _DISTURBANCE * _OF_THE_FIELD)
            if not (sizes(steps.weights * (offset - finer)) <= allowed).all():
                return False
            self._trigger, self._count = _trigger(error, allowed, count), count
        # It must stay near the states, where a gradient is taken.
        largest = torch.maximum(self._size, _DISTURBANCE * sizes(result[0]).amax(1))
        share = (largest / sizes(offset).amax(1)).nan_to_num(1).clamp(max=1)
        self._offset = offset * share.view(-1, *[1] * (offset.dim() - 1)).to(offset.dtype.to_real())
        return True


def checked_steps(steps: Steps, probe: Probe | None) -> Iterator[Tensor]:
    """The modes after each ``dt``, which is taken in ``count`` parts."""
    split, modes, dt = steps.split, steps.first, steps.dt
    count, patience, calm, has_warned = _stable_parts(split, modes, 0.0, dt), 1, 0, False
    trigger: Tensor | None = None
    for step in itertools.count():
        if count > 1 and (calm := calm + 1) > patience:  # what needed the parts may have passed
            fewer, calm = _stable_parts(split, modes, step * dt, dt, (count + 1) // 2), 0
            patience = max(1, patience // 2) if fewer < count else 4 * patience + 4
            count, trigger = fewer, trigger if fewer == count else None
        tried, is_cut = count, steps.clock.cuts(step) is not None
        result = steps.advance(modes, step, count)
        if is_cut or trigger is None or not (sizes(result[0] - result[1]) <= trigger).all():
            count, result, halved, allowed = _converged(steps, modes, result, step, count)
            trigger = None if is_cut else _trigger(sizes(result[0] - result[1]), allowed, count)
            if is_cut and not has_warned:
                has_warned = _warn(dt, _miscount(steps, modes, halved, step, count))
            if count > 1 and not has_warned:
                has_warned = _warn(dt, _bend(split, modes, halved, allowed))
        if probe is not None and not probe.accepts(modes, result, step, count):
            if (found := _for_a_gradient(steps, probe, modes, step, count)) is None:
                probe = None
            else:
                (count, result), trigger = found, None
        if count > tried:
            patience, calm = 4 * patience + 4, 0
        yield (modes := result[0])


def _for_a_gradient(
    steps: Steps, probe: Probe, modes: Tensor, step: int, count: int
) -> tuple[int, _Result] | None:
    most = min(_FOR_A_GRADIENT * count, _MOST_SUBSTEPS)
    while (count := 2 * count) <= most:
        if probe.accepts(modes, result := steps.advance(modes, step, count), step, count):
            return count, result
    warnings.warn(
        "a small change of these states gives a result that does not converge, so do not trust "
        "a gradient; shorten dt, or smooth a rate that jumps with a field",
        stacklevel=1,
    )
    return None


@torch.no_grad()
def _stable_parts(split: Split, modes: Tensor, time: float, dt: float, count: int = 1) -> int:
    """Halving alone would show an unstable mode only once it had grown from rounding to an error.

    Power iteration finds the fastest rate of the explicit terms, where the linear part leaves them.
    """
    resting, norms = split.rest(modes, time), sizes(modes)
    if not resting.isfinite().all():
        raise ValueError(
            f"the rate of change is not finite at t = {time:g}; check the state for values outside "
            "a function's domain, as in log(0), sqrt(-1) or 1 / 0"
        )
    units = 1e-3 * norms.masked_fill(norms == 0, 1)
    nudge = split.basis.to_modes(noise_like(split.basis.to_fields(modes[:1])))
    while True:
        gain = dt / count if split.linear is None else 1 / (count / dt + split.linear.abs())
        growths: list[Tensor] = []
        for _ in range(POWER_ITERATIONS + 1):
            growths.append(torch.linalg.vector_norm(sizes(nudge) / units, dim=1))
            nudge = nudge / growths[-1].view(-1, *[1] * (modes.dim() - 1)).to(modes.dtype.to_real())
            # A wave passes from one field to another, so only two iterations show its rate.
            rate = (growths[-1] * growths[-2]).nan_to_num(0, 0).max() ** 0.5 if growths[2:] else 1
            if rate < _STABLE / 4:
                return count
            nudge = gain * (split.rest(modes + nudge, time) - resting)
        if rate <= _STABLE or count == _MOST_SUBSTEPS:
            return count
        count = min(_MOST_SUBSTEPS, math.ceil(1.02 * count * rate / _STABLE))


def _not_converged(step: int, dt: float) -> ValueError:
    return ValueError(
        f"the solution does not converge after t = {step * dt:g}, even with dt={dt:g} in "
        f"{_MOST_SUBSTEPS} parts. If it blows up or leaves a function's domain, check the signs "
        "and the state; if it is too steep for the grid, use more points or more viscosity; if it "
        'is stiff, a smaller dt or the method "implicit"'
    )


def _allowance(change: Tensor, later: Tensor, count: int, share: float = _OF_THE_FIELD) -> Tensor:
    norms = sizes(later)
    rounding = 4 * torch.finfo(later.dtype).eps * count**0.5 * norms.amax(1, keepdim=True)
    return _OF_THE_CHANGE * sizes(change) + share * norms + rounding


def _trigger(error: Tensor, allowed: Tensor, count: int) -> Tensor:
    return torch.maximum(_GROWTH * error, allowed / (10 * count))


def _bend(split: Split, modes: Tensor, halved: _Halved, allowed: Tensor) -> float:
    first, middle, last = map(split.basis.to_fields, (modes, halved.middle, halved.finer))
    scale = torch.maximum(variations(last), sizes(last - first)) + allowed / _BEND
    return (sizes(first - 2 * middle + last) / scale).nan_to_num().max().item() / _BEND


@torch.no_grad()
def _miscount(steps: Steps, modes: Tensor, halved: _Halved, step: int, count: int) -> float:
    """The error of reading the equation in the middle of the step alone, over what is allowed."""
    held, _ = steps.stepper(count)(modes, 0.0, count, lambda _: (step + 0.5) * steps.dt)
    ends = modes, held, halved.middle, halved.finer
    return excess_of_a_step(*map(steps.split.basis.to_fields, ends))


def _warn(dt: float, excess: float) -> bool:
    if excess > 1:
        consequence = "This solver divides it, but the residual that a network learns from does not"
        warn_of_a_long_step(dt, excess, consequence)
    return excess > 1
