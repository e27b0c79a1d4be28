"""The implicit midpoint rule for ``ρ (u_t + u·∇u) + ∇p - μ Δu = 0`` with ``u = curl a``.

The stencils are those of Wandel, Weinmann and Klein (2021). The spacing is 1. Pressure lies at
cell centres, velocity component ``c`` on a cell's low face along ``c``, and the potential on its
low corner (2D) or edges (3D). The potential is zero beyond the grid.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..stagger.reference import reconstruct

# The Laplacian's weight for a neighbour that is off along 1, 2 or 3 axes.
LAPLACIAN = {2: (1 / 2, 1 / 4), 3: (6 / 26, 3 / 26, 2 / 26)}


class Scheme(NamedTuple):
    dt: float
    density: float
    viscosity: float
    conservative: float = 0.0  # 0 or 1


def curl(potential: Tensor, dims: int) -> Tensor:
    """``(..., 1 or 3, *grid)`` to the velocity ``(..., dims, *grid)``."""
    parts = potential.unbind(-1 - dims)

    def slope(part: int, axis: int) -> Tensor:
        field, axis = parts[part % len(parts)], axis % 3 - dims
        return field.diff(dim=axis, append=torch.zeros_like(field.narrow(axis, 0, 1)))

    if dims == 2:
        return torch.stack([slope(0, 1), -slope(0, 0)], -3)
    return torch.stack([slope(c + 2, c + 1) - slope(c + 1, c + 2) for c in range(3)], -4)


def _inner(field: Tensor, offset: Sequence[int]) -> Tensor:
    """The field at all inner points plus this offset."""
    return field[(..., *(slice(1 + step, step - 1 or None) for step in offset))]


def _advection(velocity: Sequence[Tensor], c: int, conservative: float) -> Tensor:
    dims = len(velocity)

    def at(component: int, up: int | None = None, down: int | None = None) -> Tensor:
        return _inner(velocity[component], [(a == up) - (a == down) for a in range(dims)])

    ahead, behind = at(c, up=c), at(c, down=c)
    total = ((ahead + behind) / 2 if conservative else at(c)) * (ahead - behind) / 2
    for d in set(range(dims)) - {c}:
        below = (at(d, down=c) + at(d)) * (at(c) - at(c, down=d))
        above = (at(d, up=d, down=c) + at(d, up=d)) * (at(c, up=d) - at(c))
        total = total + (below + above) / 4
    return total


def _laplacian(field: Tensor, dims: int) -> Tensor:
    centre = _inner(field, [0] * dims)
    total = torch.zeros_like(centre)
    for offset in filter(any, itertools.product((-1, 0, 1), repeat=dims)):
        weight = LAPLACIAN[dims][sum(map(abs, offset)) - 1]
        total = total.add(_inner(field, offset) - centre, alpha=weight)
    return total


def acceleration(velocity: Tensor, viscosity: float, conservative: float) -> Tensor:
    """``ν Δu - u·∇u`` of one flow ``(dims, *grid)``; zero on the outermost layer."""
    dims = len(velocity)
    advection = torch.stack([_advection(velocity.unbind(), c, conservative) for c in range(dims)])
    return pad(viscosity * _laplacian(velocity, dims) - advection, (1, 1) * dims)


def residual(
    lanes: Tensor, weights: Tensor, wall_velocity: Tensor, factors: tuple[int, ...], scheme: Scheme
) -> tuple[Tensor, Tensor]:
    """The residual ``(B, T-1, dims, *grid)``, and both losses ``(B, T-1, 2)``."""
    dims, here = len(factors), [0] * len(factors)
    frames = reconstruct(lanes.flatten(0, 1), factors).unflatten(0, lanes.shape[:2])
    velocity, pressure = curl(frames[:, :, :-1], dims), frames[:, 1:, -1]
    old, new = velocity[:, :-1], velocity[:, 1:]
    middle = (old + new) / 2
    advection = torch.stack(
        [_advection(middle.unbind(2), c, scheme.conservative) for c in range(dims)], 2
    )
    behind = [_inner(pressure, [-(a == c) for a in range(dims)]) for c in range(dims)]
    momentum = (
        scheme.density * (_inner(new - old, here) / scheme.dt + advection)
        + (_inner(pressure, here)[:, :, None] - torch.stack(behind, 2))
        - scheme.viscosity * _laplacian(middle, dims)
    )
    fluid = _inner(weights, here) == 0
    result = torch.where(fluid, momentum, _inner(weights * (new - wall_velocity), here))
    squares = result.square()
    means = [torch.where(side, squares, 0).flatten(2).mean(2) for side in (fluid, ~fluid)]
    return pad(result, (1, 1) * dims), torch.stack([dims * means[0], means[1]], 2)
