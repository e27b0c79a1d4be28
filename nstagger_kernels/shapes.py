"""Sizes of fields, sub-grids and spectra, with errors that name the way out."""

import math
import operator
from collections.abc import Sequence

from torch import Tensor

__all__ = [
    "check_factors",
    "check_field",
    "coarse_grid",
    "dft_covers",
    "format_shape",
    "merging_pays",
    "mode_capacity",
    "mode_span",
]

# Past these an FFT does less work than a truncated DFT, or needs less memory.
MOST_DFT_MODES, _LONGEST_DFT_AXIS = 129, 32768


def format_shape(sizes: Sequence[int]) -> str:
    """Such as ``64x64``."""
    return "x".join(str(size) for size in sizes)


def check_field(x: Tensor) -> None:
    """Raise unless ``x`` is a tensor ``(batch, channel, *grid)`` with 1 to 3 grid axes."""
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor, got {type(x).__name__}; use torch.as_tensor")
    if not 3 <= x.dim() <= 5:
        raise ValueError(
            f"expected (batch, channel, *grid) with 1 to 3 grid axes, got shape {tuple(x.shape)}"
        )
    if 0 in x.shape[1:]:
        raise ValueError(f"shape {tuple(x.shape)} has an empty channel or grid axis")


def mode_capacity(grid: Sequence[int]) -> list[int]:
    """How many Fourier modes each axis of a real field holds."""
    return [*grid[:-1], grid[-1] // 2 + 1]


def mode_span(frequencies: Sequence[Sequence[int]]) -> list[int]:
    """For each axis, how many of the lowest modes it takes to hold these frequencies."""
    *leading, last = frequencies
    return [*(max(-2 * min(kept), 2 * max(kept) + 1) for kept in leading), max(last) + 1]


def dft_covers(grid: Sequence[int], modes: Sequence[int]) -> bool:
    """Whether the kernels' truncated DFT takes this many of the lowest modes on each axis."""
    return max(modes, default=0) <= MOST_DFT_MODES and all(n <= _LONGEST_DFT_AXIS for n in grid)


def merging_pays(
    batch: int, grid: Sequence[int], modes: Sequence[int], width: int, hidden: int
) -> bool:
    """Whether the C++ kernels merge an FNO's last block with the linear layer that follows it."""
    points = math.prod(grid)
    # Rough costs at each point, beside the skip's product that is saved.
    on_modes = 2 * math.prod(modes) * width * hidden / points
    on_weights = 8 * width * width * hidden / max(1, batch * points)
    return on_modes + on_weights + 10 * (hidden - width) < 0.75 * width**2


def check_factors(factors: Sequence[int]) -> tuple[int, ...]:
    """The factors as a tuple; an error unless there is a positive integer per axis."""
    whole = isinstance(factors, (tuple, list)) and all(hasattr(s, "__index__") for s in factors)
    if not whole or not 1 <= len(factors) <= 3 or min(factors) < 1:
        raise ValueError(
            f"spatial_factors must be one positive integer per grid axis (1 to 3 axes), "
            f"such as (2, 2); got {factors!r}"
        )
    return tuple(operator.index(s) for s in factors)


def coarse_grid(grid: Sequence[int], factors: Sequence[int]) -> list[int]:
    """The size of one sub-grid; an error if the factors do not divide the grid."""
    if len(grid) != len(factors):
        raise ValueError(
            f"grid {format_shape(grid)} has {len(grid)} axes but spatial_factors {tuple(factors)} "
            f"has {len(factors)}; tensors are (batch, channel, *grid)"
        )
    pairs = list(zip(grid, factors, strict=True))
    if any(n % s for n, s in pairs):
        nearest = tuple(
            min(
                (d for d in range(1, min(n, 2 * s) + 1) if n % d == 0),
                key=lambda d: (abs(d - s), -d),
            )
            for n, s in pairs
        )
        raise ValueError(
            f"grid {format_shape(grid)} is not divisible by spatial_factors {tuple(factors)}; "
            f"use {nearest}, or pad the grid to {format_shape([-(-n // s) * s for n, s in pairs])}"
        )
    return [n // s for n, s in pairs]


def check_operands(x: Tensor, **operands: tuple[Tensor | None, Sequence[int]]) -> None:
    """Each operand that is given must have its expected shape, and the dtype and device of x."""
    device, dtype = x.device, x.dtype
    for name, (tensor, shape) in operands.items():
        if tensor is None:
            continue
        if tensor.shape != tuple(shape):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}; expected {tuple(shape)}")
        if tensor.device != device:
            raise ValueError(
                f"the input is on {x.device} but {name} is on {tensor.device}; move one with .to()"
            )
        if tensor.dtype != dtype:
            raise TypeError(
                f"the input is {x.dtype} but {name} is {tensor.dtype}; convert one with .to()"
            )
