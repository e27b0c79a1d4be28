"""What a network sees of a flow. Stored solvers depend on these channels and their scales."""

from collections.abc import Collection

import torch
from torch import Tensor

import nstagger_kernels as nk

from . import geometry, outlet
from .geometry import Scheme

EXTRA_INPUTS = ("vorticity", "tendency")
# The networks' unit of speed, in cells a step.
_USUAL_COURANT = 3.0


def inputs(flow: Tensor, scenes: Tensor, extra: Collection[str], scheme: Scheme) -> Tensor:
    """Velocity, pressure, each scene's solids, and the slip on the first one's.

    The ``tendency`` adds the residual of a step that changes nothing, with its curl and divergence.
    """
    dims, speed, rate = flow.dim() - 2, _USUAL_COURANT / scheme.dt, scheme.density / scheme.dt
    faces, wall_velocity = geometry.boundary_faces(scenes[:, 0])
    faces, masks = outlet.released(faces, scheme), geometry.masks(flow, dims)
    velocity = geometry.velocity(flow, dims) * (masks.meaningful * (1.5 / speed))
    found = [velocity, flow[:, -1:] * (2 / scheme.density / speed**2), scenes[:, :, 0].clamp(max=1)]
    if "vorticity" in extra:
        found.append(geometry.swirl(velocity, dims) * (3 * masks.inside))
    if "tendency" not in extra:
        slip = (4 * velocity - 6 / speed * wall_velocity) * faces * masks.inside
        return torch.cat([*found, slip], 1)
    frozen = flow[:, None, None].expand(-1, 2, *[-1] * flow.dim())
    operands = frozen, rate * faces[:, None], wall_velocity[:, None]
    defect = nk.mac_residual(*operands, factors=(1,) * dims, **scheme.fluid)[:, 0]
    defect = defect * (8 / rate / speed)
    spreads = [u.roll(-1, c + 2) - u for c, u in enumerate(defect.split(1, 1))]
    return torch.cat(
        [*found, defect, geometry.swirl(defect, dims), sum(spreads[1:], spreads[0])], 1
    )


def input_count(dims: int, scenes: int, extra: Collection[str]) -> int:
    swirl = 2 * dims - 3
    extras = swirl * ("vorticity" in extra) + (swirl + 1) * ("tendency" in extra)
    return 2 * dims + 1 + scenes + extras


def increment_scales(dims: int, scheme: Scheme) -> list[float]:
    pressure = scheme.density * (_USUAL_COURANT / scheme.dt) ** 2
    return [*[_USUAL_COURANT / 4] * (2 * dims - 3), pressure / 8]


def disturbance(flow: Tensor, scenes: Tensor, noise: Tensor, scheme: Scheme) -> Tensor:
    """In proportion to the local speed, since a network goes unstable where the flow is fast."""
    speed = geometry.velocity(flow, flow.dim() - 2).square().sum(1, keepdim=True).sqrt()
    smooth = noise
    for axis in range(2, noise.dim()):
        smooth = smooth + (smooth.roll(1, axis) + smooth.roll(-1, axis)) / 2
    change = (noise + smooth) / 2 * speed * (scenes[:, :1] == geometry.FLUID)
    change[:, -1] *= scheme.density / scheme.dt
    return change
