"""``-Δ⁻¹`` on a box of spacing 1: in plain PyTorch, and as the tables of csrc/cpu/flow_poisson.h.

With ``on_nodes`` the field is zero just beyond the box. Otherwise nothing flows through its sides.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..constants import constant

_PADDING, _STRIP = 16, 32


@constant
def wall_modes(cells: int, on_nodes: bool) -> tuple[Tensor, Tensor]:
    """Between two walls, at spacing 1: orthonormal eigenvectors in columns, and eigenvalues.

    Sines on the inner nodes, for a field that is zero on the walls; else cosines on the cells.
    """
    k = torch.arange(int(on_nodes), cells, dtype=torch.float64)
    angles = math.pi / cells * k
    vectors = (k[:, None] * angles).sin() if on_nodes else ((k[:, None] + 0.5) * angles).cos()
    return vectors / vectors.norm(dim=0), (2 * (angles / 2).sin()) ** 2


def _modes(points: int, on_nodes: bool) -> tuple[Tensor, Tensor]:
    return wall_modes(points + on_nodes, on_nodes)


@constant
def _modes_on(
    points: int, on_nodes: bool, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    return [x.to(device, dtype) for x in _modes(points, on_nodes)]


def solve(source: Tensor, on_nodes: bool) -> Tensor:
    """Over all axes. Without flow through the sides, the mean is ignored."""
    shape = source.shape
    axes = [_modes_on(n, on_nodes, source.dtype, source.device) for n in shape]
    total = functools.reduce(lambda a, b: a[..., None] + b, (values for _, values in axes))
    # Each product takes the first axis and leaves it last, so a round restores the order.
    for vectors, _ in axes:
        source = source.reshape(len(vectors), -1).T @ vectors
    source = source.view(shape) / total.masked_fill(total == 0, math.inf)
    for vectors, _ in axes:
        source = source.reshape(len(vectors), -1).T @ vectors.T
    return source.view(shape)


def influence(nodes: Tensor, box: Sequence[int]) -> Tensor:
    """:func:`solve` among these nodes ``(count, 2)`` of a 2D box, by the method of images."""
    green, (x, y) = _periodic_green(*box), (nodes + 1).T
    found = green.new_empty(len(nodes), len(nodes))
    for first in range(0, len(nodes), 256):
        own_x, own_y = x[first : first + 256, None], y[first : first + 256, None]
        apart, mirrored = (own_x - x).abs() * green.shape[1], (own_x + x) * green.shape[1]
        near, far = (own_y - y).abs(), own_y + y
        direct = green.take(apart + near) - green.take(apart + far)
        found[first : first + 256] = (
            direct - green.take(mirrored + near) + green.take(mirrored + far)
        )
    return found


@constant
def _periodic_green(length: int, height: int) -> Tensor:
    sides = 2 * length + 2, 2 * height + 2
    x, y = ((2 * (math.pi / n * torch.arange(n, dtype=torch.float64)).sin()) ** 2 for n in sides)
    gains = 1 / (x[:, None] + y[: height + 2])
    gains[0, 0] = 0
    return torch.fft.irfft2(gains, sides).contiguous()


def _split(by_mode: Tensor, padded: bool = True, filler: float = 0.0) -> Tensor:
    """The last axis as the even modes and then the odd ones, each filled to one length."""
    half = (by_mode.shape[-1] + 1) // 2
    length = -(-half // _PADDING) * _PADDING if padded else half
    parts = by_mode[..., ::2], by_mode[..., 1::2]
    return torch.cat([pad(x, (0, length - x.shape[-1]), value=filler) for x in parts], -1)


@constant
def transform_tables(points: int, on_nodes: bool, dtype: torch.dtype) -> Tensor:
    half, lines = (points + 1) // 2, _split(_modes(points, on_nodes)[0])
    analysis = pad(lines[:half], (0, 0, 0, lines.shape[1] // 2 - half))
    analysis = analysis.unflatten(1, (2, -1)).transpose(0, 1)
    tables = torch.stack([analysis, analysis.transpose(1, 2)])
    if points % 2:
        tables[0, :, half - 1] /= 2  # folding counts the middle point twice
    return tables.to(dtype).contiguous()


def _gains(diagonals: Iterable[Tensor], beside: Tensor | float, out: Tensor) -> Tensor:
    """The reciprocal pivots of each mode's tridiagonal matrix; zero for padding and a mean."""
    gain: Tensor | float = 0.0
    for i, diagonal in enumerate(diagonals):
        out[i] = gain = (diagonal - beside**2 * gain).reciprocal_().nan_to_num_(posinf=0)
    return out


@constant
def duct_gains(box: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """For the sweep along the first axis of a 3D box that nothing flows out of."""
    y, z = (_split(_modes(box[axis], False)[1], axis == 2, math.inf) for axis in (1, 2))
    across, length = (y[:, None] + z).flatten(), box[0]
    diagonals = (across + ((i > 0) + (i < length - 1)) for i in range(length))
    return _gains(diagonals, 1.0, torch.empty(length, len(across), dtype=dtype))


def plane_tables(box: Sequence[int], dtype: torch.dtype) -> dict[str, Any]:
    """For a 2D box on nodes, which is cut into strips and the seams between them."""
    (seams, rest), points = divmod(box[0], _STRIP + 1), box[1]
    whole, last = (_strip_tables(lines, points, dtype) for lines in (_STRIP, rest or _STRIP))
    gains, ratios = _seam_sweep(seams, rest, points, dtype)
    return {
        "whole": dict(zip(("transform", "sines", "gains"), whole, strict=True)),
        "last": dict(zip(("transform", "sines", "gains"), last, strict=True)),
        "transform": transform_tables(points, True, dtype),
        "gains": gains,
        "ratios": ratios,
    }


@constant
def _strip_tables(lines: int, points: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
    sines, values = _modes(lines, True)
    sines, values = _split(sines, False), _split(values, False, math.inf)
    room = 0, _STRIP - len(values)
    diagonal = 2 + pad(values, room, value=math.inf)
    gains = _gains([diagonal] * points, 1.0, torch.empty(points, _STRIP, dtype=dtype))
    return transform_tables(lines, True, dtype), pad(sines, room).to(dtype), gains


@constant
def _seam_sweep(seams: int, rest: int, points: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Of the seams' Schur complement, in modes along them. ``rest`` lines follow the last."""
    along = _split(_modes(points, True)[1], True, math.inf)

    def reach(lines: int, end: int) -> Tensor:
        """From a unit source on a strip's first line to its line at this end."""
        sines, values = _modes(lines, True)
        return (sines[0] * sines[end] / (along[:, None] + values)).sum(1)

    inner, beside = reach(_STRIP, 0), reach(_STRIP, -1)
    behind = [inner] * (seams - 1) + [reach(rest, 0) if rest else 0] * (seams > 0)
    diagonals = (2 + along - inner - each for each in behind)
    gains = _gains(diagonals, beside, along.new_empty(seams, len(along)))
    return gains.to(dtype), (gains * beside).to(dtype)
