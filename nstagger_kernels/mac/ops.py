"""``mac_residual`` and ``mac_loss``: two results of one kernel."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..residuals import Cotangent, ResidualOp, Shapes
from ..self_check import Probe
from ..shapes import check_operands, format_shape
from . import reference
from .reference import Scheme


def mac_residual(
    lanes: Tensor,
    weights: Tensor,
    wall_velocity: Tensor,
    *,
    factors: Sequence[int],
    dt: float,
    density: float,
    viscosity: float,
    conservative: bool = False,
) -> Tensor:
    """``ρ ((u' - u) / dt + U·∇U) + ∇p' - μ ΔU`` with ``u = curl a`` and ``U = (u + u') / 2``.

    The grid is a marker-and-cell grid of spacing 1, in 2D or 3D. On a boundary face the result is
    ``weight * (u' - wall_velocity)`` instead.

    Args:
        lanes: Frames ``dt`` apart, ``(B, T, S, C, *coarse)``. The channels are ``a, p`` in 2D and
            ``a_x, a_y, a_z, p`` in 3D.
        weights: ``(B, T - 1, dims, *grid)``: zero on fluid faces, and only there.
        wall_velocity: Shaped as ``weights``.
        viscosity: The dynamic viscosity μ.
        conservative: Along a component's own axis, difference ``U² / 2`` in place of ``U``. Then
            advection conserves kinetic energy, which the default stencil does only in 2D.

    Returns:
        ``(B, T - 1, dims, *grid)`` on the fine grid; zero on its outermost layer.
    """
    scheme = Scheme(dt, density, viscosity, float(bool(conservative)))
    return _op((lanes, weights, wall_velocity), factors, scheme)[0]


def mac_loss(
    lanes: Tensor,
    weights: Tensor,
    wall_velocity: Tensor,
    *,
    factors: Sequence[int],
    dt: float,
    density: float,
    viscosity: float,
    conservative: bool = False,
) -> Tensor:
    """The momentum and the boundary loss, ``(B, T - 1, 2)``, in one pass.

    They are the squares of :func:`mac_residual` on fluid and on boundary faces, averaged over all
    inner points. The first is summed over components, the second averaged.
    """
    scheme = Scheme(dt, density, viscosity, float(bool(conservative)))
    return _op((lanes, weights, wall_velocity), factors, scheme)[1]


def _check(fields: Sequence[Tensor], factors: Sequence[int], scheme: Scheme) -> Shapes:
    lanes, weights, wall_velocity = fields
    dims = len(factors)
    expected = math.prod(factors), 2 * dims - 2
    if dims not in (2, 3) or lanes.dim() != dims + 4 or lanes.shape[2:4] != expected:
        raise ValueError(
            "expected lanes (batch, time, sub-grid, channel, *coarse) with 2 channels in 2D or 4 "
            f"in 3D, and one factor per axis; got shape {tuple(lanes.shape)} and factors "
            f"{tuple(factors)}"
        )
    grid = [n * factor for n, factor in zip(lanes.shape[4:], factors, strict=True)]
    if lanes.shape[1] < 2 or any(n < 3 for n in grid):
        raise ValueError(
            "a residual needs 2 frames of 3 points a side or more; "
            f"got {lanes.shape[1]} of {format_shape(grid)}"
        )
    if not scheme.dt > 0:
        raise ValueError(f"dt must be positive; got {scheme.dt}")
    shape = (lanes.shape[0], lanes.shape[1] - 1, dims, *grid)
    check_operands(lanes, weights=(weights, shape), wall_velocity=(wall_velocity, shape))
    return shape, (*shape[:2], 2)


def _wall_gradient(fields: Sequence[Tensor], cotangent: Cotangent) -> Tensor:
    weights, (residual, grad_residual, grad_losses) = fields[1], cotangent
    dims = weights.shape[2]
    inner: tuple[Any, ...] = (..., *[slice(1, -1)] * dims)
    found = 0 * weights[inner] if grad_residual is None else grad_residual[inner]
    if grad_losses is not None:
        scale = grad_losses[..., 1] * 2 / math.prod(found.shape[2:])
        found = found + scale.view(*scale.shape, *[1] * (dims + 1)) * residual[inner]
    return torch.nn.functional.pad(-weights[inner] * found, (1, 1) * dims)


def _probes() -> Iterator[Probe]:
    def loss(lanes: Tensor, walls: Tensor) -> Tensor:
        factors, weights = (2, 1, 1)[: walls.shape[2]], walls.detach().relu()
        return mac_loss(lanes, weights, walls, factors=factors, dt=0.5, density=2, viscosity=0.1)

    yield Probe("mac_loss", loss, [(1, 3, 2, 2, 3, 5), (1, 2, 2, 6, 5)])
    yield Probe("mac_loss", loss, [(1, 2, 2, 4, 2, 4, 5), (1, 1, 3, 4, 4, 5)])


_FIELDS = "Tensor lanes, Tensor weights, Tensor wall_velocity"
_op = ResidualOp("mac", _FIELDS, Scheme, reference.residual, _check, 1, {2: _wall_gradient})
backends.register_probes("mac", "triton", _probes)
