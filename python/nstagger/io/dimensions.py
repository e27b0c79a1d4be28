"""What named dimensions and their coordinates say of an array."""

from dataclasses import replace

import numpy as np

from .stored import Container, Stored, Variable, values_of

_NAMES = {
    "n": "n sample samples batch member ensemble realization trajectory run case seed",
    "t": "t time times step frame snapshot valid_time",
    "c": "c channel channels component species variable field",
    "x": "x xc xg xf xh x_c nx lon longitude cell cells",
    "y": "y yc yg yf yh y_c ny lat latitude",
    "z": "z zc zg zf zh z_c nz lev level depth height",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_QUANTITIES = ("vorticity", "stream function", "pressure", "velocity", "temperature")


def labelled_variables(container: Container) -> dict[str, Variable]:
    """The arrays with named dimensions, apart from coordinates and their bounds."""
    helpers = {array.attributes.get("bounds") for array in container.arrays.values()}
    return {
        key: _variable(container, key, array)
        for key, array in container.arrays.items()
        if array.dimensions and key.rpartition("/")[2] not in {*array.dimensions, *helpers}
    }


def _coordinate(container: Container, key: str, dimension: str) -> Stored | None:
    """In the array's own group, or in one above it."""
    groups = key.split("/")[:-1]
    paths = ("/".join([*groups[:depth], dimension]) for depth in range(len(groups), -1, -1))
    return next((container.arrays[path] for path in paths if path in container.arrays), None)


def _variable(container: Container, key: str, array: Stored) -> Variable:
    coordinates = [_coordinate(container, key, name) for name in array.dimensions]
    letters = [
        str(found.attributes.get("axis", "") if found else "").lower()[:1]
        or _LETTERS.get(name.lower(), "?")
        for name, found in zip(array.dimensions, coordinates, strict=True)
    ]
    # A slice such as (y, z) is a grid of two axes, in that order.
    grid = sorted(letter for letter in letters if letter in "xyz")
    layout = "".join("xyz"[grid.index(a)] if a in grid else a for a in letters)
    described = (
        f"{array.attributes.get('standard_name', '')} {array.attributes.get('long_name', '')}"
    )
    described = described.lower().replace("_", " ").replace("streamfunction", "stream function")
    variable = Variable(
        array, layout if "?" not in layout and len({*grid}) == len(grid) > 0 else None
    )
    variable.quantity = next((name for name in _QUANTITIES if name in described), None)
    variable.coordinates = {}
    flipped = []
    for axis, (letter, found) in enumerate(zip(layout, coordinates, strict=True)):
        values = values_of(found)
        if values.dtype.kind not in "fiu" or len(values) < 2 or letter in "nc":
            continue
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts and values.dtype.kind != "f":
            variable.notes.append(f"{array.dimensions[axis]} only numbers the entries")
            continue
        if values[-1] < values[0] and letter != "?":
            flipped.append(axis)
            variable.notes.append(f"{array.dimensions[axis]} descends, and is read ascending")
        variable.coordinates[axis] = np.sort(values) if axis in flipped else values
    variable.stored = _reversed(array, flipped)
    return variable


def _reversed(array: Stored, axes: list[int]) -> Stored:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        wanted = list(index)
        for axis in axes:
            picked = range(array.shape[axis])[::-1][index[axis]][::-1]
            wanted[axis] = slice(picked.start, picked.stop, picked.step)
        return np.flip(array.read(tuple(wanted)), tuple(axes))

    return replace(array, read=read) if axes else array
