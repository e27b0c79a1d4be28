"""What a program does to tensors, beside arithmetic."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..domain import Wall


def as_complex(values: Tensor) -> Tensor:
    return values if values.is_complex() else torch.complex(values, torch.zeros_like(values))


def expanded(shape: tuple[int, ...], values: Tensor) -> Tensor:
    return values.expand(*(values.shape[: -len(shape)] or (1, 1)), *shape)


def channels(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 1)


def joined(like: Tensor, *parts: Tensor) -> Tensor:
    """As channels, in the batch and grid of ``like``."""
    return torch.cat([part.expand(like.shape[0], 1, *like.shape[2:]) for part in parts], 1)


def side_by_side(dims: int, *parts: Tensor) -> Tensor:
    """As channels, no larger than they need be."""
    shape = torch.broadcast_shapes((1,) * (dims + 2), *(part.shape for part in parts))
    return torch.cat([part.expand(shape) for part in parts], 1)


def between(values: Tensor, dim: int) -> Tensor:
    """The means of neighbours."""
    count = values.shape[dim] - 1
    return torch.lerp(values.narrow(dim, 0, count), values.narrow(dim, 1, count), 0.5)


def wrapped(values: Tensor, dim: int, count: int) -> Tensor:
    return torch.cat([values.narrow(dim, -count, count), values, values.narrow(dim, 0, count)], dim)


def mirrored(
    dim: int,
    count: int,
    walls: Sequence[Wall],
    sides: tuple[int, ...],
    values: Tensor,
    *offsets: Tensor,
) -> Tensor:
    """With ``count`` ghosts at each end. Those on these ``sides`` also get their offsets."""
    ghosts = [values.narrow(dim, 0, count), values.narrow(dim, -count, count)]
    ghosts = [ghost.flip(dim) for ghost in ghosts] if count > 1 else ghosts
    ghosts = [-g if wall.kind == "value" else g for g, wall in zip(ghosts, walls, strict=True)]
    for side, offset in zip(sides, offsets, strict=True):
        ghosts[side] = ghosts[side] + offset
    return torch.cat([ghosts[0], values, ghosts[1]], dim)


def continued(dim: int, centres: Tensor, faces: Tensor) -> Tensor:
    """With a ghost at each end, in line with the last centre and the last face."""
    first, last = (2 * faces.narrow(dim, end, 1) - centres.narrow(dim, end, 1) for end in (0, -1))
    return torch.cat([first, centres, last], dim)


def part_along(values: Tensor, signs: Tensor, dim: int) -> Tensor:
    """The multiple of these signs that each line holds."""
    return signs * (signs * values).mean(dim, keepdim=True)


def guarded(function: Callable[..., Tensor], *parts: Tensor) -> Tensor:
    """A pointwise function that passes no gradient where its value is not finite.

    If a later one makes that value finite again, as in ``1 / inf``, the gradient is ``0 * inf``.
    """
    if not any(part.requires_grad for part in parts):
        return function(*parts)
    is_finite = function(*(part.detach() for part in parts)).isfinite()
    return function(*(p.where(is_finite, p.detach()) if p.requires_grad else p for p in parts))


def gated(gate: Tensor, values: Tensor) -> Tensor:
    """Their product, which is zero wherever the gate is."""
    return gate * values.where((gate != 0) | values.isfinite(), 0)


def filtered(values: Tensor, symbol: Tensor, dim: int) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(values, dim=dim) * symbol, values.shape[dim], dim)
