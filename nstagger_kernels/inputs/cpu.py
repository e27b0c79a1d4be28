"""Launchers of csrc/cpu/inputs.h."""

import math
from collections.abc import Sequence

from torch import Tensor

from .. import memory, native
from ..native import three_axes
from ..shapes import coarse_grid


def surroundings(x: Tensor, factors: Sequence[int], averages: bool, neighbours: bool) -> Tensor:
    (batch, channels), coarse = x.shape[:2], coarse_grid(x.shape[2:], factors)
    copies = 1 + averages + 2 * neighbours * sum(factor > 1 for factor in factors)
    lanes = memory.empty(x, (batch, math.prod(factors), copies * channels, *coarse))
    native.call(
        "surroundings", x, x=x.contiguous(), lanes=lanes, batch=batch, channels=channels,
        coarse=three_axes(coarse), factors=three_axes(factors), averages=bool(averages),
        neighbours=bool(neighbours),
    )  # fmt: skip
    return lanes


def lane_derivatives(lanes: Tensor) -> Tensor:
    batch, count, channels, *grid = lanes.shape
    found = memory.empty(lanes, (batch, count, (len(grid) + 1) * channels, *grid))
    native.call(
        "derivatives", lanes, lanes=lanes.contiguous(), result=found, count=batch * count,
        channels=channels, dims=len(grid), grid=three_axes(grid),
    )  # fmt: skip
    return found


def boundary_faces(scenes: Tensor) -> tuple[Tensor, Tensor]:
    batch, _, *grid = scenes.shape
    scenes = scenes if scenes[0].is_contiguous() else scenes.contiguous()
    faces, velocities = (memory.empty(scenes, (batch, len(grid), *grid)) for _ in range(2))
    native.call(
        "solid_faces", scenes, solids=scenes, faces=faces, velocities=velocities, batch=batch,
        stride=scenes.stride(0), dims=len(grid), grid=three_axes(grid),
    )  # fmt: skip
    return faces, velocities
