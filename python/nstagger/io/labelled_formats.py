"""HDF5, NetCDF and Zarr: their arrays as stored, with attributes and named dimensions."""

import base64
import contextlib
import functools
import importlib.util
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..optional import optional
from .stored import UNWRITTEN_FLOAT, Container, Doubts, Index, Refused, Stored, named_damage

_ZARR_METADATA = (".zgroup", ".zarray", ".zmetadata", "zarr.json")
# What NetCDF leaves where nothing was written, unless a variable has a _FillValue of its own.
_UNWRITTEN = {"f4": UNWRITTEN_FLOAT, "f8": UNWRITTEN_FLOAT, "i2": 1 - 2**15, "i4": 1 - 2**31}
_UNWRITTEN |= {"i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}


def open_hdf5(path: Path, matlab: bool) -> Container:
    """NetCDF-4 is HDF5 with dimension scales."""
    if not (matlab or importlib.util.find_spec("h5py")) and importlib.util.find_spec("netCDF4"):
        return open_netcdf(path, "netCDF4")
    h5py = optional("h5py", "data", f"{path}, which is HDF5 or NetCDF-4,")
    arrays, step = {}, -1 if matlab else 1  # MATLAB is column-major, so HDF5 sees its axes reversed

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
            return
        attributes = _plain(node.attrs)
        if "not a netCDF variable" in str(attributes):
            return  # a dimension without a coordinate
        is_elsewhere = node.external or node.is_virtual

        def read(index: Index) -> np.ndarray:
            if is_elsewhere:
                raise Refused(f"{name!r} in {path} lies in other files; give one of those")
            with named_damage(path), h5py.File(path, "r") as file:
                try:
                    return file[name][index[::-1]].T if matlab else file[name][index]
                except OSError:
                    _require_filters(h5py, path, file[name].id.get_create_plist())
                    raise

        if node.dtype.kind in "fiu" and node.fillvalue == _UNWRITTEN.get(node.dtype.str[1:]):
            attributes.setdefault("_FillValue", node.fillvalue)
        scales = {n: axis[0].name[1:] for n, axis in enumerate(node.dims) if len(axis)}
        names, chunks = tuple(map(dimension, node.dims)), node.chunks and node.chunks[::step]
        array = Stored(node.shape[::step], node.dtype, read, attributes, names, scales, chunks)
        if node.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED and not is_elsewhere:
            array.doubts = _fill_doubts(array, node.fillvalue, len)
        elif node.dtype.kind in "fiu" and node.fillvalue and node.dtype.itemsize > 1:
            array.doubts = _fill_doubts(array, fill := node.fillvalue, lambda raw: fill in raw)
        arrays[name] = array

    def dimension(axis: Any) -> str:
        if axis.label or not len(axis):
            return axis.label
        given = str(_plain(axis[0].attrs).get("NAME", ""))
        return given if given.isidentifier() else axis[0].name.rpartition("/")[2]

    with h5py.File(path, "r") as file:
        file.visititems(add)
        attributes = _plain(file.attrs)
        for role, name in (("boundary_conditions", "bc_type"), ("dimensions", "spatial_dims")):
            if isinstance(group := file.get(role), h5py.Group):  # The Well's
                said = (_plain(node.attrs).get(name, ()) for node in (group, *group.values()))
                attributes[name] = [str(word) for words in said for word in np.ravel(words)]
    kind = "matlab" if matlab else "NetCDF" if "_NCProperties" in attributes else "hdf5"
    return Container(kind, arrays, attributes)


def _require_filters(h5py: Any, path: Path, settings: Any) -> None:
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refused(
                f"{path} is compressed by filter {code} ({name.decode(errors='replace')}), which "
                "h5py lacks; point HDF5_PLUGIN_PATH at it, or save the file with gzip (zlib)"
            )


def _fill_doubts(array: Stored, fill: Any, applies: Callable[[np.ndarray], Any]) -> Doubts:
    """A fill value that is not declared missing may be a value too."""
    own, missing = (np.ravel(array.attributes.get(n, ())) for n in ("_FillValue", "missing_value"))
    if fill != fill or fill in own or fill in missing or (missing != missing).any():
        return {}
    doubt = f"{f'entries of {fill}' if fill else 'zeros'} may mark parts that were never written"
    return {
        f"{doubt}; if so, set its attribute missing_value to {fill}, and if not, to NaN": applies
    }


def _plain(attributes: Any) -> dict[str, Any]:
    """HDF5 has bytes for text, and arrays for single values."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.flat[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return {name: plain(value) for name, value in attributes.items()}


def open_netcdf(path: Path, engine: str) -> Container:
    optional(engine, "netcdf", f"{path}, a NetCDF file,")
    xarray = optional("xarray", "netcdf", f"{path}, a NetCDF file,")

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        with (
            named_damage(path),
            warnings.catch_warnings(action="ignore"),
            xarray.open_dataset(path, engine=engine.lower(), decode_cf=False, cache=False) as file,
        ):
            yield file

    def stored(name: str, variable: Any) -> Stored:
        def read(index: Index) -> np.ndarray:
            with opened() as file:
                return np.array(file.variables[name][index].values)

        fill = _UNWRITTEN.get(variable.dtype.str[1:])
        attributes = ({"_FillValue": fill} if fill else {}) | variable.attrs
        return Stored(variable.shape, variable.dtype, read, attributes, variable.dims)

    with opened() as file:
        arrays = {name: stored(name, variable) for name, variable in file.variables.items()}
        return Container("NetCDF", arrays, dict(file.attrs))


def open_classic_netcdf(path: Path, version: int) -> Container:
    """SciPy notices a truncated file, where netCDF4 gives zeros. It does not read version 5."""
    container = open_netcdf(path, "netCDF4" if version == 5 else "scipy")
    promised = sum(math.prod(a.shape) * a.dtype.itemsize for a in container.arrays.values())
    if promised > path.stat().st_size:
        raise Refused(f"{path} is truncated: its header promises {promised:,} bytes; copy it again")
    return container


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).is_file() for name in _ZARR_METADATA)
    with zipfile.ZipFile(path) as archive:
        return not {*archive.namelist()}.isdisjoint(_ZARR_METADATA)


def open_zarr(path: Path) -> Container:
    """An array inside a store is opened with the store, which holds its coordinates."""
    zarr = optional("zarr", "netcdf", f"{path}, a Zarr store,")
    top = path = path.resolve()
    while path.is_dir() and top.parent != top and is_zarr(top.parent):
        top = top.parent
    store = top if top.is_dir() else zarr.storage.ZipStore(top, mode="r")
    pickled = Refused(f"{top} uses the pickle codec, which could run code; save plain numbers")
    try:  # this reads descriptions alone, and runs no codec
        root = zarr.open(store, mode="r")
        members = {"": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    except ValueError as error:
        raise (pickled if "'pickle'" in str(error) else error) from None

    def stored(array: Any) -> Stored:
        if "pickle" in str(array.metadata.to_dict() | {"attributes": None}).lower():
            raise pickled
        attributes = dict(array.attrs)
        names = getattr(array.metadata, "dimension_names", attributes.get("_ARRAY_DIMENSIONS"))
        if isinstance(text := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
            is_coded = text.endswith("=")  # as xarray writes it
            mark = np.frombuffer(base64.b64decode(text), "<f8")[0] if is_coded else float(text)
            attributes["_FillValue"] = mark
        # Version 2 keeps the mark in fill_value, where a zero may also be zarr's default.
        mark = array.fill_value if names and array.metadata.zarr_format == 2 else None
        if mark or (mark == 0 and "scale_factor" in attributes):
            attributes["_FillValue"] = mark
        read, names = named_damage(path)(array.__getitem__), tuple(n or "" for n in names or ())

        own = Stored(array.shape, array.dtype, read, attributes, names, chunks=array.chunks)
        has_gaps = functools.cache(lambda: array.nchunks_initialized < array.nchunks)
        fill, is_odd = array.fill_value, mark == 0 or bool(array.fill_value)
        own.doubts = _fill_doubts(own, fill, lambda raw: has_gaps() or (is_odd and fill in raw))
        return own

    arrays = {name: stored(node) for name, node in members.items() if isinstance(node, zarr.Array)}
    if (inside := path.relative_to(top).as_posix()) in arrays:
        return Container("Zarr", arrays, dict(root.attrs), chosen=inside)
    prefix = f"{inside}/".removeprefix("./")
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return Container("Zarr", own, dict(root.attrs))
