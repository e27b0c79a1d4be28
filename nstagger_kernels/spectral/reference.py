"""The spectral convolution, by FFT.

A weight is real, ``(*modes, 2, in, out)``, with the real part first. Index ``j`` of a leading axis
with ``m`` modes is frequency ``j - m // 2``; on the last axis it is frequency ``j``.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..pointwise.reference import block_epilogue


def frequencies(modes: Sequence[int], axis: int, device: torch.device) -> Tensor:
    lowest = 0 if axis == len(modes) - 1 else -(modes[axis] // 2)
    return torch.arange(lowest, lowest + modes[axis], device=device)


def irfft(spectrum: Tensor, points: int, norm: str | None = None) -> Tensor:
    """As NumPy's, it ignores the imaginary parts at frequency 0 and at Nyquist. cuFFT does not."""
    is_paired = 2 * torch.arange(spectrum.shape[-1], device=spectrum.device) % points != 0
    spectrum = torch.complex(spectrum.real, spectrum.imag * is_paired)
    return torch.fft.irfft(spectrum, points, norm=norm)


def spectral_conv(
    x: Tensor, weight: Tensor, shifts: Sequence[int], resized: Sequence[int] | None = None
) -> Tensor:
    grid, modes = x.shape[2:], weight.shape[:-3]
    result = resized or grid
    leading = range(len(grid) - 1)
    spectrum = torch.fft.rfft(x)[..., : modes[-1]]
    for axis in leading:
        kept = frequencies(modes, axis, x.device) % grid[axis]
        spectrum = torch.fft.fft(spectrum, dim=axis + 2).index_select(axis + 2, kept)

    mixing = torch.complex(weight[..., 0, :, :], weight[..., 1, :, :])
    spectrum = torch.einsum("bi...,...io->bo...", spectrum, mixing)

    for axis in leading:
        written = (frequencies(modes, axis, x.device) + shifts[axis]) % grid[axis]
        padded = spectrum.new_zeros(
            *spectrum.shape[: axis + 2], grid[axis], *spectrum.shape[axis + 3 :]
        )
        spectrum = torch.fft.ifft(
            padded.index_add(axis + 2, written, spectrum), result[axis], axis + 2
        )
    y = irfft(spectrum, result[-1])
    return y if resized is None else y * (math.prod(result) / math.prod(grid))


def fno_block(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
) -> Tensor:
    return block_epilogue(spectral_conv(x, weight, shifts), x, skip, bias, activations)
