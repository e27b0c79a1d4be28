"""The arrays inside a data file, by name, unread. No format here can run code."""

import contextlib
import importlib
import math
import pickle
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ..limits import require_memory
from .tables import read_table

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass
class Stored:
    """An array that is read only when it is indexed, by a tuple of slices."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass
class Container:
    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"this needs `pip install {package}` (the `{extra}` extra)") from None


def open_container(path: Path) -> Container:
    """The format is told by the content, since names often mislead."""
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise ValueError(f"{path} is empty")
    with _named_damage(path):
        if head.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                return Container("npy", {"": _npy(path, file, 0, path.stat().st_size)})
        if _HDF5_SIGNATURE in (head[:8], head[512:]):
            return _hdf5(path, matlab=head.startswith(b"MATLAB"))
        if head.startswith(b"MATLAB"):
            return _matlab5(path)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                if any(name.endswith("data.pkl") for name in archive.namelist()):
                    return _torch(path, zipped=True)
                return _npz(path, archive)
        if head.startswith(b"\x80"):
            return _torch(path, zipped=False)
    values, notes = read_table(path)
    return Container("text", {"": _in_memory(values)}, notes=notes)


class _Refused(ValueError):
    pass


@contextlib.contextmanager
def _named_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (_Refused, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # each library has failures of its own
        raise ValueError(f"{path} is truncated or corrupt ({error}); copy it again") from None


def _pickled(path: Path) -> _Refused:
    return _Refused(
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
            with _named_damage(path):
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
        raise _Refused(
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
        raise _Refused(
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
    h5py = optional("h5py", "data")
    arrays = {}

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
            return
        if node.external or node.is_virtual:
            return  # its values lie in other files, which the user did not name

        def read(index: tuple[slice, ...]) -> np.ndarray:
            with _named_damage(path), h5py.File(path, "r") as file:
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
    return Container("matlab" if matlab else "hdf5", arrays, attributes)
