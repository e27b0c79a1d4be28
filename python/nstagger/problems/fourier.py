"""Fields on the unit torus by their Fourier modes: ``rfft2``'s layout, with ``norm="forward"``."""

import math

import torch
from torch import Tensor

from nstagger_kernels.constants import constant


def to_modes(fields: Tensor) -> Tensor:
    return torch.fft.rfft2(fields, norm="forward")


def to_fields(modes: Tensor) -> Tensor:
    return torch.fft.irfft2(modes, (modes.shape[-2],) * 2, norm="forward")


def frequencies(side: int) -> tuple[Tensor, Tensor]:
    """Of each mode along x and along y, in float64."""
    along_x = torch.fft.fftfreq(side, 1 / side, dtype=torch.float64).round()
    return torch.broadcast_tensors(along_x[:, None], along_x[: side // 2 + 1].abs())


def highest_frequency(side: int) -> int:
    """That a grid holds with its phase: on an even grid, one below Nyquist's."""
    return (side - 1) // 2


def dealiased_side(highest: int) -> int:
    """A grid, quick to transform, on which products leave the frequencies up to this one exact."""
    return min(
        side
        for odd in (1, 3, 5, 9, 15)
        for side in (odd << power for power in range(1, 24))
        if side > 3 * highest
    )


def resized(modes: Tensor, side: int, highest: int) -> Tensor:
    """The frequencies up to ``highest`` on each axis, on a grid of another side."""
    result = modes.new_zeros(*modes.shape[:-2], side, side // 2 + 1)
    result[..., : highest + 1, : highest + 1] = modes[..., : highest + 1, : highest + 1]
    result[..., -highest:, : highest + 1] = modes[..., -highest:, : highest + 1]
    return result


def refined(modes: Tensor, side: int) -> Tensor:
    """The same function on a finer grid. Nyquist's modes are shared between both signs."""
    half, shared = modes.shape[-2] // 2, modes.shape[-2] % 2 == 0
    result = resized(modes, side, half)
    if shared:
        result[..., [half, -half], :] /= 2
        result[..., half] /= 2
    return result


@constant
def _advection_factors(
    side: int, highest: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    kx, ky = frequencies(side)
    kept = torch.maximum(kx.abs(), ky) <= highest
    green = kept / (2 * math.pi * (kx**2 + ky**2).clamp(min=1))
    to_velocity = torch.stack([1j * ky * green, -1j * kx * green])
    from_products = 4 * math.pi**2 * kept * torch.stack([kx * ky, kx**2 - ky**2])
    return to_velocity.to(device, dtype), from_products.to(device, dtype)


def velocity(modes: Tensor, highest: int) -> Tensor:
    """From the vorticity's modes ``(..., 1, side, _)`` to the fields ``(..., 2, side, side)``."""
    to_velocity, _ = _advection_factors(modes.shape[-2], highest, modes.dtype, modes.device)
    return to_fields(to_velocity * modes)


def advection(modes: Tensor, highest: int) -> Tensor:
    """The modes of ``-u ω_x - v ω_y`` up to ``highest``, by four transforms (Basdevant, 1983).

    They are exact if the grid's side exceeds ``3 * highest``.
    """
    _, from_products = _advection_factors(modes.shape[-2], highest, modes.dtype, modes.device)
    u, v = velocity(modes, highest).split(1, -3)
    first, second = (to_modes(product) for product in ((v - u) * (v + u), u * v))
    return torch.addcmul(from_products[0] * first, from_products[1], second)
