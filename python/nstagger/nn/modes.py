"""Spectral weights: their layouts, and which of their modes act on a grid."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from nstagger_kernels.parts import irfft
from nstagger_kernels.shapes import mode_capacity


def as_complex(weight: Tensor) -> Tensor:
    """Itself, or the view of real and imaginary parts on a last axis."""
    if weight.is_complex():
        return weight
    return torch.view_as_complex((weight if weight.itemsize >= 4 else weight.float()).contiguous())


def planar(weight: Tensor, channel_axes: int = 2) -> Tensor:
    """Complex ``(*channels, *modes)`` as the real view ``(*modes, 2, *channels)``."""
    parts = torch.view_as_real(weight.resolve_conj())
    return parts.permute(*range(channel_axes, parts.dim()), *range(channel_axes))


def mode_counts(n_modes: Any) -> tuple[int, ...]:
    """From a sequence, an array or a tensor."""
    counts = n_modes.tolist() if hasattr(n_modes, "tolist") else n_modes
    if not isinstance(counts, Sequence):
        raise ValueError(f"n_modes needs one entry per grid axis, such as (16, 16): {n_modes!r}")
    return tuple(count.item() if hasattr(count, "item") else count for count in counts)


def kept_modes(n_modes: int | Sequence[int]) -> list[int]:
    """How many entries neuraloperator's ``n_modes`` stand for on each axis."""
    return mode_capacity(mode_counts([n_modes] if isinstance(n_modes, Integral) else n_modes))  # type: ignore[arg-type]


def acting_weight(
    weight: Tensor, active: Sequence[int], grid: Sequence[int], lower_odd_modes: bool = False
) -> Tensor:
    """The active modes that the grid holds. The surplus is dropped as neuraloperator drops it.

    Args:
        weight: ``(*modes, 2, in, out)``, or ``(*modes, 2, channels)`` if it is separable.
        lower_odd_modes: An odd number of modes starts one frequency lower on an even axis, as it
            does before neuraloperator 2.0.
    """
    last = len(grid) - 1
    for axis, most in enumerate(map(min, zip(active, mode_capacity(grid), strict=True))):
        if (surplus := weight.shape[axis] - most) > 0:
            weight = weight.narrow(axis, 0 if axis == last else surplus // 2, most)
        if lower_odd_modes and axis < last and weight.shape[axis] % 2 and not grid[axis] % 2:
            weight = functional.pad(weight, (0, 0) * (weight.dim() - 1 - axis) + (0, 1))
    return weight.diag_embed() if weight.dim() == len(grid) + 2 else weight


def odd_axis_shifts(grid: Sequence[int]) -> list[int]:
    return [-1 if n % 2 and n > 1 else 0 for n in grid[:-1]] + [0]


def scaled_grid(
    grid: Sequence[int], factors: Sequence[float] | None, output_shape: Sequence[int] | None
) -> tuple[int, ...] | None:
    """A layer's output grid, or None if that is its input's."""
    if output_shape is None and factors:
        output_shape = [round(n * factor) for n, factor in zip(grid, factors, strict=True)]
    return None if output_shape is None or tuple(output_shape) == tuple(grid) else (*output_shape,)


def resampled(x: Tensor, grid: Sequence[int] | None) -> Tensor:
    """As neuraloperator resizes a skip: linear in 1D, bicubic in 2D, by Fourier modes in 3D."""
    if grid is None:
        return x
    if len(grid) < 3:
        mode = "linear" if len(grid) == 1 else "bicubic"
        return functional.interpolate(x, tuple(grid), mode=mode, align_corners=True)
    spectrum = torch.fft.rfftn(x, dim=(2, 3, 4), norm="forward")
    for axis, n in zip((2, 3), grid, strict=False):
        kept = min(n, spectrum.shape[axis])
        low = spectrum.narrow(axis, 0, kept // 2)
        high = spectrum.narrow(axis, kept // 2 - kept, kept - kept // 2)
        gap = low.new_zeros(*low.shape[:axis], n - kept, *low.shape[axis + 1 :])
        spectrum = torch.cat([low, gap, high], axis)
    return irfftn(spectrum, grid, "forward")


def irfftn(spectrum: Tensor, grid: Sequence[int], norm: str | None = None) -> Tensor:
    """Of a spectrum that need not be Hermitian, with the CPU's result on any device."""
    if spectrum.is_cpu:
        return torch.fft.irfftn(spectrum, tuple(grid), norm=norm)
    for axis, points in enumerate(grid[:-1], -len(grid)):
        spectrum = torch.fft.ifft(spectrum, points, axis, norm)
    return irfft(spectrum, grid[-1], norm)
