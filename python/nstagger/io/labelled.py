"""NetCDF and Zarr, through xarray: packed and missing values, named dimensions and coordinates."""

import contextlib
import importlib.util
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..optional import optional
from .stored import Container, Refused, Stored, named_damage

_ZARR_METADATA = (".zgroup", ".zarray", ".zmetadata", "zarr.json")


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).is_file() for name in _ZARR_METADATA)
    with zipfile.ZipFile(path) as archive:
        return not {*archive.namelist()}.isdisjoint(_ZARR_METADATA)


def open_netcdf(path: Path, classic: bool) -> Container:
    engines = ("netCDF4", "scipy") if classic else ("h5netcdf", "netCDF4")
    engine = next((name for name in engines if importlib.util.find_spec(name)), engines[0])
    optional(engine, "netcdf", f"{path}, a NetCDF file,")
    options = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    return _through_xarray(path, "NetCDF", path, engine=engine.lower(), **options)


def open_zarr(path: Path) -> Container:
    zarr = optional("zarr", "netcdf", f"{path}, a Zarr store,")
    if any(b"pickle" in text.lower() for text in _codecs(path)):
        raise Refused(f"{path} uses the pickle codec, which could run code; save plain numbers")
    store = path if path.is_dir() else zarr.storage.ZipStore(path, mode="r")
    root = zarr.open(store, mode="r")
    members = {"": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    arrays = {name: node for name, node in members.items() if isinstance(node, zarr.Array)}

    def is_labelled(array: Any) -> bool:
        names = getattr(array.metadata, "dimension_names", None)
        return "_ARRAY_DIMENSIONS" in array.attrs or bool(names)

    if "" not in arrays and all(is_labelled(a) or not a.ndim for a in arrays.values()):
        return _through_xarray(path, "Zarr", store, engine="zarr", consolidated=False)
    for name, array in arrays.items():
        if {"scale_factor", "add_offset", "_FillValue"} & {*array.attrs}:
            raise Refused(
                f"{name!r} in {path} is packed but names no dimensions; save it with xarray"
            )

    def stored(array: Any) -> Stored:
        return Stored(array.shape, array.dtype, named_damage(path)(array.__getitem__))

    return Container("Zarr", {name: stored(array) for name, array in arrays.items()})


def _codecs(path: Path) -> Iterator[bytes]:
    """The names of every array's codecs, from each file that may declare them."""

    def names(value: Any, inside: bool = False) -> Iterator[bytes]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from names(item, inside or key in ("codecs", "filters", "compressor"))
        elif isinstance(value, list):
            for item in value:
                yield from names(item, inside)
        elif inside:
            yield str(value).encode()

    with contextlib.ExitStack() as stack:
        root: Any = (
            path if path.is_dir() else zipfile.Path(stack.enter_context(zipfile.ZipFile(path)))
        )
        folders = [root]
        for folder in folders:
            found = [
                json.loads((folder / n).read_bytes())
                for n in _ZARR_METADATA
                if (folder / n).is_file()
            ]
            yield from names(found)
            if not any("shape" in entry for entry in found):  # an array's folder holds only chunks
                folders += [entry for entry in folder.iterdir() if entry.is_dir()]


def _through_xarray(path: Path, kind: str, source: Any, **options: Any) -> Container:
    xarray = optional("xarray", "netcdf", f"{path}, which is {kind},")
    options |= {"decode_times": False, "decode_timedelta": False, "cache": False}

    @contextlib.contextmanager
    def opened() -> Iterator[dict[str, Any]]:
        with named_damage(path), warnings.catch_warnings(action="ignore"):
            if options["engine"] == "scipy":  # classic files have no groups
                groups = {"/": xarray.open_dataset(source, **options)}
            else:
                groups = xarray.open_groups(source, **options)
            try:
                yield groups
            finally:
                for dataset in groups.values():
                    dataset.close()

    def stored(group: str, name: str, variable: Any) -> Stored:
        def read(index: tuple[slice, ...]) -> np.ndarray:
            with opened() as groups:
                return np.array(groups[group].variables[name][index].values)

        return Stored(variable.shape, variable.dtype, read, dict(variable.attrs), variable.dims)

    with opened() as groups:
        arrays = {
            f"{group}/{name}".strip("/"): stored(group, name, variable)
            for group, dataset in groups.items()
            for name, variable in dataset.variables.items()
        }
        return Container(kind, arrays, dict(groups["/"].attrs))
