"""The truncated DFT and its adjoint, by FFT. Fields are ``(B, C, *grid)``, with any axes."""

from collections.abc import Sequence

import torch
from torch import Tensor

Frequencies = Sequence[Sequence[int]]


def _indices(kept: Sequence[int], points: int, like: Tensor) -> Tensor:
    return torch.tensor([k % points for k in kept], device=like.device)


def dft(x: Tensor, frequencies: Frequencies) -> Tensor:
    """``z[k] = Σ x[j] exp(-2πi k·j/n)``."""
    z = torch.fft.rfft(x).index_select(-1, _indices(frequencies[-1], x.shape[-1], x))
    for axis, kept in enumerate(frequencies[:-1], 2):
        z = torch.fft.fft(z, dim=axis).index_select(axis, _indices(kept, x.shape[axis], x))
    return z


def adjoint(z: Tensor, frequencies: Frequencies, grid: Sequence[int]) -> Tensor:
    """``x[j] = Re Σ z[k] exp(2πi k·j/n)``."""
    for axis, (kept, points) in enumerate(zip(frequencies, grid, strict=True), 2):
        whole = z.new_zeros(*z.shape[:axis], points, *z.shape[axis + 1 :])
        whole = whole.index_add(axis, _indices(kept, points, z), z)
        z = torch.fft.ifft(whole, dim=axis, norm="forward")
    return z.real.contiguous()


def mode_product(z: Tensor, weight: Tensor) -> Tensor:
    return torch.einsum("bi...,io...->bo...", z, weight)
