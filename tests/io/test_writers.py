import weakref
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader

from nstagger import read_fields
from nstagger.io.writers import Series, writer_for
from nstagger.problems import Periodic

from ..problems.test_mesh import scattered


def write(path, problem, frames, **placement):
    writer_for(path)(
        path, Series(problem, iter(frames.unbind(1)), range(0, 5 * frames.shape[1], 5), **placement)
    )


@pytest.mark.parametrize("name", ["frames.npz", "frames.h5"])
def test_frames_read_back_identical(tmp_path, name):
    write(tmp_path / name, Periodic(8), frames := torch.randn(2, 3, 1, 4, 8))
    assert torch.equal(read_fields(tmp_path / name), frames)


def test_numpy_itself_opens_the_archive(tmp_path):
    write(tmp_path / "frames.npz", Periodic(8), frames := torch.randn(2, 3, 1, 8, 8))
    with np.load(tmp_path / "frames.npz") as saved:
        assert np.array_equal(saved["frames"], frames)
        assert saved["time"] == pytest.approx([0, 0.05, 0.1])


@pytest.mark.parametrize("name", ["frames.npz", "frames.h5", "frames.pvd"])
def test_frames_are_streamed_and_a_failure_leaves_no_file(tmp_path, name):
    made = []

    def frames():
        for _ in range(20):
            made.append(weakref.ref(array := np.zeros((1, 1, 8, 8), "f4")))
            yield torch.from_numpy(array)
        assert sum(frame() is not None for frame in made) <= 3
        raise ValueError("diverged")

    with pytest.raises(ValueError, match="diverged"):
        writer_for(tmp_path / name)(tmp_path / name, Series(Periodic(8), frames(), range(30)))
    assert not any(path.is_file() for path in tmp_path.iterdir())


def last_dataset(path, reader):
    entry = ElementTree.parse(path).findall("Collection/DataSet")[-1]
    reader.SetFileName(str(path.parent / entry.get("file")))
    reader.Update()
    return float(entry.get("timestep")), reader.GetOutput()


def test_vtk_itself_reads_a_subgrid_in_place(tmp_path):
    path = tmp_path / "a <&> b.pvd"
    write(path, Periodic(8), frames := torch.randn(2, 3, 1, 4, 8), offsets=(1, 0), factors=(2, 1))
    time, image = last_dataset(path, vtkXMLImageDataReader())
    assert (time, image.GetDimensions()) == (0.1, (4, 8, 1))
    point = image.FindPoint(5 / 8, 6 / 8, 0)
    assert vtk_to_numpy(image.GetPointData().GetArray("state0"))[point] == frames[1, 2, 0, 2, 6]


def test_vtk_itself_reads_a_mesh(tmp_path):
    problem = scattered(20, 0)
    write(tmp_path / "mesh.pvd", problem, frames := torch.randn(1, 2, 1, *problem.shape))
    _, mesh = last_dataset(tmp_path / "mesh.pvd", vtkXMLUnstructuredGridReader())
    assert np.array_equal(vtk_to_numpy(mesh.GetCellData().GetArray("u")), frames[0, 1, 0])


@pytest.mark.parametrize("room", [100, 40_000])
@pytest.mark.parametrize("name", ["frames.npz", "frames.h5", "frames.nc"])
def test_a_full_disk_is_one_error_and_leaves_no_file(tmp_path, name, room):
    """A limit on the size of files stands for the disk."""
    resource = pytest.importorskip("resource")
    write(tmp_path / name, Periodic(8), torch.zeros(1, 1, 1, 8, 8))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(OSError, match=r"could not write .* unchanged: File too large"):
            write(tmp_path / name, Periodic(8), torch.ones(1, 200, 1, 8, 8))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert not read_fields(tmp_path / name).any()


@pytest.mark.parametrize("name", ["frames.npz", "frames.h5", "frames.nc", "frames.pvd"])
def test_more_than_the_disk_holds_is_refused_at_once(tmp_path, name):
    series = Series(Periodic(512), iter([torch.zeros(1, 1, 512, 512)]), range(10**9))
    with pytest.raises(OSError, match="MB free"):
        writer_for(tmp_path / name)(tmp_path / name, series)
