"""LordNet (Shi et al., 2022): a dense spatial map per channel, factorised over the axes."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from nstagger_kernels.shapes import format_shape

from ..limits import require_count
from .fno import Pointwise, gated_mlp
from .grid_network import GridNetwork, require_sizes


def _blurs(channels: int, n: int) -> Tensor:
    """``(channels, n, n)``: Gaussians from a third of a cell to a quarter of the axis wide."""
    widths = torch.linspace(0, 1, channels)[:, None, None]
    distance = torch.arange(n)[:, None] - torch.arange(n)
    blurs = (-0.5 * (distance / (0.75 * n) ** widths * 3).square()).clamp(min=-30).exp()
    return blurs / blurs.sum(1, keepdim=True)


class _Module(nn.Module):
    def __init__(self, grid: Sequence[int], width: int) -> None:
        super().__init__()
        self.embedding = Pointwise((width, 4 * width, width))
        # Stored n times too large, so that an optimiser's step suits a row of n entries.
        self.factors = nn.ParameterList(_blurs(width, n) * n for n in grid)
        self.mixing = Pointwise((width, 2 * width, width))
        self.gate = nn.Parameter(torch.ones(width))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.gate.fill_(1)
        for factor in self.factors:
            factor.copy_(_blurs(*factor.shape[:2]) * factor.shape[1])

    def forward(self, x: Tensor) -> Tensor:
        y = self.embedding(x).movedim(0, -1)
        # Each product takes the first grid axis and leaves it last, behind the batch.
        for factor in self.factors:
            channels, n, _ = factor.shape
            y = torch.bmm(y.reshape(channels, n, -1).mT, factor / n)
        y = y.view(x.shape[1], x.shape[0], *x.shape[2:]).transpose(0, 1)
        return gated_mlp(self.mixing, y, x, self.gate)


class LordNet(GridNetwork):
    """Each module is ``x + MLP(spatial(MLP(x)))``. The defaults are the paper's sizes.

    Args:
        grid: The 2 or 3 sizes of the only grid that it runs on: under ``Stagger``, a sub-grid's.
        n_layers: The number of modules.
    """

    def __init__(
        self,
        grid: Sequence[int],
        in_channels: int,
        out_channels: int,
        hidden_channels: int = 64,
        n_layers: int = 2,
    ) -> None:
        if not isinstance(grid, Sequence):
            raise ValueError(f"grid needs one size per axis, such as (100, 100); got {grid!r}")
        for n in grid:
            require_count("each side of the grid", n)
        width = hidden_channels
        require_sizes(in_channels, out_channels, width, n_layers, most_layers=1000)
        super().__init__(
            len(grid),
            n_layers * width * (12 * width + sum(n * n for n in grid)),
            grid=tuple(grid),
            in_channels=in_channels,
            out_channels=out_channels,
            hidden_channels=width,
            n_layers=n_layers,
        )
        self.lifting = Pointwise((in_channels, width))
        self.blocks = nn.Sequential(*(_Module(grid, width) for _ in range(n_layers)))
        self.projection = Pointwise((width, 2 * width, out_channels))

    @property
    def head(self) -> nn.Module:
        return self.projection.layers[-1]

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        if x.shape[2:] != self.sizes["grid"]:
            raise ValueError(
                f"this LordNet was built for grid {format_shape(self.sizes['grid'])} and got "
                f"{format_shape(x.shape[2:])}; under Stagger, build it for the sub-grid"
            )
        return self.projection(self.blocks(self.lifting(x)))
