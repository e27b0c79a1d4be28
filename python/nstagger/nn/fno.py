"""The Fourier neural operator (Li et al., 2021) on the fused ops."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import nstagger_kernels as nk
from nstagger_kernels.layout import with_contiguous_gradient

from .activations import Activation, activate, is_gelu
from .architecture import Architecture
from .binding import Bound, in_one_call
from .block import Parts, bind_network, normalised, run_block
from .hooks import is_plain
from .modes import acting_weight, odd_axis_shifts, scaled_grid
from .spectral_layer import SpectralLayer


class Pointwise(nn.Module):
    """Linear layers at each grid point, with an activation between them and dropout after each."""

    dropout = 0.0

    def __init__(
        self, widths: Sequence[int], activation: Activation | str = "gelu", dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(widths))
        self.activation, self.dropout = activation, dropout

    def operands(self) -> list[Any] | None:
        """For ``pointwise_mlp``; None where that op would not do what the layers do."""
        if len(self.layers) != 2 or not is_gelu(self.activation):
            return None
        first, second = self.layers
        if (self.dropout and self.training) or not all(is_plain(x, nn.Linear) for x in self.layers):
            return None
        operands = [first.weight, first.bias, second.weight, second.bias]
        return None if any(operand is None for operand in operands) else operands

    def forward(self, x: Tensor) -> Tensor:
        if operands := self.operands():
            return nk.pointwise_mlp(x, *operands)
        x = x.movedim(1, -1)
        for remaining, layer in enumerate(self.layers, 1 - len(self.layers)):
            x = activate(self.activation, layer(x)) if remaining else layer(x)
            if self.dropout:
                x = functional.dropout(x, self.dropout, self.training)
        return x.movedim(-1, 1)


def fusable_operands(mlp: nn.Module) -> list[Any] | None:
    """The operands of a :class:`Pointwise`, unless it has been hooked or replaced."""
    return mlp.operands() if is_plain(mlp, Pointwise) else None  # type: ignore[operator]


def gated_mlp(mlp: nn.Module, x: Tensor, residual: Tensor, gate: Tensor) -> Tensor:
    """``mlp(x) + gate * residual``, in one op if it can be."""
    if operands := fusable_operands(mlp):
        return nk.pointwise_mlp(x, *operands, residual=residual, gate=gate)
    return torch.addcmul(mlp(x), gate.view(-1, *[1] * (x.dim() - 2)), residual)


def _norm(design: Architecture) -> nn.Module:
    width, axis = design.hidden_channels, design.dims - 1
    if design.norm == "group_norm":
        return nn.GroupNorm(design.norm_groups, width)
    if design.norm == "batch_norm":
        return (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)[axis](width)
    return (nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)[axis](width)


class Block(SpectralLayer):
    """One layer of an :class:`Architecture`. ``skip`` and ``gate`` are its two skips' weights."""

    index = 0

    def __init__(self, design: Architecture, index: int, custom: Activation | None) -> None:
        super().__init__()
        width = design.hidden_channels
        self.architecture, self.index, self.activate = design, index, index < design.n_layers - 1
        if custom is not None:
            self.custom_activation = custom
        channels = (width,) if design.separable else (width, width)
        self._make_weight(design.stored_modes, channels, design.factorization, design.ranks)
        shapes = {"linear": (width, width), "soft-gating": (width,)}
        if design.fno_skip in shapes:
            self.skip = nn.Parameter(torch.empty(shapes[design.fno_skip]))
        self.bias = nn.Parameter(torch.empty(width))
        if design.block == "gated" and design.channel_mlp_skip in shapes:
            self.gate = nn.Parameter(torch.empty(shapes[design.channel_mlp_skip]))
        self.reset_parameters()
        if design.has_block_mlp:
            widths = width, design.block_mlp_channels, width
            self.mlp = Pointwise(widths, dropout=design.channel_mlp_dropout)
        if design.norm:
            self.norms = nn.ModuleList(_norm(design) for _ in range(2))

    def reset_parameters(self) -> None:
        width = self.architecture.hidden_channels
        self._reset_weight(1 / width)
        for name in ("skip", "gate"):
            if (weight := getattr(self, name, None)) is not None and weight.dim() == 2:
                nn.init.uniform_(weight, -(width**-0.5), width**-0.5)
            elif weight is not None:
                nn.init.ones_(weight)
        nn.init.normal_(self.bias, std=width**-0.5)

    @property
    def n_modes(self) -> Sequence[int]:
        """Read back with the last entry halved, as in neuraloperator."""
        return list(self.architecture.kept_modes)

    @n_modes.setter
    def n_modes(self, value: Sequence[int]) -> None:
        self.architecture = self.architecture.with_modes(value)

    @property
    def max_n_modes(self) -> Sequence[int]:
        return list(self.architecture.stored_modes)

    def extra_repr(self) -> str:
        design = self.architecture
        return f"n_modes={design.n_modes}, channels={design.hidden_channels}"

    def forward(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Tensor:
        parts = self.parts(x.shape[2:], output_shape)
        if self.architecture.block != "spectral_mlp":
            return run_block(x, parts)
        first_norm, second_norm = parts.norms or (None, None)
        y = nk.spectral_conv(normalised(first_norm, x), parts.weight, shifts=parts.shifts)
        skipped = functional.linear(x.movedim(1, -1), self.skip, self.bias).movedim(-1, 1)
        y = self.mlp(normalised(second_norm, y)) + skipped
        return activate(parts.activation, y) if self.activate else y

    def parts(self, grid: Sequence[int], output_shape: Sequence[int] | None = None) -> Parts:
        design = self.architecture
        gated, scaling = design.block == "gated", design.resolution_scaling_factor
        inner = self.activate or design.activate_before_last_mlp
        return Parts(
            acting_weight(self.whole_weight(), design.kept_modes, grid, design.lower_odd_modes),
            self.bias,
            odd_axis_shifts(grid) if design.odd_axis_shift else None,
            self._skip(design.fno_skip, "skip"),
            getattr(self, "custom_activation", design.activation),
            (int(inner), int(self.activate and design.block != "plain")),
            self.mlp if gated else None,
            fusable_operands(self.mlp) if gated else None,
            self._skip(design.channel_mlp_skip, "gate") if gated else None,
            list(self.norms) if design.norm else (),
            design.stabilizer == "tanh",
            design.preactivation,
            scaled_grid(grid, scaling[self.index] if scaling else None, output_shape),
        )

    def _skip(self, kind: str | None, name: str) -> Tensor | None:
        if kind == "identity":
            return torch.ones_like(self.bias)
        return None if kind is None else getattr(self, name)


class Blocks(nn.ModuleList):
    """Answers to the names by which neuraloperator's tools reach ``fno_blocks``."""

    @property
    def convs(self) -> "Blocks":
        return self

    @property
    def n_modes(self) -> Sequence[int]:
        return self[0].architecture.n_modes  # type: ignore[union-attr, return-value]

    @n_modes.setter
    def n_modes(self, value: Sequence[int]) -> None:
        for block in self:
            block.n_modes = value  # type: ignore[assignment]

    def forward(self, x: Tensor, index: int = 0, output_shape: Any = None) -> Tensor:
        return self[index](x, output_shape)


class FNO(nn.Module):
    """Lifting, blocks and head. The caller appends the position channels.

    Args:
        custom: The activation, where the architecture calls it ``custom``.
    """

    def __init__(self, design: Architecture, custom: Activation | None = None) -> None:
        super().__init__()
        if (design.activation == "custom") != (custom is not None):
            raise ValueError("give non_linearity if, and only if, the activation is 'custom'")
        self.architecture = design
        self.lifting = Pointwise(design.lifting_widths, custom or design.activation)
        self.blocks = Blocks(Block(design, index, custom) for index in range(design.n_layers))
        self.projection = Pointwise(
            design.projection_widths, custom or design.projection_activation
        )

    @property
    def head(self) -> nn.Module:
        return self.projection.layers[-1]

    def redesign(self, **changes: Any) -> None:
        """Change fields of the architecture that no parameter's shape depends on."""
        for module in (self, *self.blocks):
            module.architecture = dataclasses.replace(module.architecture, **changes)  # type: ignore[type-var, assignment]

    def forward(self, x: Tensor, output_shapes: Sequence[Any] | None = None) -> Tensor:
        design, grid, x = self.architecture, tuple(x.shape[2:]), with_contiguous_gradient(x)
        padding = design.padding(grid) if design.padding_fraction or design.padding_cells else []
        padded = any(high for _, high in padding)
        if not padded and output_shapes is None and (y := in_one_call(self._bind, x)) is not None:
            return y
        x = self.lifting(x)
        if padded:
            amounts = [0, 0] + [side for sides in reversed(padding) for side in sides]
            x = functional.pad(x.movedim(1, -1), amounts).movedim(-1, 1)
        before = x.shape[2:]
        for index, block in enumerate(self.blocks):
            x = block(x) if output_shapes is None else block(x, output_shapes[index])
        for axis, sides in enumerate(padding if padded else ()):
            scale = x.shape[axis + 2] / before[axis]
            if design.resolution_scaling_factor and output_shapes is None:
                scale = math.prod(layer[axis] for layer in design.resolution_scaling_factor)
            low, high = sides if scale == 1 else (round(scale * side) for side in sides)
            x = x.narrow(axis + 2, low, x.shape[axis + 2] - low - high)
        return self.projection(x)

    def _bind(self, x: Tensor) -> Bound:
        design = self.architecture
        if design.block == "spectral_mlp" or design.factorization or design.separable:
            return None
        lifting, head = fusable_operands(self.lifting), fusable_operands(self.projection)
        if not (lifting and head and self.blocks and all(is_plain(b, Block) for b in self.blocks)):
            return None
        parts = [block.parts(x.shape[2:]) for block in self.blocks]  # type: ignore[operator]
        return bind_network(x, lifting, parts, head)
