"""Launcher of csrc/cpu/vorticity.h."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import memory, native
from ..residuals import native_cotangent
from .reference import Scheme


def _launch(
    direction: str, fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, **others: Any
) -> None:
    (batch, frames, _, x, y), (sx, sy) = fields[0].shape, factors
    psi, omega, forcing = map(native.dense, fields)
    native.call(
        f"vorticity_{direction}", fields[0], psi=psi, omega=omega, forcing=forcing, batch=batch,
        frames=frames, nx=x * sx, ny=y * sy, sx=sx, sy=sy, spacing=float(scheme.spacing),
        dt=float(scheme.dt), viscosity=float(scheme.viscosity), walls=scheme.lid_speed is not None,
        lid_speed=float(scheme.lid_speed or 0), **others,
    )  # fmt: skip


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    psi = fields[0]
    batch, frames, _, x, y = psi.shape
    residual = memory.empty(psi, (batch, frames - 1, x * factors[0], y * factors[1]))
    mean_square = psi.new_empty(batch, frames - 1)
    _launch("forward", fields, factors, scheme, residual=residual, losses=mean_square)
    return residual, mean_square


def tendency(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> Tensor:
    """Of the first frame, in one lane."""
    psi, omega = (None if field is None else field[:, :1] for field in fields[:2])
    batch, _, _, x, y = fields[0].shape
    residual, unused = memory.empty(fields[0], (batch, x, y)), fields[0].new_empty(batch)
    _launch("still", (psi, omega, fields[2]), factors, scheme, residual=residual, losses=unused)
    return residual.neg_()


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    psi, omega, _ = fields
    grad_psi = memory.empty(psi, psi.shape)
    grad_omega = memory.empty(psi, (0,) if omega is None else psi.shape)
    given = native_cotangent(cotangent)
    _launch("backward", fields, factors, scheme, grad_psi=grad_psi, grad_omega=grad_omega, **given)
    return grad_psi, grad_omega
