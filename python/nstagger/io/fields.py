"""``read_fields``: a data file as ``(N, T, C, *grid)``."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import schema
from ..limits import require_memory
from .containers import open_container
from .conventions import interpret
from .labelled import Axis, axis_of, unpacked
from .stored import AmbiguousFile, Variable

_AXES = {"n": "sample", "t": "time", "c": "channel", "x": "x", "y": "y", "z": "z"}


def read_fields(
    path: str | os.PathLike[str],
    key: str | None = None,
    layout: str | None = None,
    *,
    samples: slice = slice(None),
    times: slice = slice(None),
) -> Tensor:
    """Read fields as ``(N, T, C, *grid)``: float64 if they are stored so, else float32.

    Args:
        path: .npy, .npz, .pt, MATLAB, HDF5, NetCDF, Zarr, or one field as CSV or text.
        key: The array's name, where there are several.
        layout: A letter per stored axis, such as ``"nxyt"``: n sample, t time, c channel, and
            x, y, z. Needed unless the file's writer is known. For MATLAB, in MATLAB's order.
        samples: Read only these from the disk. ``times`` likewise.
    """
    file = FieldFile(path, key, layout)
    if uneven := [_AXES[letter] for letter, axis in file.axes.items() if not axis.is_even]:
        warnings.warn(f"{file} is not evenly spaced in {', '.join(uneven)}", stacklevel=2)
    return file.read(samples, times)


class FieldFile:
    """One array of a data file, with its axes understood and its values still on disk.

    Attributes:
        axes: By letter, those that have a coordinate. They are read in its order.
    """

    def __init__(self, path: str | os.PathLike[str], key: str | None, layout: str | None) -> None:
        self.path = Path(path)
        container = open_container(self.path, bool(layout))
        self.writer, variables, default = interpret(container)
        known = {k: Variable(a) for k, a in container.arrays.items() if a.shape} | variables
        chosen = container.chosen or default
        self.key = self._named(key, known) if key is not None else chosen or self._only(variables)
        self.variable = known[self.key]
        self.notes = [*self.variable.notes]
        self._stored = stored = unpacked(self.variable.stored, str(self))
        if stored.dtype.kind not in "fiub":
            kind = (
                "pickled or nested objects" if stored.dtype.hasobject else f"{stored.dtype} values"
            )
            raise ValueError(f"{self} holds {kind}, which are not read; save a real numeric array")
        if 0 in stored.shape:
            raise ValueError(f"{self} is empty: its shape is {stored.shape}")
        self.layout = self._checked_layout(layout)
        sizes = [*zip(self.layout, stored.shape, strict=True)]
        letters = [letter for letter in _AXES if letter in "ntc" + self.layout]
        self.shape = tuple(math.prod(n for a, n in sizes if a == letter) for letter in letters)
        self.axes: dict[str, Axis] = {}
        self._orders: dict[int, np.ndarray] = {}
        for position, coordinate in self.variable.coordinates.items():
            letter, length = self.layout[position], stored.shape[position]
            listed = coordinate.shape[-1] if coordinate.shape else 0
            # A run that stopped early may list the times that it was to reach.
            if 0 < listed < length or (listed > length and letter != "t"):
                warnings.warn(
                    f"{self} has {length} entries along {_AXES[letter]}, but their coordinate has "
                    f"{listed} and is not used; check the layout, and that the file is whole",
                    stacklevel=3,
                )
            elif letter != "n" and (axis := axis_of(coordinate, length)):
                if (np.diff(axis.order) < 0).any():
                    self._orders[position] = axis.order
                    self.notes.append(f"{_AXES[letter]} is read sorted")
                if letter != "c":
                    self.axes[letter] = axis
                    self.notes += [f"{_AXES[letter]} is not evenly spaced"] * (not axis.is_even)
                if letter == "t" and axis.unknown_unit:
                    self.notes.append(f"time is in {axis.unknown_unit!r}, taken as the unit of dt")

    @property
    def dt(self) -> float | None:
        """The mean time between frames, if the file says; in seconds, if it has a unit."""
        return self.axes["t"].spacing if "t" in self.axes else None

    @property
    def chunk(self) -> tuple[int, int]:
        """How many samples and frames are unpacked together."""
        sizes = dict(zip(self.layout, self._stored.chunks or (), strict=False))
        return sizes.get("n", 1), sizes.get("t", 1)

    def __str__(self) -> str:
        return f"{self.key!r} in {self.path}" if self.key else str(self.path)

    def read(self, samples: slice, times: slice) -> Tensor:
        stored, shape, index = self._stored, list(self.shape), {}
        for position, (axis, chosen) in enumerate((("n", samples), ("t", times))):
            picked = range(shape[position])[chosen] if isinstance(chosen, slice) else None
            has = f"{self} has {shape[position]} {_AXES[axis]}(s)"
            if not picked or picked.step < 0:
                raise ValueError(f"{has}; choose some with an ascending slice, not {chosen}")
            if chosen.stop is not None and chosen.stop > shape[position]:
                warnings.warn(f"{has}, fewer than the {chosen.stop} asked for", stacklevel=3)
            index[axis] = slice(picked.start, picked.stop, picked.step)
            shape[position] = len(picked)
        orders = dict(self._orders)
        if (time := self.layout.find("t")) in orders:
            places = orders[time][index["t"]]
            index["t"], orders[time] = slice(places.min(), places.max() + 1), places - places.min()
        exact = stored.dtype.itemsize >= (8 if stored.dtype.kind == "f" else 4)
        dtype = np.dtype(np.float64 if exact else np.float32)
        size = math.prod(shape) * (dtype.itemsize + stored.dtype.itemsize)
        require_memory(size, f"reading {self}", "read a part with samples= or times=")
        values = stored.read(tuple(index.get(letter, slice(None)) for letter in self.layout))
        if np.iscomplexobj(values):
            raise ValueError(f"{self} holds complex values; save a real array")
        for position, places in orders.items():
            values = values.take(places, position)
        order = np.argsort([[*_AXES].index(letter) for letter in self.layout], kind="stable")
        return torch.from_numpy(np.array(values.transpose(order), dtype, order="C").reshape(shape))

    def summary(self) -> dict[str, Any]:
        variable = self.variable
        axes = zip(self.layout, variable.stored.shape, strict=True)
        grid, closed = {a: self.axes[a] for a in "xyz" if a in self.axes}, not variable.periodic
        return {
            "writer": self.writer,
            "key": self.key,
            "stored as": f"{variable.stored.dtype} "
            + ", ".join(f"{_AXES[a]} {n}" for a, n in axes),
            "layout": self.layout,
            "read as (N, T, C, *grid)": list(self.shape),
            "quantity": variable.quantity,
            "periodic": variable.periodic,
            "time between frames": self.dt,
            "domain": [x.spacing * (len(x.values) - closed) for x in grid.values()] or None,
            "coordinates": {a: x.values[[0, -1]].tolist() for a, x in grid.items()} or None,
            "notes": self.notes,
        }

    def _named(self, key: str, known: dict[str, Variable]) -> str:
        matches = {key.strip("/")} & known.keys() or {k for k in known if k.endswith(f"/{key}")}
        if len(matches) != 1:
            raise schema.unknown(
                f"key in {self.path}:", key, [k or "(leave it out)" for k in known]
            )
        return matches.pop()

    def _only(self, variables: dict[str, Variable]) -> str:
        fields = [k for k, v in variables.items() if sum(n > 1 for n in v.stored.shape) > 1]
        if len(fields := fields or list(variables)) == 1:
            return fields[0]
        if not fields:
            raise ValueError(f"{self.path} holds no arrays")
        listed = ", ".join(f"{k} {variables[k].stored.shape}" for k in fields[:20])
        raise AmbiguousFile(f"{self.path} ({self.writer}) holds {listed}; choose one with key")

    def _checked_layout(self, given: str | None) -> str:
        shape = self.variable.stored.shape
        legend = "one letter per axis: n sample, t time, c channel, then x, y, z as needed"
        layout = given.lower() if given else self.variable.layout
        layout = "x" if len(shape) == 1 and not given and layout in (None, "?") else layout
        if layout and "?" in layout and not given:
            names = ", ".join(name or "?" for name in self.variable.stored.dimensions)
            raise AmbiguousFile(
                f"{self} has the unclear dimensions {names}; give layout ({legend})"
            )
        if layout is None and len(shape) == 2:
            layout = "xy"
            self.notes.append("taken as one field; for samples of a line, give layout 'nx'")
        if layout is None:
            examples = {3: "'nxy' or 'txy'", 4: "'ntxy', 'nxyt' or 'ncxy'"}
            example = examples.get(len(shape), "'ntcxy' or 'ntxyc'")
            raise AmbiguousFile(
                f"{self} has shape {shape} and does not say what its axes are; give layout, such "
                f"as {example} ({legend})"
            )
        grid = "".join(sorted(letter for letter in layout if letter not in "ntc"))
        repeats = [letter for letter in layout if layout.count(letter) > 1 and letter != "c"]
        if len(layout) != len(shape) or grid not in ("x", "xy", "xyz") or repeats:
            raise ValueError(
                f"layout {layout!r} does not fit {self}, of shape {shape}; give {legend}"
            )
        return layout
