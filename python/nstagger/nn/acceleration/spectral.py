"""The recipe for neuraloperator's spectral layer."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import factorization
from ..block import spectral_part
from ..fusion import Mixing, Parts, factorised
from ..modes import acting_weight, as_complex, odd_axis_shifts, planar, scaled_grid
from ..probing import probe
from .proof import Probes, Proven

_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def _grids(kept: Sequence[int]) -> list[list[int]]:
    """An even and an odd one that hold the modes."""
    even = [2 * (n // 2) + 2 for n in (*kept[:-1], 2 * kept[-1])]
    return [even, [n + 1 for n in even]]


def suits(x: Tensor, dims: int, weight: Tensor) -> bool:
    """Whatever else the module's own code may accept, or refuse in its own words."""
    return (
        x.dim() == dims + 2
        and x.is_floating_point()
        and (
            x.dtype == _REAL.get(weight.dtype, weight.dtype)
            or torch.is_autocast_enabled(x.device.type)
        )
        and x.device == weight.device
    )


def holds_every_layer(module: Any) -> bool:
    """As in version 0.3, whose ``forward`` takes a layer's index."""
    return hasattr(module, "output_scaling_factor")


@dataclass(frozen=True)
class CentredLayer(Proven):
    """The versions differ in these two ways."""

    odd_axis_shift: bool
    lower_odd_modes: bool
    label = "spectral layers"
    holdings = frozenset({"weight", "bias"})

    def probes(self, module: Any) -> Probes:
        like = next(module.parameters())
        index = (module.n_layers - 1,) if holds_every_layer(module) else ()
        for grid in _grids(module.max_n_modes):
            yield probe(like, 1, module.in_channels, *grid), *index
        # With fewer modes later, or a small grid, the surplus is dropped and the window may move.
        active = module._n_modes
        try:
            module._n_modes = [min(n, 3 if n > 3 else 1) for n in module.max_n_modes]
            yield (probe(like, 1, module.in_channels, *[6] * len(active)),)
        finally:
            module._n_modes = active

    def parts(self, module: Any, x: Tensor, output_shape: Any, index: int = 0) -> Parts | None:
        if getattr(module, "fno_block_precision", "full") != "full":
            return None
        stored, bias = module.weight, module.bias
        if holds_every_layer(module):
            stored, bias = stored[index], None if bias is None else bias[index]
            scaling = module.output_scaling_factor and module.output_scaling_factor[index]
        else:
            scaling = module.resolution_scaling_factor
        kind, factors = _factors(stored)
        grid = x.shape[2:]
        if not suits(x, len(module.n_modes), factors[0]) or x.shape[1] != module.in_channels:
            return None
        resized = scaled_grid(grid, scaling, output_shape)
        if resized and not self._resizes(module, grid, resized):
            return None
        weight = self._weight(module, x, kind, factors)
        shifts = odd_axis_shifts(grid) if self.odd_axis_shift else None
        bias = None if bias is None else bias.flatten()
        return Parts(weight, bias, shifts, None, "gelu", (0, 0), grid=resized)

    def _resizes(self, module: Any, grid: Sequence[int], resized: Sequence[int]) -> bool:
        """Their main branch takes the input's last column for Nyquist's on any even grid."""
        reaches_last = module.n_modes[-1] > grid[-1] // 2 and resized[-1] != grid[-1]
        is_special = getattr(module, "enforce_hermitian_symmetry", False) and reaches_last
        return module.fft_norm == "forward" and not is_special

    def _weight(self, module: Any, x: Tensor, kind: str | None, factors: Any) -> Tensor | Mixing:
        modes, grid = list(module.n_modes), x.shape[2:]
        if kind and (mixing := factorised(kind, factors, modes, x, self.lower_odd_modes)):
            return mixing
        stored = factorization.multiply_out(kind, factors) if kind else factors[0]
        weight = planar(stored, stored.dim() - len(modes))
        return acting_weight(weight, modes, grid, self.lower_odd_modes)

    def compute(self, module: Any, x: Tensor, *arguments: Any, **named: Any) -> Tensor | None:  # type: ignore[override]
        names = ["indices", "output_shape"][not holds_every_layer(module) :]
        given = dict(zip(names, arguments, strict=False), **named)
        if len(given) != len(arguments) + len(named) or not given.keys() <= set(names):
            return None
        parts = self.parts(module, x, given.get("output_shape"), given.get("indices", 0))
        return None if parts is None else spectral_part(x, parts)


def _factors(weight: Any) -> tuple[str | None, list[Tensor]]:
    """The kind of a TensorLy weight, and its complex factors in the order of factorization.py."""
    if isinstance(weight, Tensor):
        return None, [as_complex(weight)]
    name = type(weight).__name__.removeprefix("Complex").removesuffix("Tensor").lower()
    if name == "dense":
        return None, [as_complex(weight.tensor)]
    first = {"tucker": ["core"], "cp": ["weights"], "tt": []}[name]
    return name, [as_complex(t) for t in (*[getattr(weight, n) for n in first], *weight.factors)]


def recipes(module: nn.Module) -> list[Proven]:
    """Those that the module has the attributes for."""
    if not all(hasattr(module, name) for name in ("weight", "n_modes", "max_n_modes", "fft_norm")):
        return []
    return [CentredLayer(*way) for way in itertools.product((True, False), (False, True))]
