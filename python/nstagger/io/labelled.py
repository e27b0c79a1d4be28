"""What a file declares of its axes, units and missing values, by the CF conventions."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..optional import optional
from .stored import Container, Index, Stored, Variable, values_of

# Per axis: the names of dimensions, then the standard names of coordinates.
_NAMES = {
    "n": "n sample samples batch member ensemble realization trajectory run case seed",
    "t": "t nt time times step frame snapshot valid_time forecast_period",
    "c": "c channel channels component species variable field",
    "x": "x xc xg xf xh x_c nx lon cell cells longitude grid_longitude projection_x_coordinate",
    "y": "y yc yg yf yh y_c ny lat latitude grid_latitude projection_y_coordinate",
    "z": "z zc zg zf zh z_c nz lev level depth height altitude air_pressure model_level_number",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?", "t": r"\w+ since .*"}
_SECONDS = {
    r"ps|picosec(ond)?": 1e-12,
    r"ns|nanosec(ond)?": 1e-9,
    r"[uµμ]s|microsec(ond)?": 1e-6,
    r"ms(ec)?|millisec(ond)?": 1e-3,
    r"min(ute)?": 60.0,
    r"h|hr|hour": 3600.0,
    r"d|day": 86400.0,
    r"week": 604800.0,
}
_QUANTITIES = ("vorticity", "stream function", "pressure", "velocity", "temperature")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")


class Axis(NamedTuple):
    """
    Attributes:
        values: The coordinate, ascending unless it repeats itself. Times are in seconds.
        order: The stored place of each value.
        unit: The file's unit of time, in seconds.
        is_even: Whether the values are evenly spaced, up to their rounding.
    """

    values: np.ndarray
    order: np.ndarray
    unit: float
    is_even: bool

    @property
    def spacing(self) -> float:
        return float(np.ptp(self.values)) / (len(self.values) - 1)


def axis_of(coordinate: Stored, length: int) -> Axis | None:
    """None if the coordinate does not measure the axis, as when it only numbers the entries."""
    values = values_of(unpacked(coordinate, "a coordinate"))[:length]
    units = re.sub(
        " (since|after) .*", "", str(coordinate.attributes.get("units", "")).lower().strip()
    )
    if values.dtype.kind in "mM":
        values, units = (values - values[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "fiu" or not 1 < len(values) == length:
        return None
    counts = any(np.array_equal(values, np.arange(length) + first) for first in (0, 1))
    if counts and coordinate.dtype.kind != "f" and units in ("", "1"):
        return None
    order = np.argsort(values)
    if not (np.diff(values[order]) > 0).all():  # repeats or gaps leave the order open
        order = np.arange(length)
    unit = next((s for name, s in _SECONDS.items() if re.fullmatch(f"({name})s?", units)), 1.0)
    values = values[order].astype(float)
    gaps, is_single = np.diff(values), np.array_equal(values, values.astype(np.float32))
    # A far origin, as of a date, must not pass off a missing entry as rounding.
    rounding = min((3e-7 if is_single else 1e-15) * np.abs(values).max(), 0.4 * gaps.mean())
    return Axis(values * unit, order, unit, bool(np.ptp(gaps) <= 0.01 * gaps.mean() + rounding))


def would_reorder(stray: Stored, length: int, letter: str) -> bool:
    """Whether it looks like a coordinate that is out of order. Much else decays in time."""
    axis = axis_of(stray, length)
    if axis is None or not (falls := np.diff(axis.order) < 0).any():
        return False
    return axis.is_even or (letter != "t" and bool(falls.all()))


def labelled_variables(container: Container) -> dict[str, Variable]:
    """The arrays with named dimensions, apart from those that only describe another."""
    helpers = {
        name
        for array in container.arrays.values()
        for role in ("bounds", "coordinates", "cell_measures", "ancillary_variables")
        for name in str(array.attributes.get(role, "")).split()
    }
    rivals: dict[str, list[str]] = {}  # by group, what may be a coordinate without being listed
    for key, array in container.arrays.items():
        group, _, name = key.rpartition("/")
        if len(array.shape) == 1 or _letter(name, array):
            rivals.setdefault(group, []).append(name)
    return {
        key: _variable(container, key, rivals)
        for key, array in container.arrays.items()
        if any(array.dimensions)
        and key.rpartition("/")[2] not in {*array.dimensions, *helpers}
        and array.attributes.get("CLASS") != "DIMENSION_SCALE"
    }


def quantity_of(name: str) -> str | None:
    """A standard name ends with what it measures, as ``atmosphere_relative_vorticity`` does."""
    return next((q for q in _QUANTITIES if name.endswith(q.replace(" ", ""))), None)


def unpacked(stored: Stored, what: str) -> Stored:
    """Scaled as its attributes say, and with NaN for what is missing or outside the valid range."""
    declared = stored.attributes
    if stored.dtype.kind not in "fiu" or declared.keys().isdisjoint(_PACKING + _RANGES):
        return stored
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
        missing = np.isin(raw, marks) | (judged < low) | (judged > high)
        return np.where(missing, np.float32("nan"), values)

    def read(index: Index) -> np.ndarray:
        return decoded(np.asarray(stored.read(index)))

    return replace(stored, dtype=decoded(np.zeros(1, stored.dtype)).dtype, read=read)


def _coordinate(
    container: Container, key: str, dimension: str, rivals: dict[str, list[str]]
) -> tuple[Stored | None, dict[str, Stored]]:
    """By the dimension's name, in the array's group or above. Where that is absent or an index,
    the one along it that declares an axis. Then also, by name, all that lie along it.
    """
    parts, arrays = key.split("/")[:-1], container.arrays
    groups = ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]

    def find(name: str) -> Stored | None:
        return next(filter(None, (arrays.get(f"{at}/{name}".lstrip("/")) for at in groups)), None)

    name, own = dimension.rpartition("/")[2], find(dimension)
    own = own if own and len(own.shape) == 1 else None
    if own and (own.dtype.kind not in "iu" or "units" in own.attributes):
        return own, {}
    listed, said = str(arrays[key].attributes.get("coordinates", "")).split(), _letter(name, own)
    lines, declared = {}, dict[str, Stored]()
    for other in (*(other for at in groups for other in rivals.get(at, ())), *listed):
        if (array := find(other)) is None or array in (own, arrays[key]):
            continue
        letter = _letter(other, array) if other in listed else _unlisted(other, array, said)
        # To tell a meshgrid takes reading it, so no other field is tried.
        if (letter or other in listed or len(array.shape) == 1) and (x := _line_along(array, name)):
            lines[other] = x
            declared |= {letter: x} if letter else {}
    if said in ("n", "t", *declared):  # a place per sample or frame is no grid axis
        return declared.get(said or "", own), lines
    return declared.popitem()[1] if len(declared) == 1 else own, lines


def _unlisted(name: str, array: Stored, said: str | None) -> str | None:
    """Its axis, if it cannot be a field instead, as a depth or a temperature T can."""
    if name.lower() in ("x", "y", "time") or "axis" in array.attributes:
        return letter if said in (None, letter := _letter(name, array)) else None
    return said if said == _letter("" if said == "t" else name, array) else None


def _line_along(coordinate: Stored, dimension: str) -> Stored | None:
    """A coordinate may be repeated along a second dimension, as ``meshgrid`` makes it."""
    if not dimension or dimension not in coordinate.dimensions or len(coordinate.shape) > 2:
        return None
    if len(coordinate.shape) == 1:
        return coordinate
    rows = np.moveaxis(coordinate.read(np.s_[:, :]), coordinate.dimensions.index(dimension), 1)
    is_line = rows.size and (rows == rows[0]).all() and (rows != rows[0, 0]).any()
    return replace(coordinate, shape=rows[0].shape, read=rows[0].__getitem__) if is_line else None


def _letter(dimension: str, coordinate: Stored | None) -> str | None:
    says = {k: str(v).lower() for k, v in (coordinate.attributes if coordinate else {}).items()}
    clues = (
        _LETTERS.get(says.get("axis", "")),
        _LETTERS.get(says.get("standard_name", "")),
        *(a for a, units in _UNITS.items() if re.fullmatch(units, says.get("units", ""))),
        _LETTERS.get(dimension.lower()),
        "z" if says.get("positive") in ("up", "down") else None,
    )
    return next(filter(None, clues), None)


def _variable(container: Container, key: str, rivals: dict[str, list[str]]) -> Variable:
    array = container.arrays[key]
    names = array.scales or array.dimensions
    found, strays = zip(*(_coordinate(container, key, name, rivals) for name in names), strict=True)
    said = [_letter(name, x) or "?" for name, x in zip(array.dimensions, found, strict=True)]
    letters = [
        "c" if size == 1 and (letter == "?" or said.count(letter) > 1) else letter
        for letter, size in zip(said, array.shape, strict=True)
    ]
    # A slice such as (y, z) is a grid of two axes, in that order.
    grid = sorted(letter for letter in letters if letter in "xyz")
    is_clear = "?" not in letters and grid and max(map(letters.count, "ntxyz")) == 1
    layout = "".join("xyz"[grid.index(a)] if a in grid else a for a in letters if is_clear)
    coordinates = {axis: x for axis, x in enumerate(found) if x and letters[axis] != "c"}
    quantity = quantity_of(str(array.attributes.get("standard_name", "")))
    return Variable(array, layout or None, coordinates, quantity, strays=dict(enumerate(strays)))
