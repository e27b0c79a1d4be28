"""A compact, JSON-ready description of an FNO, wide enough for the peers' variants."""

import dataclasses
import math
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch

from .. import schema
from ..limits import require_count, require_memory, require_positive
from .activations import ACTIVATIONS, CUSTOM
from .factorization import factor_shapes
from .modes import mode_counts

Skip = Literal["linear", "soft-gating", "identity", None]


def _keyword(default: Any) -> Any:
    """A field that is also a keyword of ``StaggerFNO``, with neuraloperator's name and meaning."""
    return dataclasses.field(default=default, metadata={"keyword": True})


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
        activation: Of the lifting and the blocks. A block's MLP always has GELU.
        max_n_modes: The stored weight's size, if that is more than ``n_modes`` use.
        ranks: Of a factorised weight: its Tucker core's shape, its CP rank, or its inner TT ranks.
        resolution_scaling_factor: Per layer and axis.
        position_bounds: Per axis, the coordinates' range in place of 0 to 1.
        one_sided_padding, lower_odd_modes: As neuraloperator pads, and places an odd number of
            modes, before version 2.0.
        activate_before_last_mlp: As its version 0.3 does.
        activate_ends: The activation also follows the lifting and the last block, as in PDEArena.
    """

    n_modes: tuple[int, ...]
    in_channels: int
    out_channels: int
    hidden_channels: int
    n_layers: int = 4
    lifting: tuple[int, ...] = ()
    projection: tuple[int, ...] = ()
    projection_activation: str = "gelu"
    block: Literal["plain", "plain_twice", "gated", "spectral_mlp"] = "plain"
    block_mlp_channels: int = 1
    positions: Literal["open", "closed", "none"] = "open"
    padding_fraction: tuple[float, ...] = ()
    padding_cells: tuple[int, ...] = ()
    odd_axis_shift: bool = False
    crop_modes: bool = False
    activation: str = "gelu"
    max_n_modes: tuple[int, ...] = ()
    factorization: Literal["tucker", "cp", "tt", None] = None
    ranks: tuple[int, ...] = ()
    resolution_scaling_factor: tuple[tuple[float, ...], ...] = ()
    position_bounds: tuple[tuple[float, ...], ...] = ()
    one_sided_padding: bool = False
    lower_odd_modes: bool = False
    activate_before_last_mlp: bool = False
    norm: Literal["group_norm", "instance_norm", "batch_norm", None] = _keyword(None)
    norm_groups: int = _keyword(1)
    fno_skip: Skip = _keyword("linear")
    channel_mlp_skip: Skip = _keyword("soft-gating")
    channel_mlp_dropout: float = _keyword(0.0)
    stabilizer: Literal["tanh", None] = _keyword(None)
    preactivation: bool = _keyword(False)
    separable: bool = _keyword(False)
    activate_ends: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise schema.unknown(name, getattr(self, name), map(str, choices))
        if not 1 <= self.dims <= 3:
            raise ValueError(f"n_modes needs one entry per grid axis, 1 to 3; got {self.n_modes}")
        for name in ("n_modes", "lifting", "projection", "max_n_modes", "ranks"):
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
        require_count("norm_groups", self.norm_groups)
        if not 0 <= self.channel_mlp_dropout <= 1:
            raise ValueError(f"channel_mlp_dropout is from 0 to 1; got {self.channel_mlp_dropout}")
        if len(self.stored_modes) != self.dims or any(
            kept > most for kept, most in zip(self.kept_modes, self.stored_modes, strict=True)
        ):
            raise ValueError(
                f"n_modes {self.n_modes} need a weight of {self.kept_modes} modes, but it holds "
                f"{self.stored_modes}; build the model with a larger max_n_modes"
            )
        if scaling := self.resolution_scaling_factor:
            if len(scaling) != self.n_layers or {len(layer) for layer in scaling} != {self.dims}:
                raise ValueError("resolution_scaling_factor needs an entry for each layer and axis")
            for factor in sum(map(tuple, scaling), ()):
                require_positive("resolution_scaling_factor", factor)
        if not torch.empty(0).is_meta:  # torch 2.7's get_default_device ignores `with`
            size = 4 * self.weight_count
            require_memory(size, "this model", "use fewer modes, channels or layers")

    def with_modes(self, n_modes: Sequence[int]) -> "Architecture":
        """With other modes in use, of the same stored weight."""
        return dataclasses.replace(
            self, n_modes=mode_counts(n_modes), max_n_modes=self.stored_modes
        )

    @property
    def dims(self) -> int:
        return len(self.n_modes)

    @property
    def has_block_mlp(self) -> bool:
        return self.block in ("gated", "spectral_mlp")

    @property
    def kept_modes(self) -> tuple[int, ...]:
        """How many modes of each axis are in use."""
        return *self.n_modes[:-1], self.n_modes[-1] // 2 + 1

    @property
    def stored_modes(self) -> tuple[int, ...]:
        """The leading axes of a spectral weight."""
        return tuple(self.max_n_modes) or self.kept_modes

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
        shape = (*[self.hidden_channels] * (2 - self.separable), *self.stored_modes)
        kind = self.factorization
        spectral = 2 * sum(
            map(math.prod, factor_shapes(kind, shape, self.ranks) if kind else [shape])
        )
        return self.n_layers * spectral + self.pointwise_weight_count

    def padding(self, grid: tuple[int, ...]) -> list[tuple[int, int]]:
        """Cells added below and above each axis."""
        fractions = self.padding_fraction or (0.0,) * self.dims
        cells = self.padding_cells or (0,) * self.dims
        sides = [round(share * n) if share else 0 for share, n in zip(fractions, grid, strict=True)]
        pairs = zip(sides, cells, strict=True)
        return [(0 if self.one_sided_padding else side, side + extra) for side, extra in pairs]


_CHOICES = {
    name: typing.get_args(hint)
    for name, hint in typing.get_type_hints(Architecture).items()
    if typing.get_origin(hint) is Literal
} | dict.fromkeys(("activation", "projection_activation"), (*ACTIVATIONS, CUSTOM))
