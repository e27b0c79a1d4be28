"""A spectral convolution with neuraloperator's interface."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import nstagger_kernels as nk
from nstagger_kernels.shapes import check_field, mode_capacity

from .conversion.weights import planar
from .fno import crop_modes, odd_axis_shifts, spectral_weight

# Each of these is accepted at the values given here alone.
_FIXED = {
    "complex_data": (False,),
    "separable": (False,),
    "factorization": (None, "dense", "Dense"),
    "fno_block_precision": ("full",),
    "resolution_scaling_factor": (None, 1),
}
# These only matter to factorised weights, or cancel at equal input and output size.
_WITHOUT_EFFECT = {
    "rank",
    "fixed_rank_modes",
    "implementation",
    "decomposition_kwargs",
    "fft_norm",
    "enforce_hermitian_symmetry",
}


class SpectralConv(nn.Module):
    """For ``neuralop.models.FNO(conv_module=nstagger.nn.SpectralConv)``, or on its own.

    It also loads the state of neuraloperator's own dense layer.

    Args:
        n_modes: As in neuraloperator. It may be set later, up to ``max_n_modes``.
        odd_axis_shift: Write frequency ``k`` to ``k - 1`` on odd leading axes. That is a fault of
            neuraloperator 2.0.0, kept by default so that its numbers stay the same.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        n_modes: int | Sequence[int],
        *,
        max_n_modes: int | Sequence[int] | None = None,
        bias: bool = True,
        odd_axis_shift: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        for name, value in options.items():
            if name not in _WITHOUT_EFFECT and value not in _FIXED.get(name, ()):
                raise ValueError(
                    f"nstagger's SpectralConv does not support {name}={value!r}; "
                    "use neuraloperator's own layer for it"
                )
        self.n_modes = n_modes
        self.odd_axis_shift = odd_axis_shift
        self.max_n_modes = self._n_modes if max_n_modes is None else _listed(max_n_modes)
        self.weight = spectral_weight(self.max_n_modes, in_channels, out_channels)
        spread = (2 / (in_channels + out_channels)) ** 0.5
        self.bias = nn.Parameter(spread * torch.randn(out_channels)) if bias else None

    @property
    def n_modes(self) -> int | Sequence[int]:
        """Read back with the last entry halved, as in neuraloperator."""
        return self._n_modes

    @n_modes.setter
    def n_modes(self, value: int | Sequence[int]) -> None:
        self._n_modes = mode_capacity(_listed(value))

    def transform(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        """neuraloperator calls this on its skip connections."""
        if output_shape is not None and tuple(output_shape) != x.shape[2:]:
            raise ValueError("output_shape is not supported; resample the input to that grid")
        return x

    def forward(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        check_field(x)
        grid = self.transform(x, output_shape).shape[2:]
        if len(grid) != len(self._n_modes):
            raise ValueError(f"expected {len(self._n_modes)} grid axes, got shape {tuple(x.shape)}")
        active = [min(pair) for pair in zip(self._n_modes, mode_capacity(grid), strict=True)]
        shifts = odd_axis_shifts(grid) if self.odd_axis_shift else None
        weight = crop_modes(self.weight, active)
        return nk.fno_block(x, weight, None, self.bias, activations=0, shifts=shifts).contiguous()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        if f"{prefix}weight.tensor" in state_dict:
            state_dict[f"{prefix}weight"] = planar(state_dict.pop(f"{prefix}weight.tensor"))
        if f"{prefix}bias" in state_dict:
            state_dict[f"{prefix}bias"] = state_dict[f"{prefix}bias"].flatten()
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)


def _listed(value: int | Sequence[int]) -> list[int]:
    return [value] if isinstance(value, int) else list(value)
