"""The arrays inside a data file, by name, unread. No format here can run code."""

import functools
import math
import pickle
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import torch

from ..limits import require_memory
from ..optional import optional
from ..placeholders import require_content
from ..tables import read_table
from .labelled_formats import is_zarr, open_classic_netcdf, open_hdf5, open_zarr
from .stored import AmbiguousFile, Container, Index, Refused, Stored, in_memory, named_damage

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def open_container(path: Path, has_layout: bool) -> Container:
    """The format is told by the content, since names often mislead."""
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(f"{path} is a folder but no Zarr store; give the data file in it")
        with named_damage(path):
            return open_zarr(path)
    require_content(path)
    with path.open("rb") as file, named_damage(path):
        head = file.read(8200)
        file.seek(0)
        if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return open_classic_netcdf(path, version=head[3])
        if head.startswith(b"\x93NUMPY"):
            return Container("npy", {"": _npy(path, file, path.stat().st_size)})
        if any(head.startswith(_HDF5_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096, 8192)):
            return open_hdf5(path, matlab=head.startswith(b"MATLAB"))
        if head.startswith(b"MATLAB"):
            return _matlab5(path)
        if head.startswith(b"PK"):
            if is_zarr(path):
                return open_zarr(path)
            with zipfile.ZipFile(file) as archive:
                if any(name.endswith("data.pkl") for name in archive.namelist()):
                    return _torch(path, zipped=True)
                return _npz(path, file, archive)
        if head.startswith(b"\x80"):
            return _torch(path, zipped=False)
    values, doubts, refusal = read_table(path)
    if refusal and not has_layout:
        raise AmbiguousFile(f"{path} {refusal}, or give layout to read it as it is")
    return Container("text", {"": replace(in_memory(values), doubts=dict.fromkeys(doubts, len))})


def _pickled(path: Path) -> Refused:
    return Refused(
        f"{path} holds pickled objects, and opening those could run code; save plain numeric "
        "arrays or tensors"
    )


def _whole_on_demand(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]
) -> Stored:
    """For formats that cannot be read in part."""

    @functools.cache
    def whole() -> np.ndarray:
        advice = "save it as .npy or HDF5, which are read in part"
        require_memory(math.prod(shape) * dtype.itemsize, f"unpacking {path}", advice)
        with named_damage(path):
            return load()

    return Stored(shape, dtype, lambda index: whole()[index])


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file)[0] == 1:
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy(path: Path, file: IO[bytes], size: int) -> Stored:
    """``file`` stands at the first of the array's ``size`` bytes."""
    end = file.tell() + size
    shape, fortran, dtype = _npy_header(file)
    if dtype.hasobject:
        raise _pickled(path)
    promised, offset = math.prod(shape) * dtype.itemsize, file.tell()
    if promised > end - offset:
        raise Refused(
            f"{path} is truncated or corrupt: its header promises {promised / 1e9:,.3g} GB, in "
            f"{size:,} bytes"
        )

    def read(index: Index) -> np.ndarray:
        return np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")[index]

    return Stored(shape, dtype, read)


def _npz(path: Path, file: IO[bytes], archive: zipfile.ZipFile) -> Container:
    def stored(member: zipfile.ZipInfo) -> Stored:
        with archive.open(member) as content:
            start = file.tell()  # opening a member leaves the archive's file at its first byte
            shape, _, dtype = _npy_header(content)
        if member.compress_type != zipfile.ZIP_STORED or dtype.hasobject:
            return _whole_on_demand(path, shape, dtype, lambda: np.load(path)[member.filename])
        file.seek(start)
        return _npy(path, file, member.file_size)

    arrays = {m.filename[:-4]: stored(m) for m in archive.infolist() if m.filename.endswith(".npy")}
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
    except (pickle.UnpicklingError, RuntimeError) as error:
        # Without torch's magic number it is some other pickle.
        if isinstance(error, pickle.UnpicklingError) or "magic number" in str(error):
            raise _pickled(path) from None
        raise
    tensors = {
        str(name): (value.float() if value.dtype == torch.bfloat16 else value).detach()
        for name, value in (saved if isinstance(saved, dict) else {"": saved}).items()
        if isinstance(value, torch.Tensor)
    }
    return Container("torch", {name: in_memory(value.numpy()) for name, value in tensors.items()})


def _matlab5(path: Path) -> Container:
    matlab = optional("scipy.io", "data")
    types = {"single": "f4", "double": "f8", "logical": "?"}

    def stored(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        dtype = np.dtype(types.get(kind, kind if "int" in kind else "O"))
        return _whole_on_demand(
            path, shape, dtype, lambda: matlab.loadmat(path, variable_names=[name])[name]
        )

    return Container("matlab", {entry[0]: stored(*entry) for entry in matlab.whosmat(path)})
