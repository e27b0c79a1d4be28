"""Results as .npz, HDF5 or VTK, written frame by frame so that none need be kept."""

import base64
import itertools
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from torch import Tensor

from ..atomic import replacing, write_bytes
from ..problems import Problem
from ..problems.base import describe
from .containers import optional


@dataclass
class Series:
    """``frames`` yields ``(N, C, *grid)`` for each of ``steps``.

    ``offsets`` and ``strides`` place a coarse sub-grid on the problem's grid.
    """

    problem: Problem
    frames: Iterator[Tensor]
    steps: range
    offsets: tuple[int, ...] | None = None
    strides: tuple[int, ...] | None = None

    @property
    def times(self) -> np.ndarray:
        return np.array(self.steps) * self.problem.dt


def writer_for(path: Path) -> Callable[[Path, Series], None]:
    writers = {".npz": _write_npz, ".h5": _write_hdf5, ".hdf5": _write_hdf5, ".pvd": _write_vtk}
    if path.suffix.lower() not in writers:
        raise ValueError(
            f"cannot write {path}; end its name in .npz, .h5 or .pvd (VTK, for ParaView)"
        )
    return writers[path.suffix.lower()]


def _arrays(series: Series) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    arrays = (frame.cpu().contiguous().numpy() for frame in series.frames)
    first = next(arrays)
    return first, itertools.chain([first], arrays)


def _write_npz(path: Path, series: Series) -> None:
    first, arrays = _arrays(series)
    extras = {
        "time": series.times,
        "nstagger_layout": np.array("ntc" + "xyz"[: first.ndim - 2]),
        "problem": np.array(json.dumps(describe(series.problem))),
    }
    shape = (len(first), len(series.steps), *first.shape[1:])
    # Frames arrive by time but are stored by sample, so they pass through a file on the same disk.
    with (
        replacing(path) as partial,
        zipfile.ZipFile(partial, "w") as archive,
        tempfile.TemporaryFile(dir=path.parent) as spool,
    ):
        for index, array in enumerate(arrays):
            for sample, values in enumerate(array):
                spool.seek((sample * shape[1] + index) * values.nbytes)
                spool.write(values.data)
        spool.seek(0)
        with archive.open("frames.npy", "w", force_zip64=True) as member:
            header = {"descr": first.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
            shutil.copyfileobj(spool, member)
        for name, value in extras.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, value, allow_pickle=False)


def _write_hdf5(path: Path, series: Series) -> None:
    h5py = optional("h5py", "data")
    first, arrays = _arrays(series)
    with replacing(path) as partial, h5py.File(partial, "w") as file:
        file.attrs["nstagger_layout"] = "ntc" + "xyz"[: first.ndim - 2]
        file.attrs["problem"] = json.dumps(describe(series.problem))
        file["time"] = series.times
        frames = file.create_dataset(
            "frames", (len(first), len(series.steps), *first.shape[1:]), first.dtype
        )
        for index, array in enumerate(arrays):
            frames[:, index] = array


def _write_vtk(path: Path, series: Series) -> None:
    """A collection file, and a folder beside it with one dataset per sample and frame."""
    folder = path.with_name(f"{path.stem}_vtk")
    folder.mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    problem, mesh = series.problem, series.problem.triangles()
    for step, time, frame in zip(series.steps, series.times, series.frames, strict=True):
        for sample, state in enumerate(frame.cpu()):
            # Derived fields need the whole grid.
            fields = (
                problem.fields(state)
                if series.strides is None
                else {f"state{c}": u for c, u in enumerate(state)}
            )
            if series.strides is None and (solids := problem.solids(state)) is not None:
                fields["solid"] = solids.float()
            name = f"sample{sample}_step{step}.{'vti' if mesh is None else 'vtu'}"
            if mesh is None:
                _write_xml(folder / name, _image_data(series, fields))
            else:
                data = {key: [value.numpy()] for key, value in fields.items()}
                points = np.pad(mesh[0], ((0, 0), (0, 1)))
                optional("meshio", "mesh").write_points_cells(
                    folder / name, points, [("triangle", mesh[1])], cell_data=data
                )
            ElementTree.SubElement(
                collection,
                "DataSet",
                timestep=f"{time:.12g}",
                part=str(sample),
                file=f"{folder.name}/{name}",
            )
    _write_xml(path, root)


def _image_data(series: Series, fields: dict[str, Tensor]) -> ElementTree.Element:
    def three(values: list[float], rest: float) -> list[str]:
        return [repr(value) for value in values + [rest] * (3 - len(values))]

    problem, grid = series.problem, next(iter(fields.values())).shape
    cell = [1 / (n - (not problem.periodic)) if problem.unit_box else 1.0 for n in problem.shape]
    origin = [h * i for h, i in zip(cell, series.offsets or [0] * len(cell), strict=True)]
    spacing = [h * s for h, s in zip(cell, series.strides or [1] * len(cell), strict=True)]
    extent = " ".join(f"0 {last}" for last in three([n - 1 for n in grid], 0))
    root = ElementTree.Element(
        "VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    image = ElementTree.SubElement(
        root,
        "ImageData",
        WholeExtent=extent,
        Origin=" ".join(three(origin, 0)),
        Spacing=" ".join(three(spacing, 1)),
    )
    piece = ElementTree.SubElement(image, "Piece", Extent=extent)
    points = ElementTree.SubElement(piece, "PointData", Scalars=next(iter(fields)))
    for name, field in fields.items():
        data = (
            field.numpy().astype(f"<f{field.itemsize}").tobytes(order="F")
        )  # VTK's x runs fastest
        array = ElementTree.SubElement(
            points, "DataArray", type=f"Float{8 * field.itemsize}", Name=name, format="binary"
        )
        array.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return root


def _write_xml(path: Path, root: ElementTree.Element) -> None:
    write_bytes(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
