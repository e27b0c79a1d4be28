"""The grid of a channel: where its fields lie, what a scene means for it, and how a scene moves.

The scene channels are the kind of each point, the velocity of solid points, and the motion. Points
are the potential's nodes in 2D and cells in 3D, as in the work of Wandel et al. The motion channel
holds a few numbers at its start: the phase and its rate in turns, then each axis's amplitude as a
share of that axis. The next is the reference length in cells, or zero for the bodies' height.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nstagger_kernels.constants import constant
from nstagger_kernels.flow import FRAME as FRAME
from nstagger_kernels.flow import interior as interior
from nstagger_kernels.inputs import boundary_faces as boundary_faces
from nstagger_kernels.stencils import curl

# A wall is the frame and, in 2D, what is attached to it: the potential on it never changes.
FLUID, WALL, BODY = 0, 1, 2
# The residual takes a weight of zero for fluid. This one marks a boundary and asks nothing of it.
NO_WEIGHT = 1e-12
_SURFACE_DEPTH, _SURFACE_WEIGHT = 2, 21.0


class Scheme(NamedTuple):
    dt: float
    density: float
    viscosity: float
    open_outlet: bool = False
    conservative: bool = False
    sharp: bool = False

    @property
    def fluid(self) -> dict[str, Any]:
        """As keywords of ``mac_residual``."""
        return {
            name: getattr(self, name) for name in ("dt", "density", "viscosity", "conservative")
        }


def box_cells(grid: Sequence[int]) -> tuple[slice, ...]:
    """The cells that hold fluid in an empty channel."""
    reach = 1 if len(grid) == 2 else 0
    return tuple(slice(part.start - reach, part.stop) for part in interior(grid))


def box_edges(grid: Sequence[int]) -> list[tuple[slice, ...]]:
    """Per part of the potential, its entries strictly inside those cells."""
    return [
        tuple(slice(cells.start + (a != k), cells.stop) for a, cells in enumerate(box_cells(grid)))
        for k in ((2,) if len(grid) == 2 else range(3))
    ]


class Masks(NamedTuple):
    inside: Tensor  # the frame
    meaningful: Tensor  # off the outermost layers, whose differences read beyond the grid
    free: Tensor  # per flow channel, what the frame does not fix
    movable: Tensor  # per component, the faces that a free potential reaches


def masks(like: Tensor, dims: int) -> Masks:
    return _masks(like.shape[-dims:], like.dtype, like.device)


@constant
def _masks(grid: torch.Size, dtype: torch.dtype, device: torch.device) -> Masks:
    def indicator(part: tuple[slice, ...]) -> Tensor:
        mask = torch.zeros(grid, dtype=dtype, device=device)
        mask[part] = 1
        return mask

    free = torch.stack([indicator(part) for part in (*box_edges(grid), box_cells(grid))])
    meaningful = indicator(tuple(slice(1, n - 2) for n in grid))
    # NaN marks the free entries, since ones would cancel in the curl.
    movable = velocity(free.masked_fill(free > 0, torch.nan), len(grid)).isnan().to(dtype)
    return Masks(indicator(interior(grid)), meaningful, free, movable)


def velocity(states: Tensor, dims: int) -> Tensor:
    """Of states, or of their flow channels."""
    return curl(states.narrow(-1 - dims, 0, 2 * dims - 3), dims)


def fastest(states: Tensor, dims: int) -> Tensor:
    """Per state, the largest component of its velocity."""
    return (velocity(states, dims) * masks(states, dims).meaningful).abs().flatten(1).amax(1)


def swirl(faces: Tensor, dims: int) -> Tensor:
    """The curl of a field on faces. It lies where the potential does."""
    parts = faces.unbind(-1 - dims)

    def slope(part: int, axis: int) -> Tensor:
        return parts[part % 3] - parts[part % 3].roll(1, axis % 3 - dims)

    about = (2,) if dims == 2 else range(3)
    return torch.stack([slope(k + 2, k + 1) - slope(k + 1, k + 2) for k in about], -1 - dims)


def loss_weights(faces: Tensor) -> Tensor:
    """In 3D, boundary faces within two cells of the fluid weigh 21 times as much as deep ones."""
    if faces.dim() == 4:
        return faces
    deep = functional.pad(faces, (_SURFACE_DEPTH,) * 6)
    for axis in (2, 3, 4):
        layers = [deep.narrow(axis, i, faces.shape[axis]) for i in range(2 * _SURFACE_DEPTH + 1)]
        deep = math.prod(layers[1:], start=layers[0])
    return torch.add(_SURFACE_WEIGHT * faces, deep, alpha=1 - _SURFACE_WEIGHT)


def open_cells(faces: Tensor) -> Tensor:
    """``(B, 1, *grid)``: one for cells that have a fluid face, the only ones with a pressure."""
    closed = [face * face.roll(-1, c + 1) for c, face in enumerate(faces.unbind(1))]
    return 1 - math.prod(closed[1:], start=closed[0])[:, None]


def _motion(scenes: Tensor) -> Tensor:
    return scenes[:, -1].flatten(1)[:, : scenes.dim()]


def given_length(state: Tensor) -> float:
    return state[-1].flatten()[state.dim() + 1].item()


def moved(scenes: Tensor, dt: float) -> Tensor:
    """One step later. Bodies sway as a sine, and are drawn at the nearest whole shift."""
    dims, motion = scenes.dim() - 2, _motion(scenes).detach()
    if scenes.is_cpu and not motion[:, 1].any():
        return scenes
    phase = (motion[:, :1] + motion[:, 1:2]) % 1
    angles = 2 * math.pi * torch.stack([motion[:, :1], phase]).double()
    amplitude = torch.stack([motion[:, 2 + a] * n for a, n in enumerate(scenes.shape[2:])], 1)
    places = (amplitude * angles.sin()).round().long()
    speeds = (amplitude * angles.cos() * (2 * math.pi / dt * motion[:, 1:2])).to(scenes.dtype)
    per_point = (..., *[None] * dims)
    is_body = scenes[:, :1] == BODY
    body = scenes[:, :-1] * is_body
    rest = scenes[:, :-1] - body
    body[:, 1:] += (speeds[1] - speeds[0])[per_point] * is_body
    source = places.new_zeros(len(scenes), 1)
    for shift, n in zip((places[1] - places[0]).unbind(1), scenes.shape[2:], strict=True):
        along = (torch.arange(n, device=scenes.device) - shift[:, None]) % n
        source = (n * source[:, :, None] + along[:, None]).flatten(1)
    body = body.flatten(2).gather(2, source[:, None].expand(-1, body.shape[1], -1)).view_as(rest)
    result = torch.cat([rest + body, scenes[:, -1:]], 1)
    _motion(result)[:, :1] = phase
    return result
