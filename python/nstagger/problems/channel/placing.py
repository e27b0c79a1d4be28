"""Setting a user's object in the channel, and turning the cells that it covers into a mask."""

import numbers
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nstagger_kernels.shapes import format_shape

from ...limits import require_number, require_positive
from .geometry import FRAME, interior

# The share of a cell that a line must cover to be kept.
FAINTEST = 0.02
# A flat shape is sampled this many times along each side of a cell.
FINE = 4


class Pose(NamedTuple):
    """Where an object goes. What is None is chosen to suit the channel."""

    size: float | None = None
    place: Any = None
    angle: Any = None

    @property
    def is_set(self) -> bool:
        return any(value is not None for value in self)

    def require_unset(self, what: object) -> None:
        if self.is_set:
            raise ValueError(
                f"size, place and angle are for a picture, an airfoil or a surface, not {what}"
            )

    def length(self, grid: tuple[int, ...], sides: np.ndarray) -> float:
        """In cells, the longest of the object's sides."""
        room, across = min(grid[1:]), max(sides[1:].max() / sides.max(), 1e-3)
        usual = min(0.2 * room / across, 0.2 * grid[0], 0.6 * room)
        require_positive("size", size := usual if self.size is None else self.size)
        if size > max(grid):
            raise ValueError(
                f"size {size:g} exceeds the grid, {format_shape(grid)}; it is in cells"
            )
        return size

    def centre(self, grid: tuple[int, ...], reach: float) -> np.ndarray:
        """By default a quarter along, unless an object that reaches so far ahead needs more."""
        along, least = grid[0] / 4, FRAME[0] + 0.5 + reach
        if along <= least:
            spare = grid[0] - 1 - 2 * least
            along = round(2 * least + spare / 2) / 2 if spare > 4 else (grid[0] - 1) / 2
        usual = [along, *((n - 1) / 2 for n in grid[1:])]
        given = () if self.place is None else tuple(self.place)
        if given and not 2 <= len(given) <= len(grid):
            raise ValueError(f"place takes a position in cells, such as (75, 50); got {given}")
        for value in given:
            require_number("place", value)
        return np.array([*given, *usual[len(given) :]], float)

    @property
    def angles(self) -> tuple[float, ...]:
        """About x, y and z."""
        given = () if self.angle is None else self.angle
        given = (given,) if isinstance(given, numbers.Number | str) else tuple(given)
        for value in given:
            require_number("angle", value)
        if len(given) not in (0, 1, 3):
            raise ValueError(f"angle is about z, or about x, y and z, as in 90,0,10; got {given}")
        return (0, 0, 0, *given)[-3:]

    def turn(self) -> np.ndarray:
        from scipy.spatial.transform import Rotation

        return Rotation.from_euler("xyz", self.angles, degrees=True).as_matrix().round(14)


def say(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def flat_mask(
    path: Path,
    grid: tuple[int, ...],
    pose: Pose,
    sides: np.ndarray,
    cover_at: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """On the xy plane, for a shape whose box has these sides in cells.

    Args:
        cover_at: How solid it is at points ``(2, n)``, in cells from the centre of its box.
    """
    if abs((turn := pose.turn())[2, 2]) != 1:
        raise ValueError(f"{path} is flat, so about x and y it can only be turned by 180 degrees")
    reach = abs(turn[:2, :2]) @ sides / 2
    centre, cover = pose.centre(grid, reach[0])[:2], np.zeros(grid[:2])
    box = cells_around(centre - reach, centre + reach, grid[:2])
    x, y = (
        (np.arange(FINE * cells.start, FINE * cells.stop) + 0.5) / FINE - 0.5 - middle
        for cells, middle in zip(box, centre, strict=True)
    )
    points = turn[:2, :2].T @ np.reshape(np.meshgrid(x, y, indexing="ij"), (2, -1))
    cover[box] = cover_at(points).reshape(len(x) // FINE, FINE, len(y) // FINE, FINE).mean((1, 3))
    return placed(path, cover, sides.max(), centre, pose)


def cells_around(low: np.ndarray, high: np.ndarray, grid: tuple[int, ...]) -> tuple[slice, ...]:
    ends = (np.clip(end, 0, grid).astype(int) for end in (np.floor(low), np.ceil(high) + 1))
    return tuple(map(slice, *ends))


def placed(path: Path, cover: np.ndarray, size: float, at: np.ndarray, pose: Pose) -> np.ndarray:
    """The mask of an object, once it is seen to lie in the channel."""
    seen = cover > FAINTEST
    if not seen.any() or seen[: FRAME[0] + 1].any() or seen[-1 - FRAME[0] :].any():
        raise ValueError(
            f"{path} does not lie between the channel's ends at that size and place; both are in "
            f"cells of the {format_shape(seen.shape)} grid"
        )
    if seen.sum() > seen[interior(seen.shape)].sum():
        say(f"{path} reaches into the channel's wall, and is cut off there")
    turns = [f"{a:g} degrees about {axis}" for a, axis in zip(pose.angles, "xyz", strict=True) if a]
    if pose.size is None or pose.place is None:
        say(
            f"{path} was placed as an object {size:.3g} cells long at "
            f"({', '.join(f'{value:g}' for value in at)})"
            + f", turned by {', '.join(turns)}" * bool(turns)
            + "; size, place and angle change that"
        )
    return covered(path, cover)


def covered(path: Path, cover: np.ndarray) -> np.ndarray:
    """Cells that are half solid, and lines so thin that they would vanish."""
    from scipy import ndimage

    cover = cover.round(6)  # so that mirrored sums break a tie alike
    solid, around = cover >= 0.5, np.ones((3,) * cover.ndim)
    # Where a line is about half a cell wide, its cells would come and go.
    cores = ndimage.binary_dilation(
        ndimage.binary_opening(solid, np.ones((2,) * cover.ndim)), around, 2
    )
    thin = (cover > FAINTEST) & ~cores
    if not (thin & ~solid).any():
        return solid
    say(f"parts of {path} are thinner than a cell, and were thickened")
    return solid | (ndimage.binary_dilation(thin, around, 2) & (cover > FAINTEST))
