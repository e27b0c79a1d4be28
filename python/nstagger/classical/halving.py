"""Telling a user that ``dt`` is too long for the residual."""

import math
import warnings

import torch
from torch import Tensor

# Halving may move an implicit step's result by these shares of its change, and of the field's
# variation and size.
_OF_THE_CHANGE, _OF_THE_VARIATION, _OF_THE_FIELD = 0.02, 1e-3, 1e-6


def sizes(modes: Tensor) -> Tensor:
    """Per state and field. In SI units their squares may be beyond float32."""
    real = torch.view_as_real(modes.detach()) if modes.is_complex() else modes.detach()
    return torch.linalg.vector_norm(real, 2, tuple(range(2, real.dim())), dtype=torch.float64)


def variations(flow: Tensor) -> Tensor:
    return sizes(flow - flow.mean(tuple(range(2, flow.dim())), keepdim=True))


def excess_of_a_step(first: Tensor, whole: Tensor, middle: Tensor, last: Tensor) -> float:
    """The gap between a whole step's flow and that of two half steps, over what is allowed.

    It is summed over the batch, since a single state may be about to turn, and hardly change.
    """
    return excess_of(whole - last, sizes(middle - first) + sizes(last - middle), last)


def excess_of(error: Tensor, change: Tensor, last: Tensor) -> float:
    """Of an error, in a step that moves each field so far and ends with this flow."""
    allowed = _OF_THE_CHANGE * change + _OF_THE_VARIATION * variations(last)
    allowed += _OF_THE_FIELD * sizes(last).amax(1, keepdim=True)
    return (sizes(error).sum(0) / allowed.sum(0)).nan_to_num(0, 0).max().item()


def warn_of_a_long_step(dt: float, excess: float, consequence: str) -> None:
    """The advice is a power of 2, so that other batches give the same text, which is shown once."""
    shorter = dt / 2 ** math.ceil(math.log2(excess) / 2)
    warnings.warn(
        f"dt={dt:g} is too long for these states: halving it changed the result. {consequence}. "
        f"Try dt={shorter:.3g}, or smoother states",
        stacklevel=1,
    )
