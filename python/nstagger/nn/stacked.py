"""An FNO that takes all sub-grids at once, as its channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .stagger import Stagger
from .stagger_fno import StaggerFNO


class StackedFNO(nn.Module):
    """Its layers work on one coarse grid, so a call costs about as much as one lane's.

    A linear layer at each fine point runs beside it, and carries what needs no mixing.

    Args:
        factor: Sub-grids per axis.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        n_modes: Sequence[int],
        hidden_channels: int = 16,
        n_layers: int = 3,
        factor: int = 2,
    ) -> None:
        super().__init__()
        self.layout = Stagger(nn.Identity(), (factor,) * len(n_modes))
        count = math.prod(self.layout.spatial_factors)
        sizes = count * in_channels, count * out_channels, hidden_channels, n_layers
        self.fno = StaggerFNO(n_modes, *sizes, positional_embedding=None)
        self.beside = nn.Parameter(torch.zeros(out_channels, in_channels))

    def forward(self, x: Tensor) -> Tensor:
        lanes = self.layout.split(x)
        mixed = self.fno(lanes.flatten(1, 2)).unflatten(1, (lanes.shape[1], -1))
        beside = self.beside.expand(x.shape[0], -1, -1).bmm(x.flatten(2))
        return self.layout.merge(mixed) + beside.unflatten(2, x.shape[2:])
