"""Arrays that are still on disk, and what is known of them."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Index = tuple[slice, ...]
Doubts = dict[str, Callable[[np.ndarray], Any]]
UNWRITTEN_FLOAT = np.float32(15 * 2.0**119)  # NetCDF's default fill


@dataclass(eq=False)
class Stored:
    """An array that is read only when it is indexed.

    Attributes:
        dimensions: The names of its axes, if it has any.
        scales: By the number of an axis, the path of the coordinate that is attached to it.
        chunks: The shape of the blocks that are unpacked whole, if it is stored in such.
        doubts: What to warn of, each with its test of the values that were read, as stored.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    scales: dict[int, str] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    doubts: Doubts = field(default_factory=dict)


@dataclass
class Container:
    """``chosen`` is the array that the path itself names."""

    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    chosen: str | None = None


@dataclass
class Variable:
    """
    Attributes:
        layout: A letter per stored axis (n, t, c, x, y, z), with ? where the file does not tell.
        coordinates: By the number of the stored axis.
        quantity: What it is, where the file says.
        problem: The table of the problem that nstagger solved to make it.
    """

    stored: Stored
    layout: str | None = None
    coordinates: dict[int, Stored] = field(default_factory=dict)
    quantity: str | None = None
    periodic: bool | None = None
    notes: list[str] = field(default_factory=list)
    problem: dict[str, Any] | None = None


class AmbiguousFile(ValueError):
    """The file does not say which array is wanted, or what its axes are."""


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
