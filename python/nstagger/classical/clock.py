"""Where to cut a step, since something in the equation happens suddenly there."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# From the means ``(B, C, 1, ...)`` of first states and times ``(B, n)`` since those, to values
# ``(B, n)`` whose signs change where something happens.
Signal = Callable[[Tensor, Tensor], Tensor]

_STEPS_AT_ONCE, _SAMPLES_PER_STEP = 32, 64
# So many rounds, each in so many sections, narrow a sample's span down to rounding.
_ROUNDS, _SECTIONS = 9, 64


class Clock:
    """The time since some first states, each of which has its own instants."""

    def __init__(self, problem: Any, states: Tensor, signals: Sequence[Signal]) -> None:
        self.dt, self._signals, states = problem.dt, signals, states.detach()
        self._rounding = 4 * torch.finfo(states.dtype).eps * problem.keeps_time
        self._start = states[:, -1].abs().max().item() if problem.keeps_time else 0.0
        self._scanned, self._cuts = range(0), dict[int, Tensor]()
        if signals:
            self._means = states.mean(tuple(range(2, states.dim())), keepdim=True)

    def margin(self, step: int) -> float:
        """So far from an instant in this step, rounding leaves no doubt on which side a time is."""
        return min(self._rounding * (self._start + (step + 1) * self.dt), self.dt / 8)

    def cuts(self, step: int) -> Tensor | None:
        """``(B, n)``: the instants inside this step in order, and then infinity. Or None."""
        if self._signals and step not in self._scanned:
            self._scanned = range(step, step + _STEPS_AT_ONCE)
            instants = self._instants(step * self.dt, self._scanned.stop * self.dt)
            steps = (instants[instants.isfinite()] / self.dt).long().unique().tolist()
            inside = ((each, self._inside(instants, each)) for each in steps)
            self._cuts = {each: cuts for each, cuts in inside if cuts.numel()}
        return self._cuts.get(step)

    def _inside(self, instants: Tensor, step: int) -> Tensor:
        margin = self.margin(step) / 2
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
        return instants.sort().values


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
