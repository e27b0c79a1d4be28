"""Where a problem lives: a grid with lengths and boundaries, or a triangle mesh."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..limits import require_count, require_positive


class Wall(NamedTuple):
    """A field's ``value`` at one end of an axis, or its ``flux``: the outward derivative."""

    kind: Literal["value", "flux"]
    amount: float = 0.0


class Axis(NamedTuple):
    """``points`` along a length, from ``start``.

    Attributes:
        boundary: ``"periodic"``, with points at ``start + i h``. ``"nodes"``, with the first and
            last point on walls that the residual takes care of. Or the two ends' :class:`Wall`,
            with points at the cells' centres: one pair for all channels, or a pair for each.
    """

    points: int
    length: float = 1.0
    boundary: str | Sequence[Wall] | Sequence[Sequence[Wall]] = "periodic"
    start: float = 0.0

    @property
    def is_periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def cells(self) -> int:
        return self.points - (self.boundary == "nodes")

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def first(self) -> float:
        """Where its first point lies."""
        return self.start + (0 if isinstance(self.boundary, str) else self.spacing / 2)

    def walls(self, channel: int) -> Sequence[Wall]:
        """At the two ends, for this channel."""
        pairs = _walls(self)
        return pairs[min(channel, len(pairs) - 1)]


class Grid:
    """Evenly spaced points in a box.

    Args:
        free: ``(*shape)`` or ``(predicted channels, *shape)``: zero where a state never changes.
        in_cells: Lengths count cells and have no unit, so a data file may have any spacing.
    """

    def __init__(self, *axes: Axis, free: Tensor | None = None, in_cells: bool = False) -> None:
        self.axes, self.in_cells, self._free = axes, in_cells, free
        self.shape = tuple(axis.points for axis in axes)
        for axis in axes:
            require_count("an axis's points", axis.points, least=2)
            require_positive("an axis's length", axis.length)
            if axis.boundary not in ("periodic", "nodes"):
                _walls(axis)
        if free is not None and self.shape not in (free.shape, free.shape[1:]):
            raise ValueError(f"free must fit the axes' points {self.shape}; got {(*free.shape,)}")

    @property
    def is_periodic(self) -> bool:
        """Along every axis."""
        return all(axis.is_periodic for axis in self.axes)

    def coordinates(self) -> Tensor:
        """``(axes, *shape)``, in float64."""
        lines = [a.first + a.spacing * torch.arange(a.points).double() for a in self.axes]
        return torch.stack(torch.meshgrid(*lines, indexing="ij"))

    def positions(self) -> Tensor:
        """:meth:`coordinates`, with the box scaled to the unit one."""
        lines = [
            (torch.arange(a.points).double() + (a.first - a.start) / a.spacing) / a.cells
            for a in self.axes
        ]
        return torch.stack(torch.meshgrid(*lines, indexing="ij"))

    def waves(self) -> Tensor:
        """Positions for a network: a sine and a cosine of a periodic one, else from -1 to 1."""
        positions = self.positions()
        wraps = [axis.is_periodic for axis in self.axes]
        wraps += wraps[-1:] * (len(positions) - len(wraps))  # a mesh's cells are one axis
        angles = [2 * math.pi * x for x, wrap in zip(positions, wraps, strict=True) if wrap]
        lines = [2 * x - 1 for x, wrap in zip(positions, wraps, strict=True) if not wrap]
        return torch.stack([*map(torch.sin, angles), *map(torch.cos, angles), *lines])

    def padded(self, fields: Tensor) -> Tensor:
        """``(..., channels, *shape)`` with a ghost point at each end, as the boundaries say."""
        for dim, axis in enumerate(self.axes, -len(self.axes)):
            ends = [fields.narrow(dim, 0, 1), fields.narrow(dim, -1, 1)]
            if axis.is_periodic:
                ends.reverse()
            elif axis.boundary == "nodes":
                raise ValueError("an axis of nodes has no ghost points; give it walls")
            else:
                sides = zip(ends, zip(*_walls(axis), strict=True), strict=True)
                ends = [self._ghosts(end, walls, axis.spacing) for end, walls in sides]
            fields = torch.cat([ends[0], fields, ends[1]], dim)
        return fields

    def free_points(self) -> Tensor | None:
        return self._free

    def on_free_points(self, values: Tensor) -> Tensor:
        """With zeros on the fixed points. Values of another shape have left those out already."""
        free = self.free_points()
        if free is None or values.shape[-len(self.shape) :] != self.shape:
            return values
        return values * free.to(values)

    def neighbours(self) -> Tensor | None:
        """On a mesh, the pairs of cells that touch: ``(2, pairs)``."""
        return None

    def modes(self, count: int) -> Tensor:
        """On a mesh, its smoothest functions, of order one: ``(cells, count)``."""
        raise NotImplementedError("a mesh must define modes(count)")

    def _ghosts(self, end: Tensor, walls: Sequence[Wall], spacing: float) -> Tensor:
        axis = -1 - len(self.axes)
        if len(walls) not in (1, end.shape[axis]):
            raise ValueError(f"{len(walls)} pairs of walls do not fit {end.shape[axis]} channels")
        parts = zip(end.chunk(len(walls), axis), walls, strict=True)
        ghosts = [2 * a - u if kind == "value" else u + a * spacing for u, (kind, a) in parts]
        return torch.cat(ghosts, axis)


def _walls(axis: Axis) -> list[Any]:
    """The pairs of walls: one, or one for each channel."""
    pairs: Any = axis.boundary
    pairs = [pairs] if not pairs or isinstance(pairs[0], Wall | str) else pairs
    for pair in pairs:
        if len(pair) != 2 or not all(
            isinstance(wall, Wall) and wall.kind in ("value", "flux") for wall in pair
        ):
            raise ValueError(
                'a boundary is "periodic", "nodes", or two walls such as (Wall("value", 1), '
                f'Wall("flux")), also per channel; got {axis.boundary!r}'
            )
    return list(pairs)


def box(shape: Sequence[int], boundary: str = "periodic", in_cells: bool = False) -> list[Axis]:
    """The axes of the unit box, or of one whose spacing is 1."""
    return [Axis(n, n - (boundary == "nodes") if in_cells else 1.0, boundary) for n in shape]


class Mesh(Grid):
    """Planar triangles, whose cells make a state's one axis."""

    def __init__(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        neighbours: Callable[[], Tensor | None],
        modes: Callable[[int], Tensor],
    ) -> None:
        super().__init__(*box([len(cells)], "nodes", in_cells=True), in_cells=True)
        self.points, self.cells = points, cells
        vars(self).update(neighbours=neighbours, modes=modes)

    def coordinates(self) -> Tensor:
        return torch.from_numpy(self.points[self.cells].mean(1)).T

    def positions(self) -> Tensor:
        low, high = (centroids := self.coordinates()).aminmax(dim=1, keepdim=True)
        return (centroids - low) / (high - low).max()
