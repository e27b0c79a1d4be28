"""The Fourier neural operator (Li et al., 2021) on the fused ops."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import nstagger_kernels as nk
from nstagger_kernels.shapes import mode_capacity

from .architecture import Architecture


def spectral_weight(modes: Sequence[int], inputs: int, outputs: int) -> nn.Parameter:
    """Complex normal entries of variance ``2 / (in + out)``, as in neuraloperator."""
    weight = torch.empty(*modes, 2, inputs, outputs)
    return nn.Parameter(weight.normal_(std=(inputs + outputs) ** -0.5))


def crop_modes(weight: Tensor, capacity: Sequence[int]) -> Tensor:
    """Keep at most ``capacity`` modes per axis, dropping the surplus as neuraloperator does."""
    for axis, most in enumerate(capacity):
        if (surplus := weight.shape[axis] - most) > 0:
            weight = weight.narrow(axis, 0 if axis == len(capacity) - 1 else surplus // 2, most)
    return weight


def odd_axis_shifts(grid: Sequence[int]) -> list[int]:
    return [-1 if n % 2 and n > 1 else 0 for n in grid[:-1]] + [0]


class Pointwise(nn.Module):
    """Linear layers at each grid point, with an activation between them."""

    def __init__(self, widths: Sequence[int], activation: str = "gelu") -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(widths))
        self.activation = activation

    def operands(self) -> list[Any]:
        first, second = self.layers
        return [first.weight, first.bias, second.weight, second.bias]

    def forward(self, x: Tensor) -> Tensor:
        if len(self.layers) == 2 and self.activation == "gelu":
            return nk.pointwise_mlp(x, *self.operands())
        x = x.movedim(1, -1)
        for index, layer in enumerate(self.layers):
            x = layer(getattr(functional, self.activation)(x) if index else x)
        return x.movedim(-1, 1)


class Block(nn.Module):
    def __init__(self, architecture: Architecture, activate: bool) -> None:
        super().__init__()
        width = architecture.hidden_channels
        self.architecture, self.activate = architecture, activate
        self.weight = spectral_weight(architecture.kept_modes, width, width)
        self.skip = nn.Parameter(torch.empty(width, width).uniform_(-(width**-0.5), width**-0.5))
        self.bias = nn.Parameter(torch.empty(width).normal_(std=width**-0.5))
        if architecture.has_block_mlp:
            self.mlp = Pointwise((width, architecture.block_mlp_channels, width))
        if architecture.block == "gated":
            self.gate = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        design, grid = self.architecture, x.shape[2:]
        weight = crop_modes(self.weight, mode_capacity(grid)) if design.crop_modes else self.weight
        shifts = odd_axis_shifts(grid) if design.odd_axis_shift else None
        if design.block == "spectral_mlp":
            skipped = functional.linear(x.movedim(1, -1), self.skip, self.bias).movedim(-1, 1)
            y = self.mlp(nk.spectral_conv(x, weight, shifts=shifts)) + skipped
            return functional.gelu(y) if self.activate else y
        activations = (2 if design.block == "plain_twice" else 1) if self.activate else 0
        y = nk.fno_block(x, weight, self.skip, self.bias, activations=activations, shifts=shifts)
        if not design.has_block_mlp:
            return y
        return nk.pointwise_mlp(
            y, *self.mlp.operands(), residual=x, gate=self.gate, activate=self.activate
        )


class FNO(nn.Module):
    """Lifting, blocks and head. The caller appends the position channels."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        depth = architecture.n_layers
        self.lifting = Pointwise(architecture.lifting_widths)
        self.blocks = nn.ModuleList(
            Block(architecture, index < depth - 1) for index in range(depth)
        )
        self.projection = Pointwise(
            architecture.projection_widths, architecture.projection_activation
        )

    def forward(self, x: Tensor) -> Tensor:
        grid = tuple(x.shape[2:])
        design = self.architecture
        padding = design.padding(grid) if design.padding_fraction or design.padding_cells else []
        padded = any(high for _, high in padding)
        x = self.lifting(x)
        if padded:
            amounts = [0, 0] + [side for sides in reversed(padding) for side in sides]
            x = functional.pad(x.movedim(1, -1), amounts).movedim(-1, 1)
        for block in self.blocks:
            x = block(x)
        if padded:
            for axis, (low, _) in enumerate(padding):
                x = x.narrow(axis + 2, low, grid[axis])
        return self.projection(x)
