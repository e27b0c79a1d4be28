"""Bases in which the second difference is diagonal: Fourier modes, sines and cosines.

``Basis`` serves any box. The functions serve the square unit torus, in ``rfft2``'s layout with
``norm="forward"``.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nstagger_kernels.constants import constant
from nstagger_kernels.flow import wall_modes as wall_modes

# Sines and cosines are a matrix product, which beats an FFT on the sides of 2D and 3D grids.
MOST_POINTS_BETWEEN_WALLS = 2048


class Basis:
    """Orthonormal modes of fields ``(B, C, *shape)``. Without axes, the points themselves.

    Args:
        axes: Each periodic, or between walls with points at the cells' centres.
        channels: Whose walls choose between sines and cosines.
    """

    def __init__(self, axes: Sequence[Any] = (), channels: Sequence[int] = (0,)) -> None:
        self.axes = dict(enumerate(axes, -len(axes)))
        self._periodic = [dim for dim, axis in self.axes.items() if axis.is_periodic]
        self._sizes = [self.axes[dim].points for dim in self._periodic]
        self._kinds: dict[int, list[tuple[str, ...]]] = {}
        for dim in sorted(self.axes.keys() - set(self._periodic)):
            kinds = [tuple(wall.kind for wall in self.axes[dim].walls(c)) for c in channels]
            self._kinds[dim] = kinds if len(set(kinds)) > 1 else kinds[:1]

    @classmethod
    def of(cls, space: Any, channels: int = 1) -> "Basis":
        """For the first channels on a grid. The points themselves, if no modes fit it."""
        fits = space.free_points() is None and all(
            a.is_periodic or (a.boundary != "nodes" and a.points <= MOST_POINTS_BETWEEN_WALLS)
            for a in space.axes
        )
        return cls(space.axes if fits else (), range(channels))

    @property
    def is_complex(self) -> bool:
        return bool(self._periodic)

    def to_modes(self, fields: Tensor) -> Tensor:
        fields = self._between_walls(fields, False)
        return torch.fft.rfftn(fields, None, self._periodic, "ortho") if self._periodic else fields

    def to_fields(self, modes: Tensor) -> Tensor:
        if self._periodic:
            modes = torch.fft.irfftn(modes, self._sizes, self._periodic, "ortho")
        return self._between_walls(modes, True)

    def frequencies(self, dim: int) -> Tensor:
        """Waves in the length of this axis, counted from the last, to broadcast against modes."""
        points = self.axes[dim].points
        if dim in self._kinds:
            found = torch.stack([_wall_frequencies(points, kinds) for kinds in self._kinds[dim]])
        else:
            layout = torch.fft.rfftfreq if dim == self._periodic[-1] else torch.fft.fftfreq
            found = layout(points, 1 / points, dtype=torch.float64, device="cpu").round()[None]
        return found.view(len(found), *(-1 if other == dim else 1 for other in self.axes))

    @property
    def curvature(self) -> Any:
        """What ``-Δ`` multiplies each mode by, in float64."""
        return sum(
            (2 * math.pi / a.length * self.frequencies(d)) ** 2 for d, a in self.axes.items()
        )

    def _between_walls(self, values: Tensor, is_inverse: bool) -> Tensor:
        for dim, kinds in self._kinds.items():
            like = values.shape[dim], is_inverse, values.dtype, values.device
            parts = values.split(1, -1 - len(self.axes)) if len(kinds) > 1 else [values]
            pairs = zip(parts, kinds, strict=True)
            found = [along(part, dim, _wall_matrix(kind, *like)) for part, kind in pairs]
            values = torch.cat(found, -1 - len(self.axes)) if len(found) > 1 else found[0]
        return values


def along(values: Tensor, dim: int, matrix: Tensor) -> Tensor:
    """The matrix times each line of an axis, counted from the last."""
    if dim == -1:
        return torch.nn.functional.linear(values, matrix)
    return (matrix @ values.flatten(dim + 1)).unflatten(-1, values.shape[dim + 1 :])


def _wall_frequencies(points: int, kinds: tuple[str, ...]) -> Tensor:
    return torch.arange(points, dtype=torch.float64, device="cpu") / 2 + kinds.count("value") / 4


@constant
def _wall_matrix(
    kinds: tuple[str, ...], points: int, is_inverse: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    centres = (torch.arange(points, dtype=torch.float64, device="cpu") + 0.5) / points
    angles = 2 * math.pi * _wall_frequencies(points, kinds)[:, None] * centres
    rows = angles.sin() if kinds[0] == "value" else angles.cos()
    rows /= rows.norm(dim=1, keepdim=True)
    return (rows.T if is_inverse else rows).contiguous().to(device, dtype)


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
