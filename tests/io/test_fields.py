"""One non-square array, written as each source writes it, reads back identical."""

import io
import itertools
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from nstagger import read_fields
from nstagger.io.states import StateFile
from nstagger.problems import Cavity, Periodic

NTCXY = np.random.default_rng(0).standard_normal((3, 4, 2, 5, 7)).astype(np.float32)
NTXY = NTCXY[:, :, 0]


def assert_reads(path, expected, key=None, layout=None):
    expected = torch.tensor(np.array(expected))
    torch.testing.assert_close(read_fields(path, key, layout), expected, rtol=0, atol=0)
    part = read_fields(path, key, layout, samples=slice(-1, None), times=slice(0, None, 2))
    assert torch.equal(part, expected[-1:, ::2])


def write_hdf5(path, arrays, attributes=(), **options):
    with h5py.File(path, "w", **options) as file:
        file.attrs.update(attributes)
        for name, values in arrays.items():
            file[name] = values


def write_matlab73(path, arrays):
    write_hdf5(path, {name: values.T for name, values in arrays.items()}, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def through_file(save):
    def write(path, values):
        with path.open("wb") as file:
            save(file, values)

    return write


WRITERS = {
    "npy": through_file(np.save),
    "fortran": through_file(lambda file, a: np.save(file, np.asfortranarray(a))),
    "big-endian": through_file(lambda file, a: np.save(file, a.astype(a.dtype.newbyteorder(">")))),
    "npz": through_file(lambda file, a: np.savez(file, t=np.arange(4), data=np.asfortranarray(a))),
    "compressed": through_file(np.savez_compressed),
    "pt": lambda path, a: torch.save(torch.tensor(a), path),
    "old pt": lambda path, a: torch.save(
        {"w": torch.tensor(a)}, path, _use_new_zipfile_serialization=False
    ),
    "mat5": through_file(lambda file, a: scipy.io.savemat(file, {"w": a})),
    "mat73": lambda path, a: write_matlab73(path, {"w": a}),
    "hdf5": lambda path, a: write_hdf5(path, {"group/w": a.astype(a.dtype.newbyteorder(">"))}),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_in_every_layout(tmp_path, writer, dtype):
    for order in itertools.permutations(range(5)):
        WRITERS[writer](path := tmp_path / "data.bin", NTCXY.astype(dtype).transpose(order))
        assert_reads(path, NTCXY.astype(dtype), layout="".join("ntcxy"[axis] for axis in order))
    with pytest.raises(ValueError, match="give layout"):
        read_fields(path)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_truncated_file_is_named(tmp_path, writer):
    WRITERS[writer](path := tmp_path / "data.bin", NTCXY)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(ValueError, match="truncated"):
        read_fields(path, layout="ntcxy")


@pytest.mark.parametrize("write", [scipy.io.savemat, write_matlab73])
def test_fno_navier_stokes(tmp_path, write):
    write(
        path := tmp_path / "ns.mat",
        {"a": NTXY[:, 0], "u": NTXY.transpose(0, 2, 3, 1), "t": np.arange(1.0, 5)[None]},
    )
    assert_reads(path, NTCXY[:, :, :1])
    assert_reads(path, NTCXY[:, :1, :1], "a")


def test_neuraloperator(tmp_path):
    torch.save(
        {"x": torch.tensor(NTXY[:, 0] > 0), "y": torch.tensor(NTXY[:, 1]).mT.contiguous().mT},
        path := tmp_path / "darcy.pt",
    )
    assert_reads(path, (NTCXY[:, :1, :1] > 0).astype("f4"), "x")
    assert_reads(path, NTCXY[:, 1:2, :1], "y")
    with pytest.raises(ValueError, match="choose one with key"):
        read_fields(path)


def test_pdebench(tmp_path):
    last, path = NTCXY.transpose(0, 1, 3, 4, 2), tmp_path / "data.h5"
    write_hdf5(
        path,
        {"velocity": last, "particles": last[..., :1], "force": last[:, 0]},
        {"latestIndex": 2},
    )
    assert_reads(path, NTCXY[:, :3])
    assert_reads(path, NTCXY[:, :1], "force")
    write_hdf5(
        path,
        {f"{n:04}/data": last[n].swapaxes(1, 2) for n in range(3)}
        | {
            f"0000/grid/{name}": np.arange(float(n))
            for name, n in zip("txy", (4, 5, 7), strict=True)
        },
    )
    assert_reads(path, NTCXY)  # only this order fits the sides
    write_hdf5(path, {f"{n:04}/data": last[n, :, :, :5] for n in range(3)})
    assert_reads(path, NTCXY[..., :5])  # the documented order
    grid = {"x-coordinate": np.arange(5.0), "y-coordinate": -np.arange(7.0)}
    write_hdf5(path, {"Vx": NTXY[0], "t-coordinate": np.arange(5.0)} | grid)
    assert_reads(path, NTCXY[:1, :, :1, :, ::-1])
    write_hdf5(
        path,
        {"Vx": NTXY, "density": NTXY, "x-coordinate": np.arange(5), "y-coordinate": np.arange(7)},
    )
    assert_reads(path, NTCXY[:, :, :1], "Vx")


def write_well(path, values, height=1.0, boundary="PERIODIC"):
    _, frames, _, nx, ny = values.shape
    grid = {
        "time": 0.1 * np.arange(frames),
        "x": np.arange(nx) / nx,
        "y": height * np.arange(ny) / ny,
    }
    fields = {
        "t0_fields/vorticity": values[:, :, 0],
        "t0_fields/depth": values[0, :, 0],
        "t1_fields/velocity": np.moveaxis(values, 2, -1),
    }
    write_hdf5(
        path, fields | {f"dimensions/{k}": v for k, v in grid.items()}, {"n_spatial_dims": 2}
    )
    with h5py.File(path, "a") as file:
        file["t0_fields/depth"].attrs["sample_varying"] = False
        file.create_group("boundary_conditions/x").attrs["bc_type"] = boundary


def test_the_well(tmp_path):
    write_well(path := tmp_path / "well.hdf5", NTCXY)
    assert_reads(path, NTCXY, "velocity")
    assert_reads(path, NTCXY[:1, :, :1], "t0_fields/depth")
    with pytest.raises(ValueError, match="did you mean 't1_fields/velocity'"):
        read_fields(path, "t1_fields/velocty")


def test_the_well_names_its_axes_and_their_order(tmp_path):
    write_well(path := tmp_path / "well.hdf5", NTCXY)
    with h5py.File(path, "a") as file:
        file.move("dimensions/x", "dimensions/r")
        file["dimensions/r"][:] = file["dimensions/r"][:][::-1]
        file["dimensions"].attrs["spatial_dims"] = ["r", "y"]
    assert_reads(path, NTCXY[:, :, :1, ::-1], "vorticity")
    write_well(path, NTCXY[:, :, ::-1].swapaxes(3, 4))
    with h5py.File(path, "a") as file:
        for old, new in ("xr", "yx", "ry"):
            file.move(f"dimensions/{old}", f"dimensions/{new}")
        file["dimensions"].attrs["spatial_dims"] = ["y", "x"]
    assert_reads(path, NTCXY, "velocity")


def test_pdearena(tmp_path):
    write_hdf5(
        path := tmp_path / "smoke.h5",
        {f"train/{name}": NTXY.astype("f8") for name in ("u", "vx", "vy")},
    )
    assert_reads(path, NTCXY[:, :, :1].astype("f8"), "u")
    with pytest.raises(ValueError, match="not periodic; it holds smoke"):
        StateFile(path, "u", None, Periodic(5))


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.save(file, np.array({"u": NTXY})),
        lambda file: np.savez(file, u=np.array([{}, {}])),
        lambda file: torch.save(torch.nn.Linear(1, 1), file),
        lambda file: pickle.dump({"u": NTXY}, file),
    ],
)
@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
def test_pickled_objects_are_refused(tmp_path, save):
    save(buffer := io.BytesIO())
    (tmp_path / "data").write_bytes(buffer.getvalue())
    with pytest.raises(ValueError, match="pickled"):
        read_fields(tmp_path / "data")


