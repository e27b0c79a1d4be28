"""Central differences and Crank-Nicolson for ``ω_t = -ψ_y ω_x + ψ_x ω_y + ν Δω + f``."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..stagger.reference import reconstruct


class Scheme(NamedTuple):
    """``lid_speed`` is None on a periodic grid; a number puts walls on the outermost nodes."""

    spacing: float
    dt: float
    viscosity: float
    lid_speed: float | None


def derivative(field: Tensor, axis: int, spacing: float) -> Tensor:
    return (field.roll(-1, axis) - field.roll(1, axis)) / (2 * spacing)


def laplacian(field: Tensor, spacing: float) -> Tensor:
    neighbours = field.roll(1, -2) + field.roll(-1, -2) + field.roll(1, -1) + field.roll(-1, -1)
    return (neighbours - 4 * field) / spacing**2


def zero_walls(field: Tensor) -> Tensor:
    return pad(field[..., 1:-1, 1:-1], (1, 1, 1, 1))


def vorticity(psi: Tensor, spacing: float, lid_speed: float | None) -> Tensor:
    """``-Δψ``. On a wall, Thom's ``-2 ψ_adjacent / h²``, less ``2 U / h`` on the lid at y = 1."""
    if lid_speed is None:
        return -laplacian(psi, spacing)
    psi = zero_walls(psi)
    omega = -laplacian(psi, spacing)
    omega[..., 0, :] = -2 * psi[..., 1, :] / spacing**2
    omega[..., -1, :] = -2 * psi[..., -2, :] / spacing**2
    omega[..., :, 0] = -2 * psi[..., :, 1] / spacing**2
    omega[..., :, -1] = -2 * psi[..., :, -2] / spacing**2 - 2 * lid_speed / spacing
    return omega


def residual(
    psi: Tensor,
    omega: Tensor | None,
    forcing: Tensor | None,
    factors: tuple[int, ...],
    scheme: Scheme,
) -> tuple[Tensor, Tensor]:
    """The residual ``(B, T-1, X, Y)`` and its mean square off the walls, ``(B, T-1)``."""
    h, dt, viscosity, lid_speed = scheme
    psi = reconstruct(psi.transpose(1, 2), factors)
    omega = (
        vorticity(psi, h, lid_speed)
        if omega is None
        else reconstruct(omega.transpose(1, 2), factors)
    )
    if lid_speed is not None:
        psi = zero_walls(psi)
    tendency = (
        derivative(psi, -2, h) * derivative(omega, -1, h)
        - derivative(psi, -1, h) * derivative(omega, -2, h)
        + viscosity * laplacian(omega, h)
    )
    if forcing is not None:
        tendency = tendency + forcing
    result = torch.diff(omega, dim=1) / dt - (tendency[:, 1:] + tendency[:, :-1]) / 2
    if lid_speed is None:
        return result, result.square().mean((-2, -1))
    return zero_walls(result), result[..., 1:-1, 1:-1].square().mean((-2, -1))
