"""NetCDF and Zarr, as xarray writes them."""

import json
import math
import sys

import numpy as np
import pytest
import torch
import xarray as xr

from nstagger import read_fields
from nstagger.io.states import StateFile
from nstagger.problems import Periodic

from ..helpers import TINY

PROBLEM = Periodic(16)
FRAMES = PROBLEM.solve(PROBLEM.sample(2), 3)
WRITERS = {
    "netcdf4": lambda data, path, **o: data.to_netcdf(path, engine="netcdf4", **o),
    "h5netcdf": lambda data, path, **o: data.to_netcdf(path, engine="h5netcdf", **o),
    "classic": lambda data, path, **o: data.to_netcdf(path, engine="scipy", **o),
    "zarr2": lambda data, path, **o: data.to_zarr(path, zarr_format=2, **o),
    "zarr3": lambda data, path, **o: data.to_zarr(path, zarr_format=3, consolidated=False, **o),
}


def dataset(side=1.0):
    line = side * np.arange(16) / 16
    coordinates = {"time": 0.01 * np.arange(4), "x": line, "y": line}
    values = FRAMES[:, :, 0].numpy().copy()
    return xr.Dataset({"w": (("member", "time", "x", "y"), values)}, coordinates)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_packed_missing_reordered_and_descending(tmp_path, write):
    data = dataset()
    data["w"][1, 2, 3, 4] = np.nan
    data = data.transpose("time", "y", "member", "x").isel(y=slice(None, None, -1))
    packing = {"dtype": "int16", "scale_factor": 2e-5, "add_offset": 0.05, "_FillValue": -32768}
    write(data, tmp_path / "flow", encoding={"w": packing})
    expected = FRAMES.clone()
    expected[1, 2, 0, 3, 4] = math.nan
    found = read_fields(tmp_path / "flow").float()
    torch.testing.assert_close(found, expected, atol=1.1e-5, rtol=0, equal_nan=True)
    part = read_fields(tmp_path / "flow", samples=slice(1), times=slice(1, None, 2)).float()
    assert torch.equal(part, found[:1, 1::2])
    file = StateFile(tmp_path / "flow", None, None, PROBLEM)
    assert file.steps_between_frames(None) == 1
    with pytest.raises(ValueError, match="NaN"):
        file.states(slice(2), 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: dataset(2 * math.pi), "domain is 6.283 long in x"),
        (lambda d: d.assign_coords(y=np.linspace(0, 1, 16)), "repeated end line"),
        (lambda d: d.assign_coords(x=d.x**2), "not evenly spaced"),
        (lambda d: d.assign_coords(time=[0, 0.01, 0.015, 0.03]), "from 0.005 to 0.015 apart"),
        (lambda d: d.rename(x="a", y="b"), "dimensions member, time, a, b.*give layout"),
        (lambda d: d.assign(w=d.w.assign_attrs(long_name="Stream function")), "not vorticity"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, change, message):
    change(dataset()).to_netcdf(tmp_path / "flow.nc")
    with pytest.raises(ValueError, match=message):
        StateFile(tmp_path / "flow.nc", None, None, PROBLEM).steps_between_frames(None)


def test_groups_other_names_and_coordinates_that_only_count(tmp_path):
    data = dataset().rename(x="east", y="lat").assign_coords(lat=np.arange(16))
    data["east"].attrs["axis"] = "X"
    data.to_netcdf(tmp_path / "flow.nc", group="runs/first")
    assert torch.equal(
        StateFile(tmp_path / "flow.nc", "w", None, PROBLEM).first_states(2), FRAMES[:, 0]
    )


@pytest.mark.parametrize("name", ["netcdf4", "classic", "zarr2"])
def test_without_xarray_nothing_is_misread(tmp_path, monkeypatch, name):
    WRITERS[name](dataset(), tmp_path / "flow")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        read_fields(tmp_path / "flow")


def test_a_zarr_codec_that_runs_code_is_refused(tmp_path):
    dataset().to_zarr(tmp_path / "flow", zarr_format=2, consolidated=False)
    header = json.loads((path := tmp_path / "flow/w/.zarray").read_text())
    path.write_text(json.dumps(header | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(ValueError, match="pickle codec"):
        read_fields(tmp_path / "flow")


def test_results_open_in_xarray_and_come_back_from_it(run, tmp_path, tiny_run):
    run("solve", TINY, "--steps", 3, "--count", 2, "--format", "nc", "--out", "a")
    with xr.open_dataset(tmp_path / "a/frames.nc") as data:
        assert data.frames.dims == ("sample", "time", "channel", "x", "y")
        assert (data.x[1], data.time[1]) == (1 / 16, 0.01)
        data.transpose("y", "x", ...).to_netcdf(tmp_path / "again.nc")
    assert torch.equal(read_fields(tmp_path / "again.nc"), FRAMES)
    run("simulate", tiny_run, "--steps", 4, "--subgrid", "0,1", "--format", "nc", "--out", "b")
    with xr.open_dataset(tmp_path / "b/frames.nc") as data:
        assert data.y[:2].values.tolist() == [1 / 16, 3 / 16]
