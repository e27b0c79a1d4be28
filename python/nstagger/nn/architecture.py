"""A compact, JSON-ready description of an FNO, wide enough for the peers' variants."""

import math
from dataclasses import dataclass
from typing import Literal

from ..limits import require_count, require_memory, require_positive


@dataclass(frozen=True)
class Architecture:
    """
    Attributes:
        n_modes: As in neuraloperator: ``m`` keeps frequencies ``-(m // 2)`` to ``(m - 1) // 2`` on
            a leading axis, and 0 to ``m // 2`` on the last.
        lifting: Hidden widths of the lifting; empty for one linear layer.
        projection: Hidden widths of the head.
        block: ``plain`` is ``GELU(spectral + skip)``. ``plain_twice`` applies the GELU twice, as
            neuraloperator does without its channel MLP. ``gated`` follows the plain block with an
            MLP and a gated copy of its input. ``spectral_mlp`` is ``GELU(MLP(spectral) + skip)``.
        positions: Coordinate channels after the data: ``i / N`` (open) or ``i / (N - 1)`` (closed).
        padding_fraction: Zeros on both sides of each axis, as a share of its length.
        padding_cells: Zeros on the high side of each axis.
        odd_axis_shift: Write frequency ``k`` to ``k - 1`` on odd leading axes, as
            neuraloperator 2.0.0 does.
        crop_modes: Drop the modes that a grid cannot hold, where otherwise it is refused.
    """

    n_modes: tuple[int, ...]
    in_channels: int
    out_channels: int
    hidden_channels: int
    n_layers: int = 4
    lifting: tuple[int, ...] = ()
    projection: tuple[int, ...] = ()
    projection_activation: Literal["gelu", "silu", "relu", "tanh"] = "gelu"
    block: Literal["plain", "plain_twice", "gated", "spectral_mlp"] = "plain"
    block_mlp_channels: int = 1
    positions: Literal["open", "closed", "none"] = "open"
    padding_fraction: tuple[float, ...] = ()
    padding_cells: tuple[int, ...] = ()
    odd_axis_shift: bool = False
    crop_modes: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.dims <= 3:
            raise ValueError(f"n_modes needs one entry per grid axis, 1 to 3; got {self.n_modes}")
        for name in ("n_modes", "lifting", "projection"):
            for value in getattr(self, name):
                require_count(f"each of {name}", value)
        for name in ("in_channels", "out_channels", "hidden_channels", "block_mlp_channels"):
            require_count(name, getattr(self, name))
        require_count("n_layers", self.n_layers, most=1000)
        for padding in (self.padding_fraction, self.padding_cells):
            if len(padding) not in (0, self.dims):
                raise ValueError(f"padding needs one entry for each of {self.dims} axes: {padding}")
            for value in padding:
                require_positive("padding", value, or_zero=True)
        require_memory(4 * self.weight_count, "this model", "use fewer modes, channels or layers")

    @property
    def dims(self) -> int:
        return len(self.n_modes)

    @property
    def has_block_mlp(self) -> bool:
        return self.block in ("gated", "spectral_mlp")

    @property
    def kept_modes(self) -> tuple[int, ...]:
        """The leading axes of a spectral weight."""
        return *self.n_modes[:-1], self.n_modes[-1] // 2 + 1

    @property
    def lifting_widths(self) -> tuple[int, ...]:
        coordinates = 0 if self.positions == "none" else self.dims
        return self.in_channels + coordinates, *self.lifting, self.hidden_channels

    @property
    def projection_widths(self) -> tuple[int, ...]:
        return self.hidden_channels, *self.projection, self.out_channels

    @property
    def pointwise_weight_count(self) -> int:
        """Entries of all matrices that are applied at each point."""
        width = self.hidden_channels
        block = width * (width + (2 * self.block_mlp_channels if self.has_block_mlp else 0))
        ends = sum(
            widths[i] * widths[i + 1]
            for widths in (self.lifting_widths, self.projection_widths)
            for i in range(len(widths) - 1)
        )
        return self.n_layers * block + ends

    @property
    def weight_count(self) -> int:
        spectral = 2 * math.prod(self.kept_modes) * self.hidden_channels**2
        return self.n_layers * spectral + self.pointwise_weight_count

    def padding(self, grid: tuple[int, ...]) -> list[tuple[int, int]]:
        """Cells added below and above each axis."""
        fractions = self.padding_fraction or (0.0,) * self.dims
        cells = self.padding_cells or (0,) * self.dims
        sides = [round(share * n) if share else 0 for share, n in zip(fractions, grid, strict=True)]
        return [(side, side + extra) for side, extra in zip(sides, cells, strict=True)]
