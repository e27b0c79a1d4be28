"""Coordinates of grid points as input channels."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

import nstagger_kernels as nk
from nstagger_kernels.constants import constant


def coordinates(
    grid: Sequence[int],
    closed: bool,
    dtype: torch.dtype = torch.float64,
    device: torch.device | None = None,
) -> Tensor:
    """``(axes, *grid)``: ``i / (N - 1)`` if ``closed``, else ``i / N``."""
    exact = torch.promote_types(dtype, torch.float32)
    axes = [
        torch.arange(n, dtype=exact, device=device) / (max(n - 1, 1) if closed else n) for n in grid
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).to(dtype)


def lane_coordinates(lanes: Tensor, factors: tuple[int, ...], closed: bool) -> Tensor:
    """Where each point of each sub-grid lies on the fine grid: ``(1, S, axes, *coarse)``."""
    grid = tuple(n * s for n, s in zip(lanes.shape[3:], factors, strict=True))
    # A trace may have symbolic sizes, or sizes that are tensors.
    reusable = nk.is_eager() and type(lanes) is Tensor
    return (_remembered if reusable else _build)(grid, factors, closed, lanes.dtype, lanes.device)


def _build(
    grid: tuple[int, ...],
    factors: tuple[int, ...],
    closed: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    fine = coordinates(grid, closed, dtype, device)
    offsets = itertools.product(*map(range, factors))
    return torch.stack([subgrid_of(fine, first, factors) for first in offsets])[None]


def subgrid_of(fields: Tensor, offsets: Sequence[int], factors: Sequence[int]) -> Tensor:
    """A view of one sub-grid of the last axes."""
    axes = [slice(first, None, step) for first, step in zip(offsets, factors, strict=True)]
    return fields[(slice(None),) * (fields.dim() - len(axes)) + (*axes,)]


_remembered = constant(_build)


def positional_encoding(grid: Sequence[int], channels: int) -> Tensor:
    """``(channels, *grid)``: the sinusoids of Vaswani et al. (2017), dealt out to the axes."""
    indices = torch.meshgrid(*map(torch.arange, grid), indexing="ij")
    octaves = math.ceil(channels / (2 * len(grid)))
    waves = []
    for channel in range(channels):
        octave, axis = divmod(channel // 2, len(grid))
        angle = indices[axis] / 10_000 ** (octave / octaves)
        waves.append(angle.cos() if channel % 2 else angle.sin())
    return torch.stack(waves)
