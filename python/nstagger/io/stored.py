"""Arrays that are still on disk, and what is known of them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass
class Stored:
    """An array that is read only when it is indexed, by a tuple of slices."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()


@dataclass
class Container:
    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class Variable:
    """
    Attributes:
        layout: A letter per stored axis (n, t, c, x, y, z), if the writer is known.
        quantity: What it is, where the writer says.
        times: Of its frames.
        extent: The domain's side lengths.
        coordinates: Ascending, by the number of the stored axis.
        problem: The table of the problem that nstagger solved to make it.
    """

    stored: Stored
    layout: str | None = None
    quantity: str | None = None
    periodic: bool | None = None
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    extent: tuple[float, ...] | None = None
    notes: list[str] = field(default_factory=list)
    coordinates: dict[int, np.ndarray] = field(default_factory=dict)
    problem: dict[str, Any] | None = None


class Refused(ValueError):
    """A sound file that is not to be read."""


@contextlib.contextmanager
def named_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (Refused, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # each library has failures of its own
        raise Refused(f"{path} is truncated or corrupt ({error}); copy it again") from None


def values_of(stored: Stored | None, last_axis_only: bool = True) -> np.ndarray:
    """A small array of numbers or text, flat; empty for any other."""
    if (
        stored is None
        or stored.dtype.kind not in "fiuU"
        or np.prod(stored.shape, dtype=float) > 1e7
    ):
        return np.empty(0)
    leading = [slice(0, 1) if last_axis_only else slice(None)] * (len(stored.shape) - 1)
    return np.asarray(stored.read((*leading, slice(None))[: len(stored.shape)])).ravel()
