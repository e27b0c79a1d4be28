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

from .activations import Activation, activate
from .architecture import Architecture
from .binding import Bound, in_one_call
from .block import run_block, run_mlp
from .fusion import Mlp, Parts, bind_network, mlp_of
from .hooks import is_plain
from .modes import odd_axis_shifts, scaled_grid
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

    def fused(self) -> Mlp | None:
        return mlp_of(self.layers, self.activation, bool(self.dropout and self.training))

    def forward(self, x: Tensor) -> Tensor:
        if mlp := self.fused():
            return run_mlp(x, mlp)
        x = x.movedim(1, -1)
        for remaining, layer in enumerate(self.layers, 1 - len(self.layers)):
            x = activate(self.activation, layer(x)) if remaining else layer(x)
            if self.dropout:
                x = functional.dropout(x, self.dropout, self.training)
        return x.movedim(-1, 1)


def _fused(mlp: nn.Module) -> Mlp | None:
    """That of a :class:`Pointwise`, unless it has been hooked or replaced."""
    return mlp.fused() if is_plain(mlp, Pointwise) else None  # type: ignore[operator]


def fusable_operands(mlp: nn.Module) -> Sequence[Tensor] | None:
    """Those of ``pointwise_mlp``, if it stands for this MLP with its usual GELU."""
    return found.operands if (found := _fused(mlp)) and found.activation == "gelu" else None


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
        self.architecture, self.index = design, index
        self.activate = index < design.n_layers - 1 or design.activate_ends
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
        return run_block(x, self.parts(x, output_shape))

    def parts(self, x: Tensor, output_shape: Sequence[int] | None = None) -> Parts:
        design, grid = self.architecture, x.shape[2:]
        gated, scaling = design.block == "gated", design.resolution_scaling_factor
        inner = self.activate or design.activate_before_last_mlp
        return Parts(
            self.weight_for(x, design.kept_modes, design.lower_odd_modes),
            self.bias,
            odd_axis_shifts(grid) if design.odd_axis_shift else None,
            self._skip(design.fno_skip, "skip"),
            getattr(self, "custom_activation", design.activation),
            (int(inner), int(self.activate and design.block != "plain")),
            self.mlp if design.has_block_mlp else None,
            _fused(self.mlp) if design.has_block_mlp else None,
            self._skip(design.channel_mlp_skip, "gate") if gated else None,
            list(self.norms) if design.norm else (),
            design.stabilizer == "tanh",
            design.preactivation,
            scaled_grid(grid, scaling[self.index] if scaling else None, output_shape),
            design.block == "spectral_mlp",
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
        if design.activate_ends:
            x = activate(self.lifting.activation, x)
        if padded:
            amounts = [0, 0] + [side for sides in reversed(padding) for side in sides]
            x = functional.pad(x.movedim(1, -1), amounts).movedim(-1, 1)
        before = x.shape[2:]
        if output_shapes is None and (y := in_one_call(self._bind_blocks, x)) is not None:
            x = y
        else:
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
        lifting, head = _fused(self.lifting), _fused(self.projection)
        has_ends = lifting and head and not self.architecture.activate_ends
        return self._bind_blocks(x, lifting, head) if has_ends else None

    def _bind_blocks(self, x: Tensor, lifting: Mlp | None = None, head: Mlp | None = None) -> Bound:
        design = self.architecture
        if design.factorization or design.separable:  # the weights might be formed twice
            return None
        if not (self.blocks and all(is_plain(block, Block) for block in self.blocks)):
            return None
        parts = [block.parts(x) for block in self.blocks]  # type: ignore[operator]
        return bind_network(x, lifting, parts, head)
