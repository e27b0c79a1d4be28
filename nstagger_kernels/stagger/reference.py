"""``lanes[:, sy * i + j] == x[:, :, i::sx, j::sy]``, and likewise in one and three dimensions."""

import math
from collections.abc import Sequence

from torch import Tensor


def decompose(x: Tensor, factors: Sequence[int]) -> Tensor:
    batch, channels, *grid = x.shape
    coarse = [n // s for n, s in zip(grid, factors, strict=True)]
    split = x.reshape(
        batch, channels, *[n for pair in zip(coarse, factors, strict=True) for n in pair]
    )
    offsets, points = range(3, split.dim(), 2), range(2, split.dim(), 2)
    return split.permute(0, *offsets, 1, *points).reshape(
        batch, math.prod(factors), channels, *coarse
    )


def reconstruct(lanes: Tensor, factors: Sequence[int]) -> Tensor:
    batch, _, channels, *coarse = lanes.shape
    dims = len(factors)
    split = lanes.reshape(batch, *factors, channels, *coarse)
    interleaved = [axis for a in range(dims) for axis in (dims + 2 + a, 1 + a)]
    grid = [n * s for n, s in zip(coarse, factors, strict=True)]
    return split.permute(0, dims + 1, *interleaved).reshape(batch, channels, *grid)
