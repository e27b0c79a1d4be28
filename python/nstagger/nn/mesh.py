"""Staggering on an irregular mesh: cells are coloured into lanes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..limits import require_count, require_memory
from .fno import Pointwise
from .stagger import Stagger, select_lanes


def colour_cells(neighbours: Tensor, cells: int, colours: int) -> Tensor:
    """A colour per cell, spread evenly over the mesh; the groups' sizes differ by at most one.

    Cells are visited breadth first. Each takes the colour that its neighbours have least, then
    the one that their neighbours have least, then the least used, among those not yet full.

    Args:
        neighbours: ``(2, pairs)``: cells that share an edge.
    """
    require_count("the number of lanes", colours, most=min(cells, 256))
    adjacent: list[list[int]] = [[] for _ in range(cells)]
    for a, b in neighbours.T.tolist():
        adjacent[a].append(b)
        adjacent[b].append(a)
    room = [cells // colours + (colour < cells % colours) for colour in range(colours)]
    chosen, seen = [-1] * cells, [False] * cells
    for root in range(cells):
        queue = [] if seen[root] else [root]
        seen[root] = True
        for cell in queue:
            near = [chosen[other] for other in adjacent[cell]]
            further = [chosen[far] for other in adjacent[cell] for far in adjacent[other]]
            # A colour that is far ahead waits, or the last cells would all get the same one.
            open_colours = [c for c in range(colours) if room[c] > max(0, max(room) - 4)]
            chosen[cell] = min(
                (near.count(c), further.count(c), -room[c], c) for c in open_colours
            )[-1]
            room[chosen[cell]] -= 1
            for other in adjacent[cell]:
                if not seen[other]:
                    seen[other] = True
                    queue.append(other)
    return torch.tensor(chosen)


class MeshStagger(Stagger):
    """A small spectral network on each colour of a mesh, from ``(B, in, cells)``.

    The lowest eigenvectors of the mesh's Laplacian stand in for Fourier modes. Each lane
    fits their coefficients to its own cells by least squares. Short lanes repeat their last cell.
    """

    members: Tensor
    places: Tensor
    synthesis: Tensor
    analysis: Tensor

    def __init__(
        self,
        cells: int,
        lanes: int,
        modes: int,
        widths: Sequence[int],
        layers: int,
        temporal_factor: int,
    ) -> None:
        inputs, width, outputs = widths
        length = -(-cells // lanes)
        if not 1 <= modes <= length // 2:
            raise ValueError(
                f"{modes} modes do not fit lanes of {length} cells; use up to {length // 2}, fewer "
                "lanes or a finer mesh"
            )
        require_memory(4 * modes * (8 * cells + layers * width**2), "this model", "use fewer modes")
        super().__init__(
            _LaneNetwork(inputs, width, outputs, modes, layers), (lanes,), temporal_factor
        )
        self.register_buffer("members", torch.zeros(lanes, length, dtype=torch.long))
        self.register_buffer("places", torch.zeros(cells, dtype=torch.long))
        self.register_buffer("synthesis", torch.zeros(1, lanes, length, modes))
        self.register_buffer("analysis", torch.zeros(1, lanes, modes, length))

    def check_grid(self, grid: Sequence[int]) -> None:
        if tuple(grid) != self.places.shape:
            raise ValueError(f"this model is for {len(self.places)} cells, not {tuple(grid)}")

    def interpolated(self, fields: Tensor, periodic: bool) -> Tensor | None:
        return None

    def fit_to(self, problem: Any) -> None:
        """Colour the problem's mesh, and take its modes. Both are saved with the model."""
        if (neighbours := problem.space.neighbours()) is None:
            raise ValueError(f"the mesh network needs a mesh, and {problem} has none; use fno")
        modes = problem.space.modes(self.synthesis.shape[-1])
        (lanes, length), cells = self.members.shape, len(self.places)
        colours = colour_cells(neighbours, cells, lanes)
        for lane in range(lanes):
            own = (colours == lane).nonzero()[:, 0]
            self.members[lane] = own[torch.arange(length).clamp(max=len(own) - 1)]
            self.places[own] = lane * length + torch.arange(len(own))
        basis = modes[self.members]
        self.synthesis.copy_(basis)
        self.analysis.copy_(torch.linalg.pinv(basis))

    def split(self, x: Tensor) -> Tensor:
        if x.dim() != 3 or x.shape[2] != len(self.places):
            raise ValueError(f"expected (batch, channel, {len(self.places)}); got {tuple(x.shape)}")
        gathered = x.index_select(2, self.members.flatten().to(x.device))
        return gathered.unflatten(2, self.members.shape).transpose(1, 2)

    def merge(self, lanes: Tensor) -> Tensor:
        return lanes.transpose(1, 2).flatten(2).index_select(2, self.places.to(lanes.device))

    def forward_lanes(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        return self.subsolvers[0](lanes, *self._bases(subgrids))

    def resolved(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """Only what the modes span. The network cannot see the rest, so it would never decay."""
        analysis, synthesis = self._bases(subgrids)
        modes = torch.einsum("bscn,smn->bscm", lanes, analysis[0])
        return torch.einsum("bscm,snm->bscn", modes, synthesis[0])

    def _bases(self, subgrids: Sequence[int] | None) -> list[Tensor]:
        both = self.analysis, self.synthesis
        return [b if subgrids is None else select_lanes(b, subgrids) for b in both]


class _LaneNetwork(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int, modes: int, layers: int) -> None:
        super().__init__()
        self.lifting = nn.Linear(inputs, width)
        self.mixing = nn.ParameterList(
            torch.randn(modes, width, width) / width for _ in range(layers)
        )
        self.skips = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.projection = Pointwise((width, 2 * width, outputs))

    @property
    def head(self) -> nn.Module:
        return self.projection.layers[-1]

    def forward(self, lanes: Tensor, analysis: Tensor, synthesis: Tensor) -> Tensor:
        x = self.lifting(lanes.mT)
        for index, (mixing, skip) in enumerate(zip(self.mixing, self.skips, strict=True)):
            x = nn.functional.gelu(x) if index else x
            modes = torch.einsum("bsni,smn->bsmi", x, analysis[0])
            x = skip(x) + torch.einsum(
                "bsmo,snm->bsno", torch.einsum("bsmi,mio->bsmo", modes, mixing), synthesis[0]
            )
        return self.projection(x.flatten(0, 1).mT).unflatten(0, lanes.shape[:2])
