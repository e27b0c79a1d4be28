"""Results as .npz, HDF5, NetCDF or VTK, written frame by frame so that none need be kept."""

import base64
import io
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

from ..atomic import extend, replacing, require_disk, write_bytes
from ..limits import require_memory
from ..optional import optional
from ..problems import Problem
from ..problems.domain import Mesh
from ..problems.registry import describe

# For what HDF5 adds beside the frames. It cuts off what it does not use.
_SPARE_BYTES = 1 << 14


@dataclass
class Series:
    """``frames`` yields ``(N, C, *grid)`` for each of ``steps``.

    ``offsets`` and ``factors`` place a coarse sub-grid on the problem's grid.
    """

    problem: Problem
    frames: Iterator[Tensor]
    steps: range
    offsets: tuple[int, ...] | None = None
    factors: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.offsets is not None and isinstance(self.problem.space, Mesh):
            raise ValueError("a lane of a mesh cannot be written; use Solver.rollout(subgrid=...)")

    @property
    def axes(self) -> list[tuple[float, float]]:
        """The first point and the spacing along each axis of a regular grid."""
        axes, ones = self.problem.space.axes, [1] * len(self.problem.shape)
        placing = zip(axes, self.offsets or [0] * len(ones), self.factors or ones, strict=True)
        return [(a.first + a.spacing * offset, a.spacing * factor) for a, offset, factor in placing]

    @property
    def times(self) -> np.ndarray:
        steps = self.steps
        require_memory(32 * len(steps), f"the times of {len(steps):,} frames", "keep fewer")
        return np.arange(steps.start, steps.stop, steps.step) * self.problem.dt


def writer_for(path: Path) -> Callable[[Path, Series], None]:
    writers = {
        ".npz": _write_npz,
        ".h5": _write_hdf5,
        ".hdf5": _write_hdf5,
        ".nc": _write_netcdf,
        ".pvd": _write_vtk,
    }
    if path.suffix.lower() not in writers:
        raise ValueError(
            f"cannot write {path}; end its name in .npz, .h5, .nc or .pvd (VTK, for ParaView)"
        )
    return writers[path.suffix.lower()]


def _arrays(path: Path, series: Series) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    arrays = (frame.cpu().contiguous().numpy() for frame in series.frames)
    first = next(arrays)
    require_disk(path, first.nbytes * len(series.steps))
    return first, itertools.chain([first], arrays)


def _write_npz(path: Path, series: Series) -> None:
    first, arrays = _arrays(path, series)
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
    first, arrays = _arrays(path, series)
    with h5py.File(header := io.BytesIO(), "w") as file:
        file.attrs["nstagger_layout"] = "ntc" + "xyz"[: first.ndim - 2]
        file.attrs["problem"] = json.dumps(describe(series.problem))
        file["time"] = series.times
        file.create_dataset(
            "frames", (len(first), len(series.steps), *first.shape[1:]), first.dtype
        )
    _fill_frames(path, header, arrays, first.nbytes * len(series.steps))


def _fill_frames(path: Path, header: io.BytesIO, arrays: Iterator[np.ndarray], size: int) -> None:
    """HDF5 crashes when the disk fills up under it, so it gets a file that has all its room."""
    with replacing(path) as partial:
        partial.write_bytes(header.getvalue())
        extend(partial, size + _SPARE_BYTES)
        with optional("h5py", "data").File(partial, "r+") as file:
            frames = file["frames"]
            for index, array in enumerate(arrays):
                frames[:, index] = array


def _write_netcdf(path: Path, series: Series) -> None:
    h5netcdf = optional("h5netcdf", "netcdf", "writing NetCDF")
    first, arrays = _arrays(path, series)
    space = series.problem.space
    coordinates = {"time": ("time", series.times)}
    if not isinstance(space, Mesh):
        for name, n, (start, step) in zip("xyz", first.shape[2:], series.axes, strict=False):
            coordinates[name] = name, start + step * np.arange(n)
    else:
        centroids = space.coordinates().numpy()
        coordinates |= {name: ("cell", centroids[axis]) for axis, name in enumerate("xy")}
    grid = list(dict.fromkeys(dimension for dimension, _ in coordinates.values()))[1:]
    names = "sample", "time", "channel", *grid
    with h5netcdf.File(header := io.BytesIO(), "w") as file:
        file.attrs["nstagger_layout"] = "ntc" + "xyz"[: first.ndim - 2]
        file.attrs["problem"] = json.dumps(describe(series.problem))
        sizes = len(first), len(series.steps), *first.shape[1:]
        file.dimensions = dict(zip(names, sizes, strict=True))
        for name, (dimension, values) in coordinates.items():
            file.create_variable(name, (dimension,), data=values).attrs["axis"] = name[0].upper()
        frames = file.create_variable("frames", names, first.dtype)
        frames.attrs["long_name"] = series.problem.stored_as.quantity or "state"
        if isinstance(space, Mesh):
            frames.attrs["coordinates"] = "x y"
    _fill_frames(path, header, arrays, first.nbytes * len(series.steps))


def _write_vtk(path: Path, series: Series) -> None:
    """A collection file, and a folder beside it with one dataset per sample and frame."""
    folder = path.with_name(f"{path.stem}_vtk")
    folder.mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    problem, space = series.problem, series.problem.space
    for step, frame in zip(series.steps, series.frames, strict=True):
        if step == series.steps[0]:
            require_disk(path, frame.nbytes * len(series.steps))
        for sample, state in enumerate(frame.cpu()):
            # Derived fields need the whole grid.
            fields = (
                problem.fields(state)
                if series.factors is None
                else {f"state{c}": u for c, u in enumerate(state)}
            )
            if series.factors is None and (solids := problem.painter.solids(state)) is not None:
                fields["solid"] = solids.float()
            name = f"sample{sample}_step{step}.{'vtu' if isinstance(space, Mesh) else 'vti'}"
            if not isinstance(space, Mesh):
                _write_xml(folder / name, _image_data(series, fields))
            else:
                data = {key: [value.numpy()] for key, value in fields.items()}
                points = np.pad(space.points, ((0, 0), (0, 1)))
                with replacing(folder / name) as partial:
                    optional("meshio", "mesh").write_points_cells(
                        partial,
                        points,
                        [("triangle", space.cells)],
                        cell_data=data,
                        file_format="vtu",
                    )
            ElementTree.SubElement(
                collection,
                "DataSet",
                timestep=f"{step * problem.dt:.12g}",
                part=str(sample),
                file=f"{folder.name}/{name}",
            )
    _write_xml(path, root)


def _image_data(series: Series, fields: dict[str, Tensor]) -> ElementTree.Element:
    def three(values: list[float], rest: float) -> list[str]:
        return [repr(value) for value in values + [rest] * (3 - len(values))]

    grid, (origin, spacing) = (
        next(iter(fields.values())).shape,
        map(list, zip(*series.axes, strict=True)),
    )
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
    groups: dict[str, ElementTree.Element] = {}
    for name, field in fields.items():
        kind = "CellData" if name in series.problem.painter.cell_fields() else "PointData"
        field = field[(slice(-1),) * field.dim()] if kind == "CellData" else field
        if kind not in groups:
            groups[kind] = ElementTree.SubElement(piece, kind, Scalars=name)
        data = (
            field.numpy().astype(f"<f{field.itemsize}").tobytes(order="F")
        )  # VTK's x runs fastest
        array = ElementTree.SubElement(
            groups[kind], "DataArray", type=f"Float{8 * field.itemsize}", Name=name, format="binary"
        )
        array.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return root


def _write_xml(path: Path, root: ElementTree.Element) -> None:
    write_bytes(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
