"""Runge-Kutta steps of ``dt``, each in as many parts as halving shows it to need."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .clock import Clock
from .halving import (
    FINE,
    Doubts,
    Flaw,
    Trigger,
    allowance,
    flaw_of_a_bend,
    flaw_of_a_step,
    rounding,
    sizes,
)
from .splitting import POWER_ITERATIONS, Split, noise_like

# An error that decays within so many steps counts for less, down to this share.
_LASTING, _LEAST_WEIGHT = 50, 0.05
_MOST_SUBSTEPS, _PARTS_AT_ONCE = 4096, 16
# Runge-Kutta 4 is stable up to 2.78 times a rate, which power iteration underestimates.
_STABLE = 2.5
# A gradient may ask for so many times more parts.
_FOR_A_GRADIENT = 64
_CONSEQUENCE = "This solver divides it, but the residual that a network learns from does not"

# The later modes, and an estimate of them of lower order.
Result = tuple[Tensor, Tensor]
# From modes, a result, its step and its parts, to whether those serve a gradient too.
_Accepts = Callable[[Tensor, Result, int, int], bool]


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

    def advance(self, modes: Tensor, step: int, count: int, half: int | None = None) -> Result:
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

    @torch.no_grad()
    def halves(self, modes: Tensor, step: int, count: int) -> tuple[Tensor, Tensor]:
        """The modes in the middle of a step and at its end, in twice so many parts."""
        middle, _ = self.advance(modes, step, 2 * count, 0)
        return middle, self.advance(middle, step, 2 * count, 1)[0]

    @torch.no_grad()
    def allowed(self, modes: Tensor, later: Tensor, step: int, count: int, gap: Tensor) -> Tensor:
        """How far halving may move ``later``, where it does by this gap.

        What only begins in a step has changed little yet, so the next step's change counts too. An
        unstable step inflates that one, so it counts for at most ``count`` times this one.
        """
        change, noise = sizes(later - modes), rounding(later, count)
        allowed = allowance(change, later) + noise
        if (gap > allowed).any() and (gap <= allowed + FINE * (count - 1) * change).all():
            ahead = sizes(self.advance(later, step + 1, count)[0] - later).nan_to_num(0, 0)
            return allowance(ahead.clamp(change, count * change), later) + noise
        return allowed


def _within(low: Tensor, high: Tensor, dtype: torch.dtype, time: Tensor) -> Tensor:
    return time.clamp(low, high).to(dtype)


def _in_parts(stepper: Any, modes: Tensor, time: Any, h: Any, parts: int, at: Any) -> Result:
    for done in range(0, parts, _PARTS_AT_ONCE):
        if done and not modes.sum().isfinite():
            break
        modes, estimate = stepper(modes, time + done * h, min(_PARTS_AT_ONCE, parts - done), at)
    return modes, estimate


class _Halved(NamedTuple):
    """A step's middle and end in twice the parts, and how far that end may lie from its own."""

    middle: Tensor
    finer: Tensor
    allowed: Tensor


def _converged(
    steps: Steps, modes: Tensor, result: Result, step: int, count: int
) -> tuple[int, Result, _Halved]:
    """The parts that a step needs, and what they give."""
    while True:
        if sizes(later := result[0].detach()).isfinite().all():
            middle, finer = steps.halves(modes, step, count)
            gap = sizes(steps.weights * (later - finer))
            if (gap <= (allowed := steps.allowed(modes, later, step, count, gap))).all():
                return count, result, _Halved(middle, finer, allowed)
        if (count := 2 * count) > _MOST_SUBSTEPS:
            raise _not_converged(step, steps.dt)
        result = steps.advance(modes, step, count)


def converged_halves(steps: Steps) -> tuple[Tensor, Tensor]:
    """The modes in the middle of the first step, and at its end."""
    count = _stable_parts(steps.split, steps.first, 0.0, steps.dt)
    return _converged(steps, steps.first, steps.advance(steps.first, 0, count), 0, count)[2][:2]


def rearm(trigger: Trigger, estimate: Tensor, allowed: Tensor, count: int) -> None:
    """After a check. The estimate is that of the last of so many parts."""
    trigger.checked(estimate, allowed / (10 * count))


def checked_steps(steps: Steps, accepts: _Accepts | None, last_step: float) -> Iterator[Tensor]:
    """The modes after each ``dt``, which is taken in ``count`` parts."""
    split, modes, dt = steps.split, steps.first, steps.dt
    count, patience, calm = _stable_parts(split, modes, 0.0, dt), 1, 0
    trigger, doubts = Trigger(), Doubts(dt, _CONSEQUENCE, last_step)
    for step in itertools.count():
        if count > 1 and (calm := calm + 1) > patience:  # what needed the parts may have passed
            fewer, calm = _stable_parts(split, modes, step * dt, dt, (count + 1) // 2), 0
            patience = max(1, patience // 2) if fewer < count else 4 * patience + 4
            if fewer != count:
                trigger.reset()
            count = fewer
        tried, is_cut = count, steps.clock.cuts(step) is not None
        result = steps.advance(modes, step, count)
        if is_cut or trigger.is_due(sizes(result[0] - result[1])):
            count, result, halved = _converged(steps, modes, result, step, count)
            rearm(trigger, sizes(result[0] - result[1]), halved.allowed, count)
            event = steps.clock.event(step)
            if (event or count > 1) and not doubts.has_warned:
                flaw = _flaw(steps, modes, halved, step, count, bool(event))
                doubts.add(step, flaw, split.basis.to_fields(halved.finer), event)
        if accepts is not None and count > tried and steps.clock.jumps_with_a_field:
            accepts = None  # a field has crossed it, and no number of parts shows how it moves
            _distrust("a rate jumps with a field", "write the jump as a steep tanh")
        if accepts is not None and not accepts(modes, result, step, count):
            if (found := _for_a_gradient(steps, accepts, modes, step, count)) is None:
                accepts = None
            else:
                count, result = found
                trigger.reset()
        if is_cut:
            trigger.reset()
        if count > tried:
            patience, calm = 4 * patience + 4, 0
        if doubts.open:
            doubts.review(step, split.basis.to_fields(result[0].detach()))
        yield (modes := result[0])


def _for_a_gradient(
    steps: Steps, accepts: _Accepts, modes: Tensor, step: int, count: int
) -> tuple[int, Result] | None:
    most = min(_FOR_A_GRADIENT * count, _MOST_SUBSTEPS)
    while (count := 2 * count) <= most:
        if accepts(modes, result := steps.advance(modes, step, count), step, count):
            return count, result
    cause = "a small change of these states gives a result that does not converge"
    _distrust(cause, "shorten dt, or smooth a rate that jumps with a field")
    return None


def _distrust(cause: str, advice: str) -> None:
    warnings.warn(f"{cause}, so do not trust a gradient; {advice}", stacklevel=1)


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


@torch.no_grad()
def _flaw(
    steps: Steps, modes: Tensor, halved: _Halved, step: int, count: int, is_cut: bool
) -> Flaw:
    """The midpoint rule's. In a cut step, that of reading the equation in the middle alone."""
    first, middle, last = map(steps.split.basis.to_fields, (modes, halved.middle, halved.finer))
    if not is_cut:
        return flaw_of_a_bend(first, middle, last, halved.allowed)
    held, _ = steps.stepper(count)(modes, 0.0, count, lambda _: (step + 0.5) * steps.dt)
    return flaw_of_a_step(first, steps.split.basis.to_fields(held), middle, last)
