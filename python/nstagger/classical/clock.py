"""Where to cut a step, since something in the equation happens suddenly there."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# From the means ``(B, C, 1, ...)`` of first states and times ``(B, n)`` since those, to values
# ``(B, n)``.
Signal = Callable[[Tensor, Tensor], Tensor]

_STEPS_AT_ONCE, _SAMPLES_PER_STEP = 32, 64
# So many rounds, each in so many sections, narrow a sample's span down to rounding.
_ROUNDS, _SECTIONS = 9, 64
# A shape is sudden if its fourth difference over half steps, near an instant, is this share of its
# range over so many steps on either side. A bell then has a width of about three steps.
_ROUGH, _AROUND = 0.01, 8


class Timing(NamedTuple):
    """``signals`` change their signs where something happens, and ``shapes`` show how suddenly.

    They cannot tell when a rate jumps with a field.
    """

    signals: Sequence[Signal] = ()
    shapes: Sequence[Signal] = ()
    jumps_with_a_field: bool = False


class Clock:
    """The time since some first states, each of which has its own instants."""

    def __init__(self, problem: Any, states: Tensor, timing: Timing) -> None:
        self.dt, states = problem.dt, states.detach()
        self._signals, self._shapes, self.jumps_with_a_field = timing
        self._eps = torch.finfo(states.dtype).eps * problem.keeps_time
        self._start = states[:, -1].abs().max().item() if problem.keeps_time else 0.0
        self._scanned, self._cuts = range(0), dict[int, Tensor]()
        if self._signals:
            self._means = states.mean(tuple(range(2, states.dim())), keepdim=True)

    def margin(self, step: int, eps: float | None = None) -> float:
        """So far from an instant in this step, rounding leaves no doubt on which side a time is."""
        return min(4 * (eps or self._eps) * (self._start + (step + 1) * self.dt), self.dt / 8)

    def event(self, step: int) -> str | None:
        """In words, when something happens inside this step, beyond the rounding of float32.

        Only an instant that all states share is named, or each batch would give another warning.
        """
        if (cuts := self.cuts(step)) is None:
            return None
        cuts = self._inside(cuts, step, self.margin(step, torch.finfo(torch.float32).eps))
        if not cuts.numel():
            return None
        digits = 3 - math.floor(math.log10(self.dt))
        times = {round(t, digits) for t in (cuts[:, 0] + self._means[:, -1].flatten()).tolist()}
        return f"at t = {times.pop()}" if len(times) == 1 else "at a state's own instant"

    def cuts(self, step: int) -> Tensor | None:
        """``(B, n)``: the instants inside this step in order, and then infinity. Or None."""
        if self._signals and step not in self._scanned:
            self._scanned = range(step, step + _STEPS_AT_ONCE)
            instants = self._instants(step * self.dt, self._scanned.stop * self.dt)
            steps = (instants[instants.isfinite()] / self.dt).long().unique().tolist()
            inside = ((each, self._inside(instants, each, self.margin(each))) for each in steps)
            self._cuts = {each: cuts for each, cuts in inside if cuts.numel()}
        return self._cuts.get(step)

    def _inside(self, instants: Tensor, step: int, margin: float) -> Tensor:
        margin /= 2
        is_new = instants.diff(prepend=instants[:, :1] - self.dt) > margin
        is_inside = (instants > step * self.dt + margin) & (
            instants < (step + 1) * self.dt - margin
        )
        return _packed(instants, is_new & is_inside)

    def _instants(self, begin: float, end: float) -> Tensor:
        """Each signal is also sampled at the instants of those before it.

        Rounded as the solver rounds it, a signal may be zero for a while, so both ends are sought.
        """
        means = self._means
        samples = torch.linspace(0, 1, _STEPS_AT_ONCE * _SAMPLES_PER_STEP + 1, dtype=torch.float64)
        times = (begin + (end - begin) * samples).to(means.device).repeat(len(means), 1)
        instants = times[:, :0]
        for signal in self._signals:
            is_crossed = _signs(signal, means, times).diff() != 0
            if is_crossed.any():
                is_crossed, ends = is_crossed.repeat(1, 2), [times[:, :-1], times[:, 1:]]
                found, others = torch.cat(ends, 1), torch.cat(ends[::-1], 1)
                own, spans = means[is_crossed.nonzero()[:, 0]], (found, others)
                found[is_crossed] = _first_change(signal, own, *(x[is_crossed] for x in spans))
                instants = torch.cat([instants, found := _packed(found, is_crossed)], 1)
                times = torch.cat([times, found.clamp(max=end)], 1).sort().values
        return _packed(instants, self._are_sudden(instants)) if instants.numel() else instants

    def _are_sudden(self, instants: Tensor) -> Tensor:
        halves = torch.arange(-2 * _AROUND, 2 * _AROUND + 1).to(instants)
        times = (instants[..., None] + self.dt / 2 * halves).to(self._means.dtype)
        found = torch.zeros_like(instants, dtype=torch.bool)
        for shape in self._shapes:
            values = shape(self._means, times.flatten(1)).view(times.shape)
            rough = values[..., halves.abs() <= 4].diff(n=4).abs().amax(-1)
            spread = values.amax(-1) - values.amin(-1)
            found |= ~(spread.isfinite() & (rough <= _ROUGH * spread))
        return found


def _signs(signal: Signal, means: Tensor, times: Tensor) -> Tensor:
    return signal(means, times.to(means.dtype)).sign().nan_to_num()


def _first_change(signal: Signal, means: Tensor, near: Tensor, far: Tensor) -> Tensor:
    shares = torch.linspace(0, 1, _SECTIONS + 1, dtype=near.dtype, device=near.device)
    near, far = near[:, None], far[:, None]
    for _ in range(_ROUNDS):
        signs = _signs(signal, means, times := near.lerp(far, shares))
        first = (signs[:, 1:] != signs[:, :1]).byte().argmax(1, keepdim=True)
        near, far = times.gather(1, first), times.gather(1, first + 1)
    return far[:, 0]


def _packed(times: Tensor, is_kept: Tensor) -> Tensor:
    return times.where(is_kept, math.inf).sort().values[:, : int(is_kept.sum(1).max())]
