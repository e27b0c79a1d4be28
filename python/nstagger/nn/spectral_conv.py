"""A spectral convolution with neuraloperator's interface."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nstagger_kernels.layout import contiguous, taken_over
from nstagger_kernels.shapes import check_field

from .block import spectral_part
from .conversion.weights import spectral_tensors
from .factorization import Rank, factorization_name, ranks_for
from .fusion import Parts
from .modes import kept_modes, mode_counts, odd_axis_shifts, resampled, scaled_grid
from .spectral_layer import SpectralLayer

# Each of these is accepted at the values given here alone.
_FIXED = {"complex_data": (False,), "fno_block_precision": ("full",)}
_WITHOUT_EFFECT = {"implementation", "decomposition_kwargs", "enforce_hermitian_symmetry"}


@functools.cache
def _shifts_odd_axes(their_layer: type[nn.Module]) -> bool:
    """Their main branch has mended the fault and kept the version number, so it is asked."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.no_grad():
        layer = their_layer(1, 1, (1, 1), bias=False)
        answer = layer(torch.ones(1, 1, 3, 2, dtype=torch.float32))
    return bool(answer.std() > 1e-3 * answer.abs().max())


class SpectralConv(SpectralLayer):
    """For ``neuralop.models.FNO(conv_module=nstagger.nn.SpectralConv)``, or on its own.

    It takes the arguments of neuraloperator's layer, and loads that layer's state.

    Args:
        n_modes: As in neuraloperator. It may be set later, up to ``max_n_modes``.
        odd_axis_shift: Write frequency ``k`` to ``k - 1`` on odd leading axes, a fault of
            neuraloperator 2.0.0. By default as the imported neuraloperator does, or else true.
    """

    resolution_scaling_factor: Sequence[float] | None = None
    fft_norm = "forward"

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        n_modes: int | Sequence[int],
        *,
        max_n_modes: int | Sequence[int] | None = None,
        bias: bool = True,
        odd_axis_shift: bool | None = None,
        separable: bool = False,
        factorization: str | None = None,
        rank: Rank = 0.5,
        fixed_rank_modes: bool | Sequence[int] | None = False,
        resolution_scaling_factor: float | Sequence[float] | None = None,
        init_std: float | str = "auto",
        fft_norm: str = "forward",
        device: torch.device | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        for name, value in options.items():
            if name not in _WITHOUT_EFFECT and value not in _FIXED.get(name, ()):
                raise ValueError(
                    f"nstagger's SpectralConv does not support {name}={value!r}; "
                    "use neuraloperator's own layer for it, and nstagger.accelerate"
                )
        if separable and in_channels != out_channels:
            raise ValueError("a separable layer needs as many channels out as in")
        self.in_channels, self.out_channels, self.fft_norm = in_channels, out_channels, fft_norm
        self.n_modes = n_modes
        stored = [max_n_modes] if isinstance(max_n_modes, int) else max_n_modes
        self.max_n_modes = list(self._n_modes if stored is None else mode_counts(stored))
        if isinstance(resolution_scaling_factor, (int, float)):
            resolution_scaling_factor = [resolution_scaling_factor] * len(self._n_modes)
        self.resolution_scaling_factor = resolution_scaling_factor
        if odd_axis_shift is None:
            theirs = sys.modules.get("neuralop.layers.spectral_convolution")
            odd_axis_shift = theirs is None or _shifts_odd_axes(theirs.SpectralConv)
        self.odd_axis_shift = odd_axis_shift
        auto = 2 / (in_channels + out_channels)
        self._variance = auto if init_std == "auto" else float(init_std) ** 2
        channels = (in_channels,) if separable else (in_channels, out_channels)
        kind, shape = factorization_name(factorization), (*channels, *self.max_n_modes)
        ranks = ranks_for(kind, shape, rank, fixed_rank_modes) if kind else ()
        self._make_weight(self.max_n_modes, channels, kind, ranks)
        self.bias = nn.Parameter(torch.empty(out_channels)) if bias else None
        self.reset_parameters()
        self.to(device)

    def reset_parameters(self) -> None:
        self._reset_weight(self._variance)
        if self.bias is not None:
            nn.init.normal_(self.bias, std=self._variance**0.5)

    @property
    def n_modes(self) -> int | Sequence[int]:
        """Read back with the last entry halved, as in neuraloperator."""
        return self._n_modes

    @n_modes.setter
    def n_modes(self, value: int | Sequence[int]) -> None:
        self._n_modes = kept_modes(value)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, kept_modes={tuple(self._n_modes)}"

    def transform(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        """Resize as :meth:`forward` does. neuraloperator calls this on its skip connections."""
        return resampled(x, scaled_grid(x.shape[2:], self.resolution_scaling_factor, output_shape))

    def forward(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        """``(B, in, *grid)`` to ``(B, out, *grid)``, or to another grid if one is asked for."""
        check_field(x)
        if len(grid := x.shape[2:]) != len(self._n_modes):
            raise ValueError(f"expected {len(self._n_modes)} grid axes, got shape {tuple(x.shape)}")
        resized = scaled_grid(grid, self.resolution_scaling_factor, output_shape)
        if resized and self.fft_norm != "forward":
            raise ValueError(f"a change of grid needs fft_norm='forward', not {self.fft_norm!r}")
        weight = self.weight_for(x, self._n_modes)
        shifts = odd_axis_shifts(grid) if self.odd_axis_shift else None
        parts = Parts(weight, self.bias, shifts, None, "gelu", (0, 0), grid=resized)
        return contiguous(spectral_part(taken_over(x), parts))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        theirs = [key for key in state_dict if key.startswith(f"{prefix}weight.")]
        stored = {key.removeprefix(f"{prefix}weight."): state_dict.pop(key) for key in theirs}
        for key, value in spectral_tensors(stored, len(self._n_modes)).items():
            state_dict[prefix + key] = value
        if f"{prefix}bias" in state_dict:
            state_dict[f"{prefix}bias"] = state_dict[f"{prefix}bias"].flatten()
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)
