"""Checking a gradient by the gap to a disturbed twin, whose error is that of the gradient.

The states' own error shows nothing of what they leave unexcited: at rest they have none.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .dividing import Result, Steps, rearm
from .halving import FINE, Trigger, rounding, sizes
from .splitting import noise_like

# The first disturbance as a share of each channel, by how much it shrinks at once, and the least.
_LARGEST, _SHRINK, _SMALLEST = 1e-2, 4, 1e-30
# A step is linear in a disturbance if a smaller one explains all but this share of its effect.
_NONLINEAR = 0.05
_TRACKED = "nstagger: the channels that carry a gradient"


def mark_tracked(states: Tensor, channels: Sequence[bool]) -> None:
    """Say which channels carry a gradient. Any change of the states drops the mark."""
    _marks(states)[_TRACKED] = channels


def _marks(states: Tensor) -> dict[str, Any]:
    return getattr(states.grad_fn, "metadata", {})


def _disturbance(problem: Any, states: Tensor) -> Tensor:
    """Of the channels that carry a gradient: noise on the flow, and a constant on given ones."""
    is_tracked, states = _marks(states).get(_TRACKED, [True] * problem.channels), states.detach()
    count, units = problem.flow_channels, states.abs().amax(tuple(range(2, states.dim())), True)
    shape = torch.ones_like(states[:1])
    shape[:, :count] = problem.space.on_free_points(noise_like(states[:, :count]).abs())
    shape[:, [not each for each in is_tracked]] = 0
    if problem.keeps_time:
        shape[:, -1] = 0
    return units.masked_fill(units == 0, 1) * shape


class Probe:
    """Follows the twin of these states, whose own ``steps`` are what ``steps_of`` makes of them."""

    def __init__(
        self, problem: Any, states: Tensor, steps: Steps, steps_of: Callable[[Tensor], Steps]
    ) -> None:
        change, basis = _disturbance(problem, states), steps.split.basis

        @functools.lru_cache(2)
        def twin(share: float) -> Steps:
            found = steps_of(states.detach() + share * change)
            return found if found.split.basis.axes == basis.axes else steps

        self._steps, self._twin, self._share = steps, twin, _LARGEST
        self._offset = basis.to_modes(change[:, : problem.flow_channels])  # for a share of 1
        self._size, self._trigger, self._count = sizes(self._offset).amax(1), Trigger(), 0

    @torch.no_grad()
    def accepts(self, modes: Tensor, result: Result, step: int, count: int) -> bool:
        """Whether so many parts serve a gradient too. If they do, it moves on."""
        twin = self._advance(modes, step, count, self._share)
        is_cut = self._steps.clock.cuts(step) is not None
        if is_cut or count != self._count or self._trigger.is_due(_error(twin, result)):
            twin, gap, allowed = self._halved(modes, result[0], twin, step, count)
            if not (gap <= allowed).all():
                return False
            rearm(self._trigger, _error(twin, result), allowed, count)
            self._count = 0 if is_cut else count
        # It must stay near the states, where a gradient is taken.
        offset, largest = twin[0] - result[0], torch.maximum(self._size, sizes(result[0]).amax(1))
        factor = (largest / sizes(offset).amax(1)).nan_to_num(0).clamp(max=1 / self._share)
        self._offset = offset * factor.view(-1, *[1] * (modes.dim() - 1)).to(modes.dtype.to_real())
        return True

    def _advance(self, modes: Tensor, step: int, count: int, share: float) -> Result:
        return self._twin(share).advance(modes + share * self._offset, step, count)

    def _halved(
        self, modes: Tensor, own: Tensor, twin: Result, step: int, count: int
    ) -> tuple[Result, Tensor, Tensor]:
        """The twin's result, how far halving moves the gap to it, and how far it may."""
        steps = self._steps
        # Rounding is measured, since a high derivative amplifies it.
        nudge = torch.finfo(modes.dtype).eps * noise_like(modes)
        nudged, _ = steps.advance(modes + 2 * nudge * modes, step, count)
        noise = rounding(own, count) + sizes(nudged - own)
        missed = own - steps.halves(modes, step, count)[1]
        twin = self._linear(modes, own, twin, noise + sizes(missed), step, count)
        start = modes + (share := self._share) * self._offset
        finer = self._twin(share).halves(start, step, count)[1]
        gap = sizes(steps.weights * (twin[0] - finer - missed))
        allowed = FINE * sizes(twin[0] - start - own + modes) + noise
        allowed += share * steps.allowed(modes, own, step, count, (gap - allowed) / share)
        return twin, gap, allowed

    def _linear(
        self, modes: Tensor, own: Tensor, twin: Result, error: Tensor, step: int, count: int
    ) -> Result:
        """The twin's result, once it is so near that the step is linear, but for its own error.

        No fixed distance would do: a zero field has no units, and a function's domain may end near.
        """
        while self._share > _SMALLEST:
            nearer = self._advance(modes, step, count, self._share / _SHRINK)
            gap, scaled = twin[0] - own, _SHRINK * (nearer[0] - own)
            size = torch.maximum(sizes(scaled), self._share * sizes(self._offset))
            if (sizes(gap - scaled) <= _NONLINEAR * size + _SHRINK * error).all():
                break
            twin, self._share = nearer, self._share / _SHRINK
        return twin


def _error(twin: Result, own: Result) -> Tensor:
    """Estimated, of the gap between them."""
    return sizes(twin[0] - twin[1] - own[0] + own[1])