@pytest.mark.filterwarnings("ignore:.*never written")
def test_huge_files_are_read_in_part_and_refused_whole(tmp_path):
    with h5py.File(path := tmp_path / "huge.h5", "w") as file:
        file.create_dataset("u", (10**5, 10**4, 64, 48), "f4", chunks=(1, 1, 64, 48))[7, 9] = 1
    assert read_fields(path, layout="ntxy", samples=slice(7, 8), times=slice(9, 10)).eq(1).all()
    with pytest.raises(MemoryError, match=r"about .* GB"):
        read_fields(path, layout="ntxy")
    with (tmp_path / "lying.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with pytest.raises(ValueError, match="promises 4e\\+03 GB"):
        read_fields(tmp_path / "lying.npy")


@pytest.mark.parametrize("writer", ["npy", "npz", "mat73"])
def test_reading_a_part_allocates_only_that_part(tmp_path, writer):
    WRITERS[writer](path := tmp_path / "data", np.ones((500, 100, 100), "f4"))
    tracemalloc.start()
    read_fields(path, layout="nxy", samples=slice(3, 4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


def test_a_file_that_does_not_fit_the_problem_is_reported(tmp_path):
    problem, path = Periodic(32), tmp_path / "well.h5"
    frames = problem.solve(problem.sample(2), 10, 10).numpy()
    write_well(path, frames)
    fitting = StateFile(path, "vorticity", None, problem)
    assert fitting.steps_between_frames(None) == 10
    assert torch.equal(fitting.states(slice(2), 1), torch.tensor(frames[:, 1]))
    misfits = [
        (frames[..., :16], {}, "grid is 32x16"),
        (frames, {"height": 2.0}, "spacing"),
        (frames, {"boundary": "wall"}, "not periodic"),
        (frames + np.arange(32, dtype="f4"), {}, "jumps across the y boundary"),
        (frames[..., [*range(31), 0], :], {}, "repeats its first x line"),
        (frames * np.nan, {}, "NaN"),
    ]
    for values, options, message in misfits:
        write_well(path, values, **options)
        with pytest.raises(ValueError, match=message):
            StateFile(path, "vorticity", None, problem).states(slice(2), 0)
    with pytest.raises(ValueError, match=r"0\.1 apart"):
        StateFile(path, "vorticity", None, problem).steps_between_frames(1)
    with pytest.raises(ValueError, match="boundaries are periodic"):
        StateFile(path, "vorticity", None, Cavity(32))
