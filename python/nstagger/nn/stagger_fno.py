"""``StaggerFNO``: the drop-in FNO."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nstagger_kernels.shapes import (
    check_factors,
    check_field,
    coarse_grid,
    format_shape,
    mode_capacity,
)

from ..limits import require_count
from .architecture import Architecture
from .fno import FNO
from .stagger import Stagger


class StaggerFNO(Stagger):
    """An FNO on each interleaved sub-grid. With the default factors it is a plain FNO.

    The first five arguments, ``use_channel_mlp``, ``domain_padding`` and ``positional_embedding``
    mean what they mean in ``neuralop.models.FNO``. Modes and padding apply to each sub-grid.
    The others are those of :class:`Stagger`.
    """

    architecture: Architecture

    def __init__(
        self,
        n_modes: Sequence[int],
        in_channels: int,
        out_channels: int,
        hidden_channels: int,
        n_layers: int = 4,
        *,
        spatial_factors: Sequence[int] | None = None,
        temporal_factor: int = 1,
        shared_weights: bool = True,
        use_channel_mlp: bool = True,
        domain_padding: float | Sequence[float] | None = None,
        positional_embedding: str | None = "grid",
    ) -> None:
        if not isinstance(n_modes, Sequence):
            raise ValueError(
                f"n_modes needs one entry per grid axis, such as (16, 16): {n_modes!r}"
            )
        if positional_embedding not in ("grid", None):
            raise ValueError(
                f"positional_embedding is 'grid' or None; got {positional_embedding!r}"
            )
        require_count("hidden_channels", hidden_channels)
        if isinstance(domain_padding, (int, float)):
            domain_padding = [domain_padding] * len(n_modes)
        architecture = Architecture(
            tuple(n_modes),
            in_channels,
            out_channels,
            hidden_channels,
            n_layers,
            lifting=(2 * hidden_channels,),
            projection=(2 * hidden_channels,),
            block="gated" if use_channel_mlp else "plain_twice",
            block_mlp_channels=max(1, round(hidden_channels / 2)),
            positions="open" if positional_embedding else "none",
            padding_fraction=tuple(domain_padding or ()),
        )
        self._build(architecture, spatial_factors, temporal_factor, shared_weights)

    @classmethod
    def from_architecture(
        cls,
        architecture: Architecture,
        spatial_factors: Sequence[int] | None = None,
        temporal_factor: int = 1,
        *,
        shared_weights: bool = True,
    ) -> "StaggerFNO":
        """A freshly initialised model, such as one to load a converted model's weights into."""
        model = cls.__new__(cls)
        model._build(architecture, spatial_factors, temporal_factor, shared_weights)
        return model

    def _build(
        self,
        architecture: Architecture,
        spatial_factors: Sequence[int] | None,
        temporal_factor: int,
        shared_weights: bool,
    ) -> None:
        factors = check_factors(
            (1,) * architecture.dims if spatial_factors is None else spatial_factors
        )
        if len(factors) != architecture.dims:
            raise ValueError(
                f"n_modes {architecture.n_modes} and spatial_factors {factors} need the same "
                "number of entries, one per grid axis"
            )
        super().__init__(FNO(architecture), factors, temporal_factor, shared_weights=shared_weights)
        self.architecture, self.positions = architecture, architecture.positions

    def forward(self, x: Tensor, **rest_of_sample: Any) -> Tensor:
        """``(B, in, *grid)`` to ``(B, out, *grid)``, at any resolution that holds the modes.

        neuraloperator's ``Trainer`` passes a whole sample, ``y`` included; the rest is ignored.
        """
        if rest_of_sample.get("output_shape") is not None:
            raise ValueError("output_shape is not supported; resample the input to that grid")
        check_field(x)
        self.check_grid(x.shape[2:])
        if x.shape[1] != self.architecture.in_channels:
            raise ValueError(
                f"the model takes {self.architecture.in_channels} input channel(s) but got shape "
                f"{tuple(x.shape)}; tensors are (batch, channel, *grid)"
            )
        if not x.is_floating_point():
            raise TypeError(f"expected a real floating-point tensor, got {x.dtype}; use .float()")
        return super().forward(x)

    def check_grid(self, grid: Sequence[int]) -> None:
        """Raise unless the factors divide the grid and each sub-grid holds the modes."""
        design, factors = self.architecture, self.spatial_factors
        coarse = tuple(coarse_grid(grid, factors))
        if design.crop_modes and self.subgrid_count == 1:
            return
        padded = [n + sum(sides) for n, sides in zip(coarse, design.padding(coarse), strict=True)]
        if any(m > most for m, most in zip(design.kept_modes, mode_capacity(padded), strict=True)):
            raise ValueError(
                f"n_modes {design.n_modes} do not fit the {format_shape(coarse)} sub-grid that "
                f"spatial_factors {factors} leave of grid {format_shape(grid)}; use n_modes up to "
                f"{tuple(padded)}, smaller factors or a finer grid"
            )
