"""Data that does not fit what is asked of it is reported."""

import shutil

import h5py
import numpy as np
import pytest

import nstagger
from nstagger.problems import Periodic

from ..helpers import TINY

PROBLEM = Periodic(16)
SHORT = {"training.steps": 2, "data.layout": "ntcxy", "data.trajectories": 2}


def saved(path, steps, every=1, seed=0):
    np.save(path, PROBLEM.solve(PROBLEM.sample(2, seed), steps, every).numpy())
    return {**SHORT, "data.file": str(path)}


@pytest.mark.parametrize(
    ("steps", "every", "more", "message"),
    [
        (12, 1, {}, "horizon is 24, but.* 13 frames"),
        (24, 1, {"data.trajectories": 5}, "has 2 sample"),
        (250, 10, {}, "do not look 1 step"),
    ],
)
def test_training_data(tmp_path, steps, every, more, message):
    overrides = saved(tmp_path / "u.npy", steps, every) | {"data.use": "frames"} | more
    with pytest.warns(UserWarning, match=message) as said:
        nstagger.train(TINY, tmp_path / "run", overrides=overrides)
    assert len(said) == 1


def test_a_moved_project_resumes_unless_its_data_changed(tmp_path):
    (tmp_path / "here").mkdir()
    nstagger.train(TINY, tmp_path / "here/run", overrides=saved(tmp_path / "here/u.npy", 0))
    shutil.move(tmp_path / "here", there := tmp_path / "there")
    overrides = saved(there / "u.npy", 0) | {"training.steps": 3}
    assert nstagger.train(TINY, there / "run", overrides=overrides, resume=True).info["steps"] == 3
    overrides = saved(there / "u.npy", 0, seed=1) | {"training.steps": 4}
    with pytest.raises(ValueError, match=r"u\.npy, holds other values"):
        nstagger.train(TINY, there / "run", overrides=overrides, resume=True)
    assert nstagger.load(there / "run").info["steps"] == 3


def test_truth_and_states(run, tiny_run):
    run("solve", TINY, "--steps", 8, "--every", 4, "--out", "own")
    run("solve", TINY, "--steps", 4, "--set", "problem.viscosity=0.05", "--out", "other")
    for command, message in (
        ("evaluate --truth own/frames.npz --steps 12", "ends at step 8, before step 12"),
        ("evaluate --truth own/frames.npz --steps 6", "none at step 6"),
        ("evaluate --truth own/frames.npz --count 2", "has 1 sample(s), not 2"),
        ("simulate --states own/frames.npz --count 2", "has 1 sample(s), not 2"),
        ("evaluate --truth other/frames.npz", "viscosity 0.05, not 0.001"),
    ):
        name, *options = command.split()
        assert message in run(name, tiny_run, *options, code=1)
    run("simulate", tiny_run, "--states", "other/frames.npz", "--steps", 0)
    with pytest.warns(UserWarning, match="has 3 time.*fewer than the 9"):
        nstagger.read_fields("own/frames.npz", times=slice(9))


def test_a_repeated_end_line_of_zeros(run):
    wave = np.sin(np.linspace(0, 2 * np.pi, 16))
    np.save("ends.npy", np.outer(wave, wave))
    assert "repeats its first x line" in run("solve", TINY, "--states", "ends.npy", code=1)


@pytest.mark.parametrize(
    "text", ["a,b,c\n1.5,2,\n3,4,\n", "a;b;c\n;1,5;2\n;3;4\n", "0,1,2,3\n1.5,2,3,\n4,5,6,\n"]
)
def test_a_named_column_without_values(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match="has no values"):
        nstagger.read_fields(tmp_path / "a.csv")


@pytest.mark.parametrize("opener", [nstagger.read_fields, nstagger.convert, nstagger.load])
def test_a_git_lfs_pointer(tmp_path, opener):
    (tmp_path / "a.pt").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\n")
    with pytest.raises(ValueError, match="git lfs pull"):
        opener(tmp_path / "a.pt")


@pytest.mark.parametrize("grid", [(5,), (4, 6)])
def test_pdebench_groups_with_one_channel(tmp_path, grid):
    values = np.random.default_rng(0).random((2, 3, *grid, 1))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for index, sample in enumerate(values):
            file[f"{index:04}/data"] = sample
            for name, n in zip("txy", sample.shape[:-1], strict=False):
                file[f"{index:04}/grid/{name}"] = np.linspace(0, 1, n)
    assert np.array_equal(nstagger.read_fields(tmp_path / "a.h5"), np.moveaxis(values, -1, 2))


@pytest.mark.parametrize("shape", [(2, 3, 8), (2, 3, 1, 8), (2, 3, 8, 2)], ids=str)
def test_a_field_of_the_well_that_is_constant_along_x(tmp_path, shape):
    values = np.random.default_rng(0).random(shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["n_spatial_dims"] = 2
        file["dimensions/x"], file["dimensions/y"] = np.arange(6.0), np.arange(8.0)
        file[f"t{int(shape[-1] == 2)}_fields/u"] = values
        file[f"t{int(shape[-1] == 2)}_fields/u"].attrs["dim_varying"] = [False, True]
    expected = np.moveaxis(values.reshape(2, 3, 1, 8, -1), -1, 2).repeat(6, 3)
    assert np.array_equal(
        nstagger.read_fields(tmp_path / "a.h5", times=slice(1, 3)), expected[:, 1:]
    )
