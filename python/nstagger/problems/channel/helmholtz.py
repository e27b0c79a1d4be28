"""The Helmholtz decomposition inside the frame, by sine and cosine transforms."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...classical.bases import wall_modes
from .geometry import box_cells, box_edges


class _Poisson:
    """``-Δ⁻¹`` on part of the box: zero beyond its nodes, and no flux beyond its cells."""

    def __init__(self, part: tuple[slice, ...], box: tuple[slice, ...], like: Tensor) -> None:
        axes = [wall_modes(c.stop - c.start, own != c) for own, c in zip(part, box, strict=True)]
        self.part, self._vectors = part, [vectors.to(like) for vectors, _ in axes]
        total = functools.reduce(lambda a, b: a[..., None] + b, (values for _, values in axes))
        self._gains = torch.where(total > 0, 1 / total, 0).to(like)

    def __call__(self, fields: Tensor) -> Tensor:
        # Each product takes the first axis and leaves it last, so a round restores the order.
        shape = fields.shape
        for vectors in self._vectors:
            fields = fields.reshape(shape[0], len(vectors), -1).mT @ vectors
        fields = fields.view(shape) * self._gains
        for vectors in self._vectors:
            fields = fields.reshape(shape[0], len(vectors), -1).mT @ vectors.T
        return fields.view(shape)

    def slope(self, fields: Tensor, axis: int, step: int) -> Tensor:
        """On this part, each field one step along the axis, less the field."""
        moved = [*self.part]
        moved[axis] = slice(moved[axis].start + step, moved[axis].stop + step)
        return fields[:, *moved] - fields[:, *self.part]


class Helmholtz:
    """Splits each residual of a batch into ``rate * curl a + ∇p`` inside the frame."""

    def __init__(self, grid: Sequence[int], rate: float, like: Tensor) -> None:
        box = box_cells(grid)
        self._edges = [_Poisson(part, box, like) for part in box_edges(grid)]
        self._cells, self._rate = _Poisson(box, box, like), rate

    def __call__(self, residuals: Tensor) -> Tensor:
        parts, cells = residuals.unbind(1), self._cells
        flows = residuals.new_zeros(len(residuals), len(self._edges) + 1, *residuals.shape[2:])
        for k, edges in enumerate(self._edges):
            first, second = (0, 1) if len(parts) == 2 else ((k + 1) % 3, (k + 2) % 3)
            source = edges.slope(parts[first], second, -1)
            source -= edges.slope(parts[second], first, -1)
            flows[:, k][:, *edges.part] = edges(source).div_(self._rate)
        slopes = [cells.slope(part, axis, 1) for axis, part in enumerate(parts)]
        flows[:, -1][:, *cells.part] = cells(functools.reduce(Tensor.add_, slopes)).neg_()
        return flows
