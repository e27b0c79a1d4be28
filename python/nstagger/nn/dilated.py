"""A residual network of stencils that reach ever further."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..limits import require_memory
from .fno import Pointwise, gated_mlp
from .grid_network import require_sizes


def shifted(fields: Tensor, dim: int, distance: int, wraps: bool) -> tuple[Tensor, Tensor]:
    """The values so many points before and after each. Past a wall lies the mirror image."""
    size = fields.shape[dim]
    distance = min(distance, size)
    first, last = fields.narrow(dim, 0, distance), fields.narrow(dim, size - distance, distance)
    ends = (last, first) if wraps else (first.flip(dim), last.flip(dim))
    padded = torch.cat([ends[0], fields, ends[1]], dim)
    return padded.narrow(dim, 0, size), padded.narrow(dim, 2 * distance, size)


class Dilated(nn.Module):
    """Each layer adds an MLP of a point and two neighbours per axis, on 1 to 3 axes.

    It treats all points alike and keeps every wavelength, which suits fronts and scarce data.

    Args:
        reach: The neighbours' distance halves from layer to layer, from this down to 1, and
            then begins again.
        walls: The axes that are not periodic, counted from 0.
    """

    def __init__(
        self,
        dims: int,
        in_channels: int,
        out_channels: int,
        hidden_channels: int = 16,
        n_layers: int = 8,
        reach: int = 8,
        walls: Sequence[int] = (),
    ) -> None:
        super().__init__()
        require_sizes(in_channels, out_channels, hidden_channels, n_layers, most_layers=100)
        if reach not in [2**power for power in range(12)] or not set(walls) <= set(range(dims)):
            raise ValueError(
                f"reach must be a power of 2, and walls a list of axes below {dims}; "
                f"got {reach!r} and {walls!r}"
            )
        width, levels = hidden_channels, int(reach).bit_length()
        require_memory(64 * n_layers * width**2, "this model", "use fewer channels or layers")
        self.wraps = [axis not in walls for axis in range(dims)]
        self.distances = [2 ** (layer % levels) for layer in reversed(range(n_layers))]
        self.lifting = nn.Linear(in_channels, width)
        widths = (2 * dims + 1) * width, 2 * width, width
        self.layers = nn.ModuleList(Pointwise(widths) for _ in self.distances)
        self.gates = nn.ParameterList(torch.ones(width) for _ in self.distances)
        self.head = nn.Linear(width, out_channels)

    def forward(self, x: Tensor) -> Tensor:
        x = self.lifting(x.movedim(1, -1))
        for layer, gate, distance in zip(self.layers, self.gates, self.distances, strict=True):
            axes = enumerate(self.wraps, 1)
            around = [side for dim, wraps in axes for side in shifted(x, dim, distance, wraps)]
            stencil = torch.cat([x, *around], -1).movedim(-1, 1)
            x = gated_mlp(layer, stencil, x.movedim(-1, 1), gate).movedim(1, -1)
        return self.head(x).movedim(-1, 1)
