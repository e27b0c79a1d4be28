"""Launchers of csrc/cpu/inputs.h."""

import math
from collections.abc import Sequence

from torch import Tensor

from .. import memory, native
from ..shapes import coarse_grid


def _three(sizes: Sequence[int]) -> tuple[int, ...]:
    return (1, 1, *sizes)[-3:]


def surroundings(x: Tensor, factors: Sequence[int], averages: bool, neighbours: bool) -> Tensor:
    (batch, channels), coarse = x.shape[:2], coarse_grid(x.shape[2:], factors)
    copies = 1 + averages + 2 * neighbours * sum(factor > 1 for factor in factors)
    lanes = memory.empty(x, (batch, math.prod(factors), copies * channels, *coarse))
    sizes = batch, channels, *_three(coarse), *_three(factors), averages, neighbours
    native.call("surroundings", x, sizes, (x.contiguous(), lanes))
    return lanes


def lane_derivatives(lanes: Tensor) -> Tensor:
    batch, count, channels, *grid = lanes.shape
    found = memory.empty(lanes, (batch, count, (len(grid) + 1) * channels, *grid))
    sizes = batch * count, channels, len(grid), *_three(grid)
    native.call("derivatives", lanes, sizes, (lanes.contiguous(), found))
    return found


def boundary_faces(scenes: Tensor) -> tuple[Tensor, Tensor]:
    batch, _, *grid = scenes.shape
    scenes = scenes if scenes[0].is_contiguous() else scenes.contiguous()
    faces, velocities = (memory.empty(scenes, (batch, len(grid), *grid)) for _ in range(2))
    sizes = batch, scenes.stride(0), len(grid), *_three(grid)
    native.call("solid_faces", scenes, sizes, (scenes, faces, velocities))
    return faces, velocities
