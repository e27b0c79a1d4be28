"""``vorticity_residual`` and ``vorticity_loss``, two results of one kernel; and the tendency."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from .. import backends, registration
from ..residuals import ResidualOp, Shapes
from ..self_check import Probe
from ..shapes import check_operands, format_shape
from . import reference
from .reference import Scheme


def vorticity_residual(
    psi: Tensor,
    omega: Tensor | None = None,
    *,
    factors: Sequence[int],
    spacing: float,
    dt: float,
    viscosity: float,
    forcing: Tensor | None = None,
    lid_speed: float | None = None,
) -> Tensor:
    """``(ω' - ω) / dt - (G' + G) / 2`` with ``G = -ψ_y ω_x + ψ_x ω_y + ν Δω + f``.

    Args:
        psi: The stream function of frames ``dt`` apart, in lanes: ``(B, T, S, X / sx, Y / sy)``.
        omega: The vorticity, likewise. By default ``-Δψ``, as it must be with walls.
        forcing: ``(X, Y)``.
        lid_speed: None for a periodic grid. A number puts no-slip walls on the outermost nodes,
            where ψ is taken as zero; the wall at the highest y moves towards +x at this speed.

    Returns:
        ``(B, T - 1, X, Y)`` on the fine grid; zero on walls.
    """
    return _op((psi, omega, forcing), factors, Scheme(spacing, dt, viscosity, lid_speed))[0]


def vorticity_loss(
    psi: Tensor,
    omega: Tensor | None = None,
    *,
    factors: Sequence[int],
    spacing: float,
    dt: float,
    viscosity: float,
    forcing: Tensor | None = None,
    lid_speed: float | None = None,
) -> Tensor:
    """The mean square of :func:`vorticity_residual` off the walls, ``(B, T - 1)``, in one pass."""
    return _op((psi, omega, forcing), factors, Scheme(spacing, dt, viscosity, lid_speed))[1]


def vorticity_tendency(
    psi: Tensor,
    omega: Tensor | None = None,
    *,
    spacing: float,
    viscosity: float,
    forcing: Tensor | None = None,
    lid_speed: float | None = None,
) -> Tensor:
    """``G`` of :func:`vorticity_residual`, for fields ``(B, X, Y)`` on the fine grid."""
    if psi.dim() != 3:
        raise ValueError(f"expected (batch, X, Y); got shape {tuple(psi.shape)}")
    # Of two equal frames the residual is minus the tendency.
    twice = [f if f is None else f[:, None, None].expand(-1, 2, -1, -1, -1) for f in (psi, omega)]
    call = (*twice, forcing), (1, 1), Scheme(spacing, 1.0, viscosity, lid_speed)
    if registration.runs_directly("vorticity", psi, omega, forcing):
        _check(*call)
        return registration.launcher("vorticity", "vorticity_tendency", "cpu", psi).tendency(*call)
    return -_op(*call)[0][:, 0]


def _check(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> Shapes:
    psi, omega, forcing = fields
    if len(factors) != 2 or psi.dim() != 5 or psi.shape[2] != math.prod(factors):
        raise ValueError(
            "expected two factors and lanes (batch, time, sx * sy, X / sx, Y / sy); "
            f"got factors {tuple(factors)} and shape {tuple(psi.shape)}"
        )
    batch, frames, _, x, y = psi.shape
    grid = x * factors[0], y * factors[1]
    if frames < 2 or grid[0] < 3 or grid[1] < 3:
        raise ValueError(
            f"a residual needs 2 frames of 3x3 points or more; got {frames} of {format_shape(grid)}"
        )
    if not (scheme.spacing > 0 and scheme.dt > 0):
        raise ValueError(f"spacing and dt must be positive; got {scheme.spacing} and {scheme.dt}")
    if scheme.lid_speed is not None and omega is not None:
        raise ValueError("with walls the vorticity follows from psi; leave omega out")
    check_operands(psi, omega=(omega, psi.shape), forcing=(forcing, grid))
    return (batch, frames - 1, *grid), (batch, frames - 1)


def _probes() -> Iterator[Probe]:
    def loss(psi: Tensor, omega: Tensor) -> Tensor:
        return vorticity_loss(psi, omega, factors=(2, 2), spacing=0.5, dt=0.5, viscosity=0.1)

    yield Probe("vorticity_loss", loss, [(2, 3, 4, 3, 4)] * 2)


_op = ResidualOp(
    "vorticity", "Tensor psi, Tensor? omega, Tensor? forcing", Scheme, reference.residual, _check, 2
)
backends.register_probes("vorticity", "triton", _probes)
