"""What a file declares of its axes, units and missing values, by the CF conventions."""

import contextlib
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..optional import optional
from .stored import UNWRITTEN_FLOAT, Container, Index, Stored, Variable, in_memory, values_of

# Per axis: the names of dimensions, then the standard names of coordinates.
_NAMES = {
    "n": "n sample samples batch member ensemble realization trajectory run case seed",
    "t": "t nt time times step frame snapshot valid_time forecast_period",
    "c": "c channel channels component species variable field",
    "x": "x xx xc xg xf xh x_c nx lon cell cells longitude grid_longitude projection_x_coordinate",
    "y": "y yy yc yg yf yh y_c ny lat latitude grid_latitude projection_y_coordinate",
    "z": "z zz zc zg zf zh z_c nz lev level depth height altitude air_pressure model_level_number",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_COUNTERS = ("step", "frame", "snapshot", "nt", "nx", "ny", "nz")
_PLACE = re.compile(r"(?i)[-_]?(pos(ition)?|coord(inate)?|grid|mesh)s?[-_]?")  # as in ypos
_UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?", "t": r"\w+ since .*"}
_PREFIXES = ("", "m|milli", "[uµμ]|micro", "n|nano", "p|pico", "f|femto")
_SECONDS = {f"({prefix})s(ec|econd)?": 1e3**-power for power, prefix in enumerate(_PREFIXES)}
_SECONDS |= {"1": 1, "min(ute)?": 60, "h|hr|hour": 3600, "d|day": 86400, "week": 604800}
_ROLES = ("bounds", "coordinates", "cell_measures", "ancillary_variables")
_QUANTITIES = ("vorticity", "stream function", "pressure", "velocity", "temperature")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")
_Named = dict[str, Stored]


class Axis(NamedTuple):
    """
    Attributes:
        values: The coordinate, ascending unless it repeats itself. Times are in seconds.
        order: The stored place of each value.
        unit: The file's unit of time, in seconds; 1 if it is the ``unknown_unit``.
        is_even: Whether the values are evenly spaced, up to their rounding.
    """

    values: np.ndarray
    order: np.ndarray
    unit: float
    is_even: bool
    unknown_unit: str

    @property
    def spacing(self) -> float:
        return float(np.ptp(self.values)) / (len(self.values) - 1)


def axis_of(coordinate: Stored, length: int) -> Axis | None:
    """None if the coordinate does not measure the axis, as when it only numbers the entries."""
    values = values_of(unpacked(replace(coordinate, doubts={}), "a coordinate"))[:length]
    units = re.sub(r" (since|after) .*|^[\[( ]+|[\]) ]+$", "", _said(coordinate, "units"))
    if values.dtype.kind in "mM":
        values, units = (values - values[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "fiu" or not 1 < len(values) == length:
        return None
    if _counts(values) and coordinate.dtype.kind != "f" and units in ("", "1"):
        return None
    order = np.argsort(values)
    if not (np.diff(values[order]) > 0).all():  # repeats or gaps leave the order open
        order = np.arange(length)
    *factor, name = filter(None, re.split(r"^(\d+\.?\d*(?:e[+-]?\d+)?)[ *]*", units or "1"))
    unit = next((s for form, s in _SECONDS.items() if re.fullmatch(f"({form})s?", name)), None)
    unit, unknown = (unit * float(*factor or [1]), "") if unit else (1.0, units)
    values = values[order].astype(float)
    gaps, is_single = np.diff(values), np.array_equal(values, values.astype(np.float32))
    # A far origin, as of a date, must not pass off a missing entry as rounding.
    rounding = min((3e-7 if is_single else 1e-15) * np.abs(values).max(), 0.4 * gaps.mean())
    is_even = bool(np.ptp(gaps) <= 0.01 * gaps.mean() + rounding)
    return Axis(values * unit, order, unit, is_even, unknown)


def _counts(values: np.ndarray) -> bool:
    return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))


def _said(array: Stored | None, name: str) -> str:
    said = {key.lower(): value for key, value in array.attributes.items()} if array else {}
    return str(said.get(name, said.get(name.rstrip("s"), ""))).lower()


def labelled_variables(container: Container) -> dict[str, Variable]:
    """The arrays, with what their dimensions tell, apart from those that only describe another."""
    said = (str(a.attributes.get(role, "")) for a in container.arrays.values() for role in _ROLES)
    helpers = {*" ".join(said).split()}
    rivals: dict[str, _Named] = {}  # by group and name, what may be a coordinate
    for key, array in container.arrays.items():
        group, _, name = key.rpartition("/")
        if len(array.shape) == 1 or name in (*helpers, *array.dimensions) or _letter(name, array):
            rivals.setdefault(group, {})[name] = array
        if len(array.shape) == 1 and not any(array.dimensions):  # as in a group named grid
            rivals.setdefault(group.rpartition("/")[0], {}).setdefault(name, array)
    return {
        key: _variable(container, key, rivals)
        for key, array in container.arrays.items()
        if array.shape and key.rpartition("/")[2] not in {*array.dimensions, *helpers} - {""}
        if array.attributes.get("CLASS") != "DIMENSION_SCALE"
    }


def quantity_of(name: str) -> str | None:
    """A standard name ends with what it measures, as ``atmosphere_relative_vorticity`` does."""
    return next((q for q in _QUANTITIES if name.endswith(q.replace(" ", ""))), None)


def unpacked(stored: Stored, what: str) -> Stored:
    """Scaled as its attributes say, and with NaN for what is missing. Reading warns of doubts."""
    is_packed = not stored.attributes.keys().isdisjoint(_PACKING + _RANGES)
    doubts = dict(stored.doubts)
    decoded = _decoder(stored, what) if is_packed and stored.dtype.kind in "fiu" else np.asarray

    def read(index: Index) -> np.ndarray:
        values = decoded(raw := np.asarray(stored.read(index)))
        for doubt in [doubt for doubt, applies in doubts.items() if applies(raw)]:
            warnings.warn(f"{what}: {doubt}", stacklevel=4)
            del doubts[doubt]
        # NetCDF's fill outlives its declaration when a file is saved again.
        is_unwritten = raw.dtype.kind == "f" and raw == UNWRITTEN_FLOAT
        return np.where(is_unwritten, np.float32("nan"), values) if np.any(is_unwritten) else values

    return replace(stored, dtype=decoded(np.zeros(0, stored.dtype)).dtype, read=read)


def _decoder(stored: Stored, what: str) -> Callable[..., np.ndarray]:
    declared = stored.attributes
    for name in ("scale_factor", "add_offset", *_RANGES):
        if isinstance(text := declared.get(name), str):
            raise ValueError(f"the {name} of {what} is the text {text!r}; store it as numbers")
    xarray = optional("xarray", "netcdf", "a file with packed or missing values")
    packing = {name: declared[name] for name in _PACKING if name in declared}
    # xarray warns of several marks for missing values, so they become one first.
    listed = [mark for name in _PACKING[:2] for mark in np.ravel(packing.pop(name, ()))]
    marks = np.array(listed, stored.dtype if stored.dtype.kind == "f" else float)
    ends = declared.get("valid_min", -np.inf), declared.get("valid_max", np.inf)
    limits = np.ravel(declared.get("valid_range", ends)).astype(float)
    # A range is meant to be packed as the values are, but whole numbers often get a real one.
    is_real = any(np.asarray(declared.get(name, 0)).dtype.kind == "f" for name in _RANGES)
    is_unsigned = packing.get("_Unsigned") == "true"
    turn = 256.0**stored.dtype.itemsize * is_unsigned  # what a negative number lacks

    def decoded(raw: np.ndarray) -> np.ndarray:
        values = xarray.decode_cf(xarray.Dataset({"v": ("i", raw.ravel(), packing)})).v.values
        judged, (low, high) = (values := values.reshape(raw.shape)), limits
        if raw.dtype.kind == "f" or not is_real:
            judged, (low, high) = (x + turn * (x < 0) if turn else x for x in (raw, limits))
        marked = np.isin(raw, marks) | (raw == UNWRITTEN_FLOAT)
        if (outside := ~marked & ((judged < low) | (judged > high))).any():
            doubt = "values outside its valid range are read as NaN; if they are real, remove it"
            warnings.warn(f"{what}: {doubt}", stacklevel=5)
        return np.where(marked | outside, np.float32("nan"), values)

    return decoded


def _coordinate(field: Stored, axis: int, own: Stored | None, near: _Named) -> Stored | None:
    """Its own, or if that is absent or an index, one along it that tells its axis."""
    dimension = field.dimensions[axis]
    own = _as_line(own or near.get(dimension) or near.get(_bare(dimension)))
    if own and (unit := re.search(r"[\[(].*", dimension)):  # as in "t [ms]"
        own = replace(own, attributes={"units": unit[0]} | own.attributes)
    said, listed = _letter(dimension, own), str(field.attributes.get("coordinates", "")).split()
    is_place = own and own.dtype.kind not in "iu" and said and dimension.lower() not in _COUNTERS
    if _said(own, "units") not in ("", "1") or (is_place and not _counts(values_of(own))):
        return own
    declared, strays = _Named(), list[str]()
    for name, array in near.items():
        # What is not listed may be a field instead, as a depth or a temperature T may.
        letter = _letter("" if name in ("T", *_COUNTERS) else name, array)
        is_clear = letter == said if said else letter in ("x", "y", "t") or _said(array, "axis")
        is_meant = name in listed or (letter and is_clear) or _PLACE.fullmatch(name)
        line = is_meant and array not in (field, own) and _line_along(array, dimension)
        if line and letter:
            declared[letter] = line
        elif line and said not in ("n", "c") and (found := axis_of(line, field.shape[axis])):
            falls = np.diff(found.order) < 0
            strays += [name] * bool(falls.any() and (found.is_even or falls.all()))
    if said in ("n", "t", *declared):  # a place per sample or frame is no grid axis
        own = declared.get(said or "", own)
    elif len(declared) == 1:
        own = declared.popitem()[1]
    for name in strays if strays and not (own and axis_of(own, field.shape[axis])) else ():
        field.doubts[f"it is not sorted by {name!r}; to sort it, name it as its dimension"] = len
    return own


def _as_line(coordinate: Stored | None) -> Stored | None:
    """With dates in place of their text, which classic NetCDF stores letter by letter."""
    if coordinate and coordinate.dtype.kind in "OSTU" and coordinate.shape:
        with contextlib.suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            rows = coordinate.read((slice(None),)).tolist()
            texts = np.array([b"".join(x) if isinstance(x, list) else x for x in rows]).astype(str)
            if all(re.match(r"\d{4}-\d\d", text) for text in texts):
                return in_memory(texts.astype("M8[us]"))
    return coordinate if coordinate and len(coordinate.shape) == 1 else None


def _line_along(coordinate: Stored, dimension: str) -> Stored | None:
    """A coordinate may be repeated along a second dimension, as ``meshgrid`` makes it."""
    if not dimension or dimension not in coordinate.dimensions or len(coordinate.shape) > 2:
        return None
    if len(coordinate.shape) == 1 or coordinate.dtype.kind not in "fiu":
        return _as_line(coordinate)
    rows = np.moveaxis(coordinate.read(np.s_[:, :]), coordinate.dimensions.index(dimension), 1)
    is_line = rows.size and np.ptp(rows, axis=0).max() < 1e-5 * np.ptp(rows[0])
    return replace(coordinate, shape=rows[0].shape, read=rows[0].__getitem__) if is_line else None


def _bare(label: str) -> str:
    return re.split(r" *[\[(]", label)[0]


def _letter(dimension: str, coordinate: Stored | None) -> str | None:
    clues = (
        _LETTERS.get(_said(coordinate, "axis")),
        _LETTERS.get(_said(coordinate, "standard_name")),
        *(a for a, units in _UNITS.items() if re.fullmatch(units, _said(coordinate, "units"))),
        _LETTERS.get(_PLACE.sub("", _bare(dimension)).lower()),
        "z" if _said(coordinate, "positive") in ("up", "down") else None,
    )
    return next(filter(None, clues), None)


def _variable(container: Container, key: str, rivals: dict[str, _Named]) -> Variable:
    if not any((array := container.arrays[key]).dimensions):
        return Variable(array, "xy" if container.format == "text" and array.shape[1:] else None)
    groups = ["/".join(key.split("/")[:depth]) for depth in range(key.count("/") + 1)]
    near = {name: rival for group in groups for name, rival in rivals.get(group, {}).items()}
    scales = {axis: container.arrays.get(path) for axis, path in array.scales.items()}
    found = [_coordinate(array, axis, scales.get(axis), near) for axis in range(len(array.shape))]
    said = [_letter(name, x) or "?" for name, x in zip(array.dimensions, found, strict=True)]
    layout = "".join(
        "c" if size == 1 and (letter == "?" or said.count(letter) > 1) else letter
        for letter, size in zip(said, array.shape, strict=True)
    )
    coordinates = {axis: x for axis, x in enumerate(found) if x and layout[axis] != "c"}
    if container.format == "hdf5":  # its labels are optional, and free text
        layout = {"??": "xy", "x?": "xy", "?y": "xy", "y?": "yx", "?x": "yx"}.get(layout, layout)
    if "?" not in layout:  # a slice such as (y, z) is a grid of two axes, in that order
        grid = sorted(letter for letter in layout if letter in "xyz")
        layout = "".join("xyz"[grid.index(a)] if a in grid else a for a in layout)
        layout = layout if grid and max(map(layout.count, "ntxyz")) == 1 else "?" * len(layout)
    quantity = quantity_of(str(array.attributes.get("standard_name", "")))
    return Variable(array, layout, coordinates, quantity)
