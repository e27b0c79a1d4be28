"""``Stagger``: one network per interleaved sub-grid."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import nstagger_kernels as nk
from nstagger_kernels.shapes import check_factors, check_field, coarse_grid

from ..limits import require_count, require_memory
from .positions import lane_coordinates


class Stagger(nn.Module):
    """Runs ``module`` on each interleaved sub-grid and puts the results back on the fine grid.

    Args:
        module: Maps ``(B, C, *coarse)`` to ``(B, C', *coarse)``.
        spatial_factors: Sub-grids per axis.
        temporal_factor: Time steps that one call stands for. Training and rollout read it.
        shared_weights: If false, each sub-grid trains its own copy of ``module``.
        position_channels: Append each point's fine-grid coordinates ``i / N``, one channel per
            axis, so that a shared module can tell the sub-grids apart.
    """

    # How a checkpoint describes it, if it was built by name.
    description: dict[str, Any] | None = None
    position_bounds: Sequence[Sequence[float]] = ()

    def __init__(
        self,
        module: nn.Module,
        spatial_factors: Sequence[int],
        temporal_factor: int = 1,
        *,
        shared_weights: bool = True,
        position_channels: bool = False,
    ) -> None:
        super().__init__()
        require_count("temporal_factor", temporal_factor, most=100_000)
        self.spatial_factors = check_factors(spatial_factors)
        self.temporal_factor = int(temporal_factor)
        self.shared_weights = shared_weights
        self.positions = "open" if position_channels else "none"
        self.subgrid_count = math.prod(self.spatial_factors)
        require_count("the number of sub-grids", self.subgrid_count, most=65_536)
        copies = 0 if shared_weights else self.subgrid_count - 1
        size = sum(parameter.nbytes for parameter in module.parameters() if not parameter.is_meta)
        require_memory(copies * size, "one set of weights per sub-grid", "share the weights")
        self.subsolvers = nn.ModuleList([module, *(copy.deepcopy(module) for _ in range(copies))])

    def forward(self, x: Tensor) -> Tensor:
        """``(B, C, *grid)`` to ``(B, C', *grid)``."""
        return self.merge(self.forward_lanes(self.split(x))).contiguous()

    def split(self, x: Tensor) -> Tensor:
        """``(B, C, *grid)`` to lanes ``(B, S, C, *coarse)``; may be a view."""
        if self.subgrid_count > 1:
            return nk.decompose(x, self.spatial_factors)
        check_field(x)
        coarse_grid(x.shape[2:], self.spatial_factors)
        return x.unsqueeze(1)

    def merge(self, lanes: Tensor) -> Tensor:
        """The inverse of :meth:`split`."""
        if self.subgrid_count > 1:
            return nk.reconstruct(lanes, self.spatial_factors)
        return lanes.squeeze(1)

    def forward_lanes(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """Advance lanes without leaving their layout.

        Args:
            lanes: ``(B, S, C, *coarse)``.
            subgrids: Which sub-grid each of the ``S`` lanes is; by default all, in order.
        """
        chosen = list(range(self.subgrid_count) if subgrids is None else subgrids)
        if lanes.dim() != len(self.spatial_factors) + 3 or lanes.shape[1] != len(chosen):
            raise ValueError(
                f"expected lanes (batch, {len(chosen)}, channel, *coarse) for spatial_factors "
                f"{self.spatial_factors}; got shape {tuple(lanes.shape)}"
            )
        lanes = self._with_positions(lanes, subgrids)
        if self.shared_weights:
            result = self.subsolvers[0](lanes.flatten(0, 1))
            result = result.view(*lanes.shape[:2], *result.shape[1:])
        else:
            parts = zip(chosen, lanes.unbind(1), strict=True)
            result = torch.stack([self.subsolvers[index](lane) for index, lane in parts], 1)
        if result.shape[3:] != lanes.shape[3:]:
            raise ValueError(
                f"the module turned sub-grid {tuple(lanes.shape[3:])} into "
                f"{tuple(result.shape[3:])}; it must keep the grid, so pad its convolutions"
            )
        return result

    def _with_positions(self, lanes: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        if self.positions == "none":
            return lanes
        where = lane_coordinates(lanes, self.spatial_factors, self.positions == "closed")
        where = where if subgrids is None else select_lanes(where, subgrids)
        if self.position_bounds:
            axes = zip(where.unbind(2), self.position_bounds, strict=True)
            where = torch.stack([low + (high - low) * axis for axis, (low, high) in axes], 2)
        return torch.cat([lanes, where.expand(lanes.shape[0], *where.shape[1:])], 2)

    def check_grid(self, grid: Sequence[int]) -> None:
        """Raise unless it can run on this grid."""
        coarse_grid(grid, self.spatial_factors)

    def fit_to(self, problem: Any) -> None:
        """Take what a new network needs to know of the domain. On a regular grid, nothing."""

    def interpolated(self, fields: Tensor, periodic: bool) -> Tensor | None:
        """``(B, C, *grid)`` filled in linearly from its first sub-grid; None if there is no other.

        Past the last coarse point lies the first, or the wall.
        """
        for axis, factor in enumerate(self.spatial_factors, 2):
            n = fields.shape[axis]
            index = torch.arange(n, device=fields.device)
            below = index // factor * factor
            above = below + factor if periodic else (below + factor).clamp(max=n - 1)
            share = ((index - below) / (above - below).clamp(min=1)).to(fields)
            ends = [fields.index_select(axis, at % n) for at in (below, above)]
            fields = torch.lerp(ends[0], ends[1], share.view(-1, *[1] * (fields.dim() - axis - 1)))
        return fields if self.subgrid_count > 1 else None

    def resolved(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """The part of a state that a time step carries over and adds its increment to: all."""
        return lanes

    def extra_repr(self) -> str:
        return f"spatial_factors={self.spatial_factors}, temporal_factor={self.temporal_factor}"


def select_lanes(lanes: Tensor, subgrids: Sequence[int]) -> Tensor:
    """``lanes[:, subgrids]`` without an index tensor, whose copy to a GPU would block the host."""
    first = subgrids[0]
    if list(subgrids) == list(range(first, first + len(subgrids))):
        return lanes[:, first : first + len(subgrids)]
    return torch.stack([lanes[:, index] for index in subgrids], 1)
