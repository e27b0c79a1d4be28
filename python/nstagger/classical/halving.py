"""Checking a step by two half steps: when to, what may differ, and telling a user."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

# Halving may move a result by a share of the step's change, for Runge-Kutta and the midpoint rule.
FINE, _COARSE = 5e-4, 0.02
# And by a share of the field's size, and for the midpoint rule of its variation.
_OF_THE_FIELD, _OF_THE_VARIATION = 1e-6, 1e-3
# A step is checked again at the latest when its estimated error has grown so much.
_GROWTH = 3
# A field has so many steps to outgrow an error that it made while it was about zero.
_GRACE = 50


def sizes(modes: Tensor) -> Tensor:
    """Per state and field. In SI units their squares may be beyond float32."""
    real = torch.view_as_real(modes.detach()) if modes.is_complex() else modes.detach()
    return torch.linalg.vector_norm(real, 2, tuple(range(2, real.dim())), dtype=torch.float64)


def variations(flow: Tensor) -> Tensor:
    return sizes(flow - flow.mean(tuple(range(2, flow.dim())), keepdim=True))


def rounding(later: Tensor, count: int = 1, dtype: torch.dtype | None = None) -> Tensor:
    """Per state, what so many parts lose to it and to underflow."""
    kind, largest = torch.finfo(dtype or later.dtype), sizes(later).amax(1, keepdim=True)
    return 4 * kind.eps * count**0.5 * largest + kind.tiny / kind.eps**0.5


def allowance(change: Tensor, later: Tensor, share: float = FINE) -> Tensor:
    """Beside rounding, for a step that moves each field so far and ends with this flow."""
    return share * change + _OF_THE_FIELD * sizes(later)


class Trigger:
    """Says when a step's own estimate of its error has grown enough to halve it again."""

    def __init__(self) -> None:
        self._limit: Tensor | None = None

    def is_due(self, estimate: Tensor) -> bool:
        return self._limit is None or not (estimate <= self._limit).all()

    def checked(self, estimate: Tensor, harmless: Tensor, ceiling: Tensor | None = None) -> None:
        """No estimate up to ``harmless`` will be due, and any other past ``ceiling`` will."""
        self._harmless, self._limit = harmless, harmless.maximum(_GROWTH * estimate)
        if ceiling is not None:
            self._limit = harmless.maximum(self._limit.fmin(ceiling))

    def follow(self, estimate: Tensor) -> None:
        """Count growth from this estimate on, if it is lower."""
        if self._limit is not None:
            self._limit = self._limit.minimum(self._harmless.maximum(_GROWTH * estimate))

    def reset(self) -> None:
        self._limit = None


class Flaw(NamedTuple):
    """An error of the midpoint rule, per field.

    Attributes:
        excess: Over what is allowed.
        harmless_at: The variation of a field to which it would not matter.
    """

    excess: Tensor
    harmless_at: Tensor


def flaw_of(error: Tensor, change: Tensor, last: Tensor) -> Flaw:
    """Summed over the batch, since a single state may be about to turn, and hardly change."""
    allowed = allowance(change, last, _COARSE) + _OF_THE_VARIATION * variations(last)
    allowed += rounding(last, dtype=torch.float32)
    missed = sizes(error).sum(0, keepdim=True).nan_to_num(0, 0)
    return Flaw((missed / allowed.sum(0)).nan_to_num(0), missed / _OF_THE_VARIATION)


def flaw_of_a_step(first: Tensor, whole: Tensor, middle: Tensor, last: Tensor) -> Flaw:
    """From a whole step's flow and those after each of two half steps."""
    return flaw_of(whole - last, sizes(middle - first) + sizes(last - middle), last)


def flaw_of_a_bend(first: Tensor, middle: Tensor, last: Tensor, noise: Tensor) -> Flaw:
    """The midpoint rule takes the flow in the middle to be the mean of those at the ends."""
    needed = sizes(first - 2 * middle + last) / _COARSE
    scale = torch.maximum(variations(last), sizes(last - first)) + noise / _COARSE
    return Flaw((needed / scale).nan_to_num(), needed)


class Doubts:
    """Warns once that ``dt`` is too long for the residual.

    Beside a field that starts from rest any error is large, so the next steps may excuse one.
    """

    def __init__(self, dt: float, consequence: str, last_step: float) -> None:
        self._dt, self._consequence, self._last_step = dt, consequence, last_step
        self.open: list[tuple[int, Flaw, Tensor, str | None]] = []
        self.has_warned = False

    def add(self, step: int, flaw: Flaw, flow: Tensor, event: str | None) -> None:
        """Of a step that ends with this flow, and in which something may happen suddenly."""
        if (flaw.excess > 1).any():
            self.open.append((step, flaw, sizes(flow), event))

    def review(self, step: int, flow: Tensor) -> None:
        """After each step, while any are open."""
        spread, size, doubts, self.open = variations(flow), sizes(flow), self.open, []
        for since, (excess, needed), then, event in doubts:
            reach = torch.maximum(spread, (size - then).abs()).sum_to_size(needed.shape)
            excess = excess * (reach < needed)
            if excess.max() > 1 and min(since + _GRACE, self._last_step - 1) <= step:
                self.open, self.has_warned = [], True
                self._warn(excess.max().item(), event)
                return
            if excess.max() > 1:
                self.open.append((since, Flaw(excess, needed), then, event))

    def _warn(self, excess: float, event: str | None) -> None:
        """The advice is a power of 2, so other batches give the same text, which is shown once."""
        shorter = self._dt / 2 ** math.ceil(math.log2(excess) / 2)
        cause, advice = "these states: halving it changed the result", "or smoother states"
        if event:
            cause = f"what happens suddenly {event}, inside a step"
            advice = "or, if that is a switch, put it on a multiple of dt"
        warnings.warn(
            f"dt={self._dt:g} is too long for {cause}. {self._consequence}. "
            f"Try dt={shorter:.3g}, {advice}",
            stacklevel=1,
        )
