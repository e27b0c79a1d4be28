"""The methods of a problem that states its right-hand side."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import iteration
from .halving import sizes, variations, warn_of_a_long_step
from .implicit import Implicit
from .method import Method, Rival
from .rivals import stepped_rivals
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


def checked_tendency(problem: Any, states: Tensor) -> Tensor:
    rates, expected = problem.tendency(states), states[:, : problem.flow_channels].shape
    if getattr(rates, "shape", None) != expected:
        found = tuple(rates.shape) if isinstance(rates, Tensor) else type(rates).__name__
        raise ValueError(
            f"tendency must give a rate for each predicted channel and none for given ones, "
            f"{tuple(expected)}; got {found}"
        )
    return rates


class Midpoint(Implicit):
    """Zeroes the residual, with the linear part as a preconditioner.

    Args:
        source: Has ``split`` and ``on_grid``, for a problem that knows them better than a probe.
    """

    def __init__(self, problem: Any, source: Any = None) -> None:
        super().__init__(problem)
        self.source = source

    def tendency(self, states: Tensor) -> Tensor:
        return checked_tendency(self.problem, states)

    def split(self, states: Tensor, h: float = math.inf) -> Split:
        return self.source.split(states, h) if self.source else super().split(states, h)

    def on_grid(self, shape: tuple[int, ...]) -> Any:
        return self.source.on_grid(shape) if self.source else super().on_grid(shape)

    def defect(self, states: Tensor, given: Tensor) -> iteration.Map:
        plain, split = super().defect(states, given), self.split(states, self.problem.dt)

        def gain(linear: Tensor) -> Tensor:
            return 1 / (1 - self.problem.dt / 2 * (linear - linear.real.relu()))

        return lambda flow: split.apply(gain, plain(flow))

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        return iter(())


class RungeKutta(Midpoint):
    """Of fourth order, in the states' dtype. It divides a step that halving shows is too long."""

    is_differentiable, is_exponential = True, False

    def march(self, states: Tensor) -> Iterator[Tensor]:
        return self.land_on(states, itertools.count(1))

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        problem, reached = self.problem, 0
        flow, given = states.tensor_split([problem.flow_channels], 1)
        split = self.split(states, problem.dt * self.is_exponential)
        later = _checked_steps(split, split.basis.to_modes(flow), problem.dt)
        for step in wanted:
            if step > reached:
                flow = split.basis.to_fields(
                    next(itertools.islice(later, step - reached - 1, None))
                )
                states, reached = torch.cat([flow, problem.given_after(given, step)], 1), step
            yield states

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        return stepped_rivals(self, steps, self.is_exponential)


class Exponential(RungeKutta):
    """The linear part is integrated exactly, where a basis takes it."""

    is_exponential = True


def methods_for_tendency(problem: Any, source: Any = None) -> dict[str, Method]:
    kinds = {"exponential": Exponential, "explicit": RungeKutta, "implicit": Midpoint}
    return {name: kind(problem, source) for name, kind in kinds.items()}


def _checked_steps(split: Split, modes: Tensor, dt: float) -> Iterator[Tensor]:
    """The modes after each ``dt``, which is taken in ``count`` parts."""
    stepper = functools.cache(lambda count: split.stepper(dt / count, 4, modes))

    def advance(modes: Tensor, time: float, count: int, parts: int) -> tuple[Tensor, Tensor]:
        for done in range(0, parts, _PARTS_AT_ONCE):
            if done and not modes.sum().isfinite():
                break
            some = min(_PARTS_AT_ONCE, parts - done)
            modes, estimate = stepper(count)(modes, time + done * dt / count, some)
        return modes, estimate

    weights: Any = 1
    if split.is_exact and split.linear is not None:
        weights = 1 / (-_LASTING * dt * split.linear.detach().real).clamp(1, 1 / _LEAST_WEIGHT)
    count, patience, calm, has_warned = _stable_parts(split, modes, 0.0, dt), 1, 0, False
    trigger: Tensor | None = None
    for step in itertools.count():
        if count > 1 and (calm := calm + 1) > patience:  # what needed the parts may have passed
            fewer, calm = _stable_parts(split, modes, step * dt, dt, (count + 1) // 2), 0
            patience = max(1, patience // 2) if fewer < count else 4 * patience + 4
            count, trigger = fewer, trigger if fewer == count else None
        later, estimate = advance(modes, step * dt, count, count)
        if trigger is None or not (sizes(later - estimate) <= trigger).all():
            tried = count
            while True:
                if (allowed := _allowance(modes, later, count)).isfinite().all():
                    with torch.no_grad():
                        middle, _ = advance(modes, step * dt, 2 * count, count)
                        finer, _ = advance(middle, (step + 0.5) * dt, 2 * count, count)
                    if (sizes(weights * (later - finer)) <= allowed).all():
                        break
                if (count := 2 * count) > _MOST_SUBSTEPS:
                    raise _not_converged(step, dt)
                later, estimate = advance(modes, step * dt, count, count)
            if count > tried:
                patience, calm = 4 * patience + 4, 0
            trigger = torch.maximum(_GROWTH * sizes(later - estimate), allowed / (10 * count))
            if count > 1 and not has_warned:
                has_warned = _warn_if_bent(split, (modes, middle, finer), allowed, dt)
        yield (modes := later)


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


def _allowance(modes: Tensor, later: Tensor, count: int) -> Tensor:
    norms = sizes(later)
    rounding = 4 * torch.finfo(later.dtype).eps * count**0.5 * norms.amax(1, keepdim=True)
    return _OF_THE_CHANGE * sizes(later - modes) + _OF_THE_FIELD * norms + rounding


def _warn_if_bent(split: Split, modes: Any, allowed: Tensor, dt: float) -> bool:
    first, middle, last = map(split.basis.to_fields, modes)
    scale = torch.maximum(variations(last), sizes(last - first)) + allowed / _BEND
    bend = (sizes(first - 2 * middle + last) / scale).nan_to_num().max().item()
    if bend > _BEND:
        consequence = "This solver divides it, but the residual that a network learns from does not"
        warn_of_a_long_step(dt, bend / _BEND, consequence)
    return bend > _BEND
