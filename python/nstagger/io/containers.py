"""The arrays inside a data file, by name, unread. No format here can run code."""

import importlib
import importlib.util
import math
import pickle
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ..limits import require_memory
from ..optional import optional
from ..placeholders import require_content
from . import labelled
from .stored import Container, Refused, Stored, named_damage
from .tables import read_table

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Read as bare HDF5, a file with any of these attributes would lose its meaning.
_NETCDF_MARKS = (
    "_NCProperties",
    "_Netcdf4Dimid",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
)


def open_container(path: Path) -> Container:
    """The format is told by the content, since names often mislead."""
    if path.is_dir():
        if not labelled.is_zarr(path):
            raise ValueError(f"{path} is a folder but no Zarr store; give the data file in it")
        with named_damage(path):
            return labelled.open_zarr(path)
    require_content(path)
    with path.open("rb") as file:
        head = file.read(520)
    with named_damage(path):
        if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return labelled.open_netcdf(path, classic=True)
        if head.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                return Container("npy", {"": _npy(path, file, 0, path.stat().st_size)})
        if _HDF5_SIGNATURE in (head[:8], head[512:]):
            return _hdf5(path, matlab=head.startswith(b"MATLAB"))
        if head.startswith(b"MATLAB"):
            return _matlab5(path)
        if head.startswith(b"PK"):
            if labelled.is_zarr(path):
                return labelled.open_zarr(path)
            with zipfile.ZipFile(path) as archive:
                if any(name.endswith("data.pkl") for name in archive.namelist()):
                    return _torch(path, zipped=True)
                return _npz(path, archive)
        if head.startswith(b"\x80"):
            return _torch(path, zipped=False)
    values, notes = read_table(path)
    return Container("text", {"": _in_memory(values)}, notes=notes)


def _pickled(path: Path) -> Refused:
    return Refused(
        f"{path} holds pickled objects, and opening those could run code; save plain numeric "
        "arrays or tensors"
    )


def _in_memory(values: np.ndarray) -> Stored:
    return Stored(values.shape, values.dtype, values.__getitem__)


def _whole_on_demand(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]
) -> Stored:
    """For formats that cannot be read in part."""
    loaded: list[np.ndarray] = []

    def read(index: tuple[slice, ...]) -> np.ndarray:
        if not loaded:
            size = math.prod(shape) * dtype.itemsize
            require_memory(
                size, f"unpacking {path}", "save it as .npy or HDF5, which are read in part"
            )
            with named_damage(path):
                loaded.append(load())
        return loaded[0][index]

    return Stored(shape, dtype, read)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )(file)


def _npy(path: Path, file: IO[bytes], start: int, size: int) -> Stored:
    """``file`` is open on ``size`` bytes that lie at ``start`` in ``path``."""
    shape, fortran, dtype = _npy_header(file)
    if dtype.hasobject:
        raise _pickled(path)
    promised, offset = math.prod(shape) * dtype.itemsize, file.tell()
    if promised > size - offset:
        raise Refused(
            f"{path} is truncated or corrupt: its header promises {promised / 1e9:,.3g} GB, in "
            f"{size:,} bytes"
        )

    def read(index: tuple[slice, ...]) -> np.ndarray:
        return np.memmap(path, dtype, "r", start + offset, shape, "F" if fortran else "C")[index]

    return Stored(shape, dtype, read)


def _npz(path: Path, archive: zipfile.ZipFile) -> Container:
    def unpack(member: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[member]

    arrays = {}
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as file:
            shape, _, dtype = _npy_header(file)
            if member.compress_type != zipfile.ZIP_STORED or dtype.hasobject:
                arrays[name] = _whole_on_demand(path, shape, dtype, lambda name=name: unpack(name))  # type: ignore[misc]
                continue
            with path.open("rb") as raw:  # the local header ends with two lengths to skip
                raw.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            file.seek(0)
            arrays[name] = _npy(path, file, start, member.file_size)
    if not arrays:
        raise Refused(
            f"{path} is a zip archive without arrays; save a spreadsheet as CSV, or unpack it"
        )
    return Container("npz", arrays)


def _torch(path: Path, zipped: bool) -> Container:
    if not zipped:
        require_memory(path.stat().st_size, f"loading {path}", "save it again with a current torch")
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=zipped)
    except pickle.UnpicklingError:
        raise _pickled(path) from None
    except RuntimeError as error:
        if "magic number" in str(error):  # a pickle, but not one of torch's
            raise _pickled(path) from None
        raise
    tensors = {
        str(k): v
        for k, v in (saved if isinstance(saved, dict) else {"": saved}).items()
        if isinstance(v, torch.Tensor)
    }
    widened = {k: v.float() if v.dtype == torch.bfloat16 else v for k, v in tensors.items()}
    return Container(
        "torch", {name: _in_memory(value.detach().numpy()) for name, value in widened.items()}
    )


def _matlab5(path: Path) -> Container:
    matlab = optional("scipy.io", "data")
    types = {"single": "f4", "double": "f8", "logical": "?"}

    def stored(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        dtype = np.dtype(types.get(kind, kind if "int" in kind else "O"))
        return _whole_on_demand(
            path, shape, dtype, lambda: matlab.loadmat(path, variable_names=[name])[name]
        )

    return Container("matlab", {entry[0]: stored(*entry) for entry in matlab.whosmat(path)})


def _hdf5(path: Path, matlab: bool) -> Container:
    if not (matlab or importlib.util.find_spec("h5py")) and importlib.util.find_spec("netCDF4"):
        return labelled.open_netcdf(path, classic=False)
    h5py = optional("h5py", "data", f"{path}, which is HDF5 or NetCDF-4,")
    arrays = {}

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
            return
        if node.external or node.is_virtual:
            return  # its values lie in other files, which the user did not name

        def read(index: tuple[slice, ...]) -> np.ndarray:
            with named_damage(path), h5py.File(path, "r") as file:
                return file[name][index[::-1]].T if matlab else file[name][index]

        # MATLAB is column-major, so HDF5 sees all of its axes reversed.
        arrays[name] = Stored(
            node.shape[::-1] if matlab else node.shape, node.dtype, read, dict(node.attrs)
        )

    with h5py.File(path, "r") as file:
        file.visititems(add)
        attributes = dict(file.attrs)
        boundaries = file.get("boundary_conditions")
        if isinstance(boundaries, h5py.Group):
            attributes["bc_types"] = [node.attrs.get("bc_type", "") for node in boundaries.values()]
    marks = {name for array in arrays.values() for name in array.attributes} | {*attributes}
    if not matlab and not marks.isdisjoint(_NETCDF_MARKS):
        container = labelled.open_netcdf(path, classic=False)
        container.arrays = {k: a for k, a in container.arrays.items() if k in arrays}
        return container
    return Container("matlab" if matlab else "hdf5", arrays, attributes)
