"""Bases in which the second difference is diagonal: Fourier modes, sines and cosines.

Fourier modes are those of the unit torus, in ``rfft2``'s layout with ``norm="forward"``.
"""

import math

import torch
from torch import Tensor

from nstagger_kernels.flow import wall_modes as wall_modes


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


def second_difference(frequencies: Tensor, side: int) -> Tensor:
    """What minus the second difference multiplies a wave of each frequency by."""
    return (2 * side * torch.sin(math.pi * frequencies / side)) ** 2
