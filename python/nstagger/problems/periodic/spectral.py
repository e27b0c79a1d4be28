"""The velocity and the advection of a periodic flow, from its vorticity's Fourier modes."""

import math

import torch
from torch import Tensor

from nstagger_kernels.constants import constant

from ...classical import bases


@constant
def _advection_factors(
    side: int, highest: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    kx, ky = bases.frequencies(side)
    kept = torch.maximum(kx.abs(), ky) <= highest
    green = kept / (2 * math.pi * (kx**2 + ky**2).clamp(min=1))
    to_velocity = torch.stack([1j * ky * green, -1j * kx * green])
    from_products = 4 * math.pi**2 * kept * torch.stack([kx * ky, kx**2 - ky**2])
    return to_velocity.to(device, dtype), from_products.to(device, dtype)


def velocity(modes: Tensor, highest: int) -> Tensor:
    """From the vorticity's modes ``(..., 1, side, _)`` to the fields ``(..., 2, side, side)``."""
    to_velocity, _ = _advection_factors(modes.shape[-2], highest, modes.dtype, modes.device)
    return bases.to_fields(to_velocity * modes)


def advection(modes: Tensor, highest: int) -> Tensor:
    """The modes of ``-u ω_x - v ω_y`` up to ``highest``, by four transforms (Basdevant, 1983).

    They are exact if the grid's side exceeds ``3 * highest``.
    """
    _, from_products = _advection_factors(modes.shape[-2], highest, modes.dtype, modes.device)
    u, v = velocity(modes, highest).split(1, -3)
    first, second = (bases.to_modes(product) for product in ((v - u) * (v + u), u * v))
    return torch.addcmul(from_products[0] * first, from_products[1], second)
