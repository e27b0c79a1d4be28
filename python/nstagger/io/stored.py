"""Arrays that are still on disk, and what is known of them."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Index = tuple[slice, ...]


@dataclass(eq=False)
class Stored:
    """An array that is read only when it is indexed.

    Attributes:
        dimensions: The names of its axes, if it has any.
        scales: Per axis, the path of its coordinate, where that is not named as the axis is.
        chunks: The shape of the blocks that are unpacked whole, if it is stored in such.
        has_gaps: Tells whether parts are not stored, with nothing to mark them as missing.
        zero_is_unclear: Whether the file leaves it open if a zero marks a missing value.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    scales: tuple[str, ...] = ()
    chunks: tuple[int, ...] | None = None
    has_gaps: Callable[[], bool] = bool
    zero_is_unclear: bool = False


@dataclass
class Container:
    """``chosen`` is the array that the path itself names, and ``doubt`` why a layout is needed."""

    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    chosen: str | None = None
    doubt: str | None = None


@dataclass
class Variable:
    """
    Attributes:
        layout: A letter per stored axis (n, t, c, x, y, z), if the file tells.
        coordinates: By the number of the stored axis.
        quantity: What it is, where the file says.
        problem: The table of the problem that nstagger solved to make it.
        strays: By the number of an axis, the arrays along it that may be its coordinate.
    """

    stored: Stored
    layout: str | None = None
    coordinates: dict[int, Stored] = field(default_factory=dict)
    quantity: str | None = None
    periodic: bool | None = None
    notes: list[str] = field(default_factory=list)
    problem: dict[str, Any] | None = None
    strays: dict[int, dict[str, Stored]] = field(default_factory=dict)


class Refused(ValueError):
    """A sound file that is not to be read."""


@contextlib.contextmanager
def named_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # each library has failures of its own
        *_, (origin, _) = traceback.walk_tb(error.__traceback__)
        if origin.f_globals.get("__package__") == __package__:  # ours, and no sign of damage
            raise
        raise Refused(
            f"{path} cannot be read ({error}); if it is truncated or corrupt, copy it again"
        ) from error


def in_memory(values: np.ndarray) -> Stored:
    return Stored(values.shape, values.dtype, values.__getitem__)


def values_of(stored: Stored | None) -> np.ndarray:
    """The first row of a small array of numbers, times or text; empty for any other."""
    if stored is None or stored.dtype.kind not in "fiuUmM" or max(stored.shape, default=0) > 1e7:
        return np.empty(0)
    row = (*[slice(1)] * (len(stored.shape) - 1), slice(None))
    return np.asarray(stored.read(row[: len(stored.shape)])).ravel()
