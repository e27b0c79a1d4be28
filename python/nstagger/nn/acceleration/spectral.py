"""Recipes for spectral layers: neuraloperator's, and those with a weight per corner."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import nstagger_kernels as nk
from nstagger_kernels.shapes import mode_capacity

from ..block import Parts, spectral_part
from ..modes import (
    acting_weight,
    as_complex,
    joined_corners,
    odd_axis_shifts,
    planar,
    scaled_grid,
)
from ..probing import probe
from ..spectral_layer import SpectralLayer
from .layout import handed_on
from .replacement import Probes, Recipe


def _grids(kept: Sequence[int]) -> list[list[int]]:
    """An even and an odd one that hold the modes."""
    even = [2 * (n // 2) + 2 for n in (*kept[:-1], 2 * kept[-1])]
    return [even, [n + 1 for n in even]]


def suits(x: Any, dims: int, weight: Tensor) -> bool:
    """Whatever else the module's own code may accept, or refuse in its own words."""
    return (
        isinstance(x, Tensor)
        and x.dim() == dims + 2
        and x.is_floating_point()
        and (x.dtype == weight.dtype.to_real() or torch.is_autocast_enabled(x.device.type))
        and x.device == weight.device
    )


@dataclass(frozen=True)
class CentredLayer(Recipe):
    """neuraloperator's, from 1.0 on. Its versions differ in these two ways."""

    odd_axis_shift: bool
    lower_odd_modes: bool
    label = "spectral layers"

    def probes(self, module: Any) -> Probes:
        like = next(module.parameters())
        for grid in _grids(module.max_n_modes):
            yield (probe(like, 1, module.in_channels, *grid),)
        # With fewer modes later, or a small grid, the surplus is dropped and the window may move.
        active = module._n_modes
        try:
            module._n_modes = [min(n, 3 if n > 3 else 1) for n in module.max_n_modes]
            yield (probe(like, 1, module.in_channels, *[6] * len(active)),)
        finally:
            module._n_modes = active

    def parts(self, module: Any, x: Tensor, output_shape: Sequence[int] | None) -> Parts | None:
        if getattr(module, "fno_block_precision", "full") != "full":
            return None
        stored = module.weight if isinstance(module.weight, Tensor) else module.weight.to_tensor()
        stored, dims = as_complex(stored), len(module.n_modes)
        if not suits(x, dims, stored) or x.shape[1] != len(stored):
            return None
        grid = x.shape[2:]
        resized = scaled_grid(grid, module.resolution_scaling_factor, output_shape)
        if resized and module.fft_norm != "forward":
            return None
        weight = planar(stored, stored.dim() - dims)
        weight = acting_weight(weight, module.n_modes, grid, self.lower_odd_modes)
        bias = None if module.bias is None else module.bias.flatten()
        shifts = odd_axis_shifts(grid) if self.odd_axis_shift else None
        return Parts(weight, bias, shifts, None, "gelu", (0, 0), grid=resized)

    def run(self, module: Any, x: Any = None, output_shape: Any = None, **others: Any) -> Any:  # type: ignore[override]
        parts = None if others else self.parts(module, x, output_shape)
        return NotImplemented if parts is None else handed_on(spectral_part(x, parts))


@dataclass(frozen=True)
class CornerLayer(Recipe):
    """The original scripts' and their copies': ``weights1``, ``weights2`` and so on.

    Attributes:
        order: Their numbers, with the first axis's sign alternating fastest.
    """

    order: tuple[int, ...]
    label = "spectral layers"

    def probes(self, module: Any) -> Probes:
        weight = joined_corners([getattr(module, f"weights{n}") for n in self.order])
        for grid in _grids(weight.shape[2:]):
            yield (probe(weight, 1, len(weight), *grid),)

    def run(self, module: Any, x: Any = None, *rest: Any, **others: Any) -> Any:  # type: ignore[override]
        corners = [as_complex(getattr(module, f"weights{n}")) for n in self.order]
        inputs, _, *modes = corners[0].shape
        if rest or others or not suits(x, len(modes), corners[0]) or x.shape[1] != inputs:
            return NotImplemented
        declared = [getattr(module, f"modes{axis}", m) for axis, m in enumerate(modes, 1)]
        needed = [*(2 * m for m in modes[:-1]), modes[-1]]
        # Where corners overlap, some copies add them and some overwrite.
        overlap = any(m > n for m, n in zip(needed, mode_capacity(x.shape[2:]), strict=True))
        if overlap or declared != modes:
            return NotImplemented
        return handed_on(nk.spectral_conv(x, planar(joined_corners(corners))))


def recipes(module: nn.Module) -> list[Recipe]:
    """Those that the module has the attributes for."""
    if isinstance(module, SpectralLayer):
        return []
    if all(hasattr(module, name) for name in ("weight", "n_modes", "max_n_modes", "transform")):
        return [CentredLayer(*way) for way in itertools.product((True, False), (False, True))]
    if type(module).forward is nn.Module.forward:
        return []
    count = sum(isinstance(getattr(module, f"weights{n}", None), Tensor) for n in range(1, 9))
    orders: dict[int, list[tuple[int, ...]]] = {
        1: [(1,)],
        2: [(1, 2)],
        4: [(1, 2, 3, 4), (1, 3, 2, 4)],
    }
    return [CornerLayer(order) for order in orders.get(count, ())]
