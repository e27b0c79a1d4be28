"""NetCDF, Zarr and HDF5 that declare their axes."""

import json
import math
import shutil
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from nstagger import read_fields
from nstagger.io.fields import FieldFile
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
        (lambda d: d.assign(w=d.w.assign_attrs(standard_name="air_pressure")), "not vorticity"),
        (lambda d: d.assign_coords(x=d.x % 0.5), "not evenly spaced"),
        (lambda d: d.assign_coords(time=1e9 + np.array([0, 0.01, 0.02, 0.04])), "to 0.02 apart"),
        (lambda d: d.assign_coords(time=d.time.assign_attrs(units="days")), "give --every"),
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


@pytest.mark.parametrize(
    "role", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}]
)
def test_a_zarr_codec_that_runs_code_is_refused(tmp_path, role):
    dataset().to_zarr(tmp_path / "flow", zarr_format=2, consolidated=False)
    header = json.loads((path := tmp_path / "flow/w/.zarray").read_text())
    path.write_text(json.dumps(header | role))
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


@given(time=st.permutations(range(4)), x=st.permutations(range(16)), first=st.integers(0, 3))
def test_any_order_is_sorted_by_its_coordinate(tmp_path, time, x, first):
    dataset().isel(time=time, x=x).to_netcdf(tmp_path / "flow.nc")
    found = read_fields(tmp_path / "flow.nc", times=slice(first, None, 2))
    assert torch.equal(found, FRAMES[:, first::2])


def test_an_uneven_grid_is_read_with_a_warning(tmp_path):
    dataset().assign_coords(y=np.arange(16.0) ** 2).to_netcdf(tmp_path / "flow.nc")
    with pytest.warns(UserWarning, match="not evenly spaced in y"):
        assert torch.equal(read_fields(tmp_path / "flow.nc"), FRAMES)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(
    ("times", "dt", "steps"),
    [
        (np.datetime64("2000-01-01") + np.arange(4) * np.timedelta64(20, "ms"), 0.01, 2),
        (np.arange(4) * np.timedelta64(1, "ms"), 0.001, 1),
        (np.datetime64("2000-01-01") + np.arange(4) * np.timedelta64(1, "m"), 20.0, 3),
    ],
)
def test_times_count_seconds(tmp_path, write, times, dt, steps):
    write(dataset().assign_coords(time=times), tmp_path / "flow")
    file = StateFile(tmp_path / "flow", None, None, Periodic(16, dt=dt))
    assert file.steps_between_frames(None) == steps


@pytest.mark.parametrize(
    "attributes",
    [
        [{"axis": "T"}, {"axis": "Y"}, {"axis": "X"}],
        [{"standard_name": name} for name in ("time", "latitude", "projection_x_coordinate")],
        [{"units": name} for name in ("seconds since 2000-1-1", "degrees_north", "degree_E")],
    ],
)
@pytest.mark.parametrize("names", ["abc", "ABC"], ids=["of the dimension", "listed"])
def test_axes_by_what_their_coordinates_declare(tmp_path, attributes, names):
    old = dataset().transpose("member", "time", "y", "x").isel(x=slice(None, None, -1))
    along = zip(names, "abc", (old.time, old.y, old.x), attributes, strict=True)
    coordinates = {name: (axis, x.values, says) for name, axis, x, says in along}
    field = ("member", *"abc"), old.w.values, {"long_name": "curl of the velocity"}
    xr.Dataset({"w": field}, coordinates).expand_dims(z=[0.5]).to_netcdf(tmp_path / "flow.nc")
    file = StateFile(tmp_path / "flow.nc", None, None, PROBLEM)
    assert torch.equal(file.trajectories(2, 3, file.steps_between_frames(None), 3), FRAMES)


def by_netcdf4(path, kind, dtype="f4", records=None, **attributes):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in (("time", records), ("x", 16), ("y", 16)):
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time")[:] = np.arange(4) / 100
        (field := file.createVariable("w", dtype, ("time", "x", "y"))).setncatts(attributes)
        field[:3] = FRAMES[0, :3, 0].numpy()


UNSIGNED = {"_Unsigned": "true", "valid_range": np.int16([0, -32768])}
KINDS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("i2", {"scale_factor": 1e-4}),
        ("f8", {"valid_range": [-0.01, 0.02]}),
        ("i2", {"scale_factor": 1e-4, "valid_min": np.int16(0)}),
        ("i2", {"scale_factor": 1e-6, "add_offset": -0.03, **UNSIGNED}),
    ],
)
def test_missing_values_are_those_that_netcdf4_masks(tmp_path, kind, dtype, attributes):
    by_netcdf4(tmp_path / "a.nc", kind, dtype, 4, **attributes)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["w"][:].filled(np.nan)
    assert np.isnan(expected[3]).all()
    np.testing.assert_allclose(read_fields(tmp_path / "a.nc")[0, :, 0], expected, rtol=1e-6)


@pytest.mark.parametrize(("kind", "lost"), list(zip(KINDS, (4, 4, 1000), strict=True)))
@pytest.mark.parametrize("records", [None, 4])
def test_a_truncated_netcdf_file_is_named(tmp_path, kind, records, lost):
    by_netcdf4(path := tmp_path / "a.nc", kind, records=records)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="truncated"):
        read_fields(path)


@pytest.mark.parametrize("name", ["zarr2", "zarr3"])
def test_a_zipped_store(tmp_path, name):
    WRITERS[name](dataset(), store := tmp_path / "a")
    assert torch.equal(read_fields(shutil.make_archive(store, "zip", store)), FRAMES)


def test_zeros_in_zarr_2_stay_zeros(tmp_path):
    group = zarr.open_group(tmp_path / "a", mode="w", zarr_format=2)
    array = group.create_array("w", shape=(3, 2), dtype="f4")
    array[:], array.attrs["_ARRAY_DIMENSIONS"] = [[0, 1], [2, 0], [4, 5]], ["y", "x"]
    assert read_fields(tmp_path / "a").tolist() == [[[[[0, 2, 4], [1, 0, 5]]]]]


@pytest.mark.parametrize("name", ["zarr2", "zarr3"])
def test_an_array_inside_a_store_keeps_its_coordinates(tmp_path, name):
    data = dataset().transpose("y", ...).roll(x=5, roll_coords=True)
    WRITERS[name](data.assign(other=-data.w), tmp_path / "a", group="run")
    assert torch.equal(read_fields(tmp_path / "a/run/w"), FRAMES)
    assert torch.equal(read_fields(tmp_path / "a/run", "other"), -FRAMES)


@pytest.mark.parametrize("by", ["label", "name", "path"])
def test_hdf5_dimension_scales(tmp_path, by):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        field = file.create_dataset("flow/w", data=FRAMES[0, 0, 0].flip(0).T)
        for number, (axis, name) in enumerate(zip(field.dims, "yx", strict=True)):
            values = np.arange(16) / 16 * (-1 if name == "x" else 1)
            scale = file.create_dataset(f"grid/{name if by == 'path' else number}", data=values)
            scale.make_scale(name if by == "name" else "")
            axis.attach_scale(scale)
            if by == "label":
                axis.label = name
    assert torch.equal(read_fields(tmp_path / "a.h5"), FRAMES[:1, :1])


def test_hdf5_frames_that_were_never_written_are_reported(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("w", (4, 8, 8), "f4", chunks=(1, 8, 8), compression="gzip")[:3] = 1
    with pytest.warns(UserWarning, match="never written"):
        read_fields(tmp_path / "a.h5", layout="txy")


def test_unwritten_frames_in_any_of_pdebenchs_groups_are_reported(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for group, written in (("0000", 4), ("0001", 2)):
            data = file.create_dataset(f"{group}/data", (4, 8, 6, 1), "f4", chunks=(1, 8, 6, 1))
            data[:written] = 1
    with pytest.warns(UserWarning, match="never written"):
        read_fields(tmp_path / "a.h5")


@pytest.mark.parametrize("dtype", ["u2", "u4", "i8", "u8"])
def test_unwritten_whole_numbers_are_missing(tmp_path, dtype):
    by_netcdf4(tmp_path / "a.nc", "NETCDF4", dtype, 4, scale_factor=1e-4, add_offset=-1.0)
    found = read_fields(tmp_path / "a.nc")[0]
    torch.testing.assert_close(found[:3].float(), FRAMES[0, :3], atol=1e-4, rtol=0)
    assert found[3].isnan().all()


@pytest.mark.parametrize("fill", [0, -9999])
def test_unwritten_chunks_that_no_mark_covers_are_reported(tmp_path, fill):
    form = {"shape": (4, 8, 8), "dtype": "f4", "chunks": (1, 8, 8)}
    zarr.create_array(tmp_path / "a.zarr", fill_value=fill, **form)[:3] = 1
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file.create_dataset("w", fillvalue=fill, **form)[:3] = 1
        file["w"].attrs["_FillValue"] = -1.0
    for name in ("a.zarr", "a.h5"):
        with pytest.warns(UserWarning, match="never written"):
            assert read_fields(tmp_path / name, layout="txy").mean() == (3 + fill) / 4


NORTH = {"units": "degrees_north"}


@pytest.mark.parametrize(
    "listed",
    [
        lambda y: {"lat": ("y", y, NORTH), "weight": ("y", np.cos(9 * y))},
        lambda y: {"lat": ("y", y), "y": np.arange(16)},
        lambda y: {"lat": (("x", "y"), np.tile(y, (16, 1))), "lon": (("y", "x"), [-y] * 16)},
    ],
    ids=["beside another", "beside an index", "meshgrid"],
)
def test_a_listed_coordinate_orders_its_axis(tmp_path, listed):
    data = dataset().isel(y=slice(None, None, -1))
    data.drop_vars("y").assign_coords(listed(data.y.values)).to_netcdf(tmp_path / "a.nc")
    assert torch.equal(read_fields(tmp_path / "a.nc"), FRAMES)


def test_what_only_describes_a_field_neither_orders_nor_rivals_it(tmp_path):
    data = dataset().drop_vars("y").assign_coords(weight=("y", np.cos(np.arange(16))))
    data = data.expand_dims(run=1, step=1).assign(area=(("x", "y"), np.ones((16, 16))))
    data["w"].attrs["cell_measures"] = "area: area"
    data.to_netcdf(tmp_path / "a.nc")
    assert torch.equal(read_fields(tmp_path / "a.nc"), FRAMES)


def test_dates_and_a_mark_as_zarr_itself_stores_them(tmp_path):
    group = zarr.open_group(tmp_path / "a", mode="w")
    dates = np.datetime64("2020-01-01") + np.array([30, 20, 10, 0], "m8[ms]")
    group.create_array("time", data=dates, dimension_names=["time"])
    names, values = ["time", "x", "y"], FRAMES[0, :, 0].flip(0).numpy()
    group.create_array("w", data=values, dimension_names=names, attributes={"_FillValue": "NaN"})
    assert torch.equal(read_fields(tmp_path / "a"), FRAMES[:1])
    assert StateFile(tmp_path / "a", None, None, PROBLEM).steps_between_frames(None) == 1


@pytest.mark.parametrize(
    ("units", "dt"),
    [
        ("weeks since 2000-1-1", 6048.0),
        ("μs", 1e-8),
        ("[ms]", 1e-5),
        ("1e-3 s", 1e-5),
        ("fs", 1e-17),
    ],
)
def test_more_units_of_time(tmp_path, units, dt):
    (data := dataset()).time.attrs["units"] = units
    data.to_netcdf(tmp_path / "a.nc")
    assert StateFile(tmp_path / "a.nc", None, None, Periodic(16, dt=dt)).steps_between_frames(1)
    assert FieldFile(tmp_path / "a.nc", None, None).dt == pytest.approx(dt, rel=1e-6, abs=0)


def test_an_unknown_unit_of_time_is_named(tmp_path):
    (data := dataset()).time.attrs["units"] = "turns"
    data.to_netcdf(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="'turns', taken as the unit of dt"):
        assert StateFile(tmp_path / "a.nc", None, None, PROBLEM).steps_between_frames(None) == 1


def test_uneven_seconds_since_1970_are_reported(tmp_path):
    dataset().assign_coords(time=1.7e9 + np.array([0, 60, 120, 200])).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="not evenly spaced in time"):
        read_fields(tmp_path / "a.nc")


def test_a_short_coordinate_and_a_range_in_words_are_named(tmp_path):
    by_netcdf4(path := tmp_path / "a.nc", "NETCDF4")
    with netCDF4.Dataset(path, "a") as file:
        file["w"][3:6] = np.ones((3, 16, 16))
    with pytest.warns(UserWarning, match="6 entries along time, but their coordinate has 4"):
        read_fields(path)
    with netCDF4.Dataset(path, "a") as file:
        file["w"].setncattr_string("valid_range", "0 to 1")
    with pytest.raises(ValueError, match=r"valid_range of 'w'.* is the text"):
        read_fields(path)


def test_a_virtual_array_is_not_passed_over_for_another(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("w", h5py.VirtualLayout((8, 8), "f4"))
        file["mask"] = np.ones((8, 8))
    with pytest.raises(ValueError, match="choose one"):
        read_fields(tmp_path / "a.h5")
    with pytest.raises(ValueError, match="other files"):
        read_fields(tmp_path / "a.h5", "w")


def test_a_compression_that_h5py_lacks_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        form = {"chunks": (4, 4), "compression": 400, "allow_unknown_filter": True}
        file.create_dataset("w", (4, 4), "f4", **form).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match="filter 400"):
        read_fields(tmp_path / "a.h5")


def backwards(**others):
    """Time and y descend, and have no coordinates but these, which the field does not list."""
    values = FRAMES[0, :, 0].flip(0, 2).numpy()
    return xr.Dataset({"w": (("nt", "nx", "ny"), values), **others})


DOWN, EARLIER = np.arange(16)[::-1] / 16, np.arange(4)[::-1] / 100


@pytest.mark.filterwarnings("error:.*not sorted")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(
    "others",
    [
        {"y": ("ny", DOWN), "time": ("nt", EARLIER), "depth": ("ny", -DOWN)},
        {"north": ("ny", DOWN, {"axis": "Y"}), "when": ("nt", EARLIER, {"axis": "T"})},
        {"lat": (("nx", "ny"), [DOWN] * 16), "time": ("nt", EARLIER), "T": ("nt", [1.0, 4, 2, 9])},
        {"yy": (("nx", "ny"), [DOWN] * 16), "t": ("nt", EARLIER), "umean": ("nx", DOWN)},
        {"ny": np.arange(16.0), "ypos": ("ny", DOWN), "time": ("nt", EARLIER)},
    ],
    ids=["by name", "by axis", "meshgrid", "yy", "beside an index"],
)
def test_an_unlisted_coordinate_orders_its_axis(tmp_path, write, others):
    write(backwards(**others), tmp_path / "a")
    assert torch.equal(read_fields(tmp_path / "a", "w"), FRAMES[:1])


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize(
    "along", [("ny", DOWN), ("ny", DOWN**2), ("ny", np.roll(-DOWN, 5)), ("nt", EARLIER)]
)
def test_what_may_be_a_coordinate_out_of_order_is_named(tmp_path, along, is_listed):
    backwards(pos=along).set_coords(["pos"] * is_listed).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="not sorted by 'pos'.*name it as its dimension"):
        assert torch.equal(read_fields(tmp_path / "a.nc"), FRAMES[:1].flip(1, 4))


@pytest.mark.filterwarnings("error:.*(not sorted|evenly)")
def test_fields_along_one_axis_are_no_coordinates(tmp_path):
    others = {"T": ("nt", [9.0, 4, 2, 1]), "depth": ("nx", np.cos(DOWN * 9)), "up": ("ny", -DOWN)}
    others["umean"] = "ny", DOWN
    backwards(**others).to_netcdf(tmp_path / "a.nc")
    assert torch.equal(read_fields(tmp_path / "a.nc"), FRAMES[:1].flip(1, 4))


@pytest.mark.filterwarnings("error:.*zeros")
def test_a_mark_of_zero_in_zarr_2_is_asked_about(tmp_path):
    (data := dataset())["w"][0, 0, 0, 0] = np.nan
    encoding = {"w": {"_FillValue": 0}}
    data.to_zarr(tmp_path / "a", zarr_format=2, consolidated=False, encoding=encoding)
    with pytest.warns(UserWarning, match="zeros.*missing_value"):
        read_fields(tmp_path / "a")
    assert torch.equal(read_fields(tmp_path / "a", times=slice(1, 4)), FRAMES[:, 1:])
    for mark, missing in ((0, 1), (math.nan, 0)):
        zarr.open_array(tmp_path / "a/w").attrs["missing_value"] = mark
        assert read_fields(tmp_path / "a").isnan().sum() == missing


@pytest.mark.parametrize("name", ["netcdf4", "classic"])
def test_a_fault_of_the_reader_is_not_blamed_on_the_file(tmp_path, monkeypatch, name):
    WRITERS[name](dataset(), tmp_path / "a")
    monkeypatch.setattr("nstagger.io.labelled_formats._UNWRITTEN", None)
    with pytest.raises(AttributeError):
        read_fields(tmp_path / "a")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("labels", [("", ""), ("x [m]", "y [m]"), ("x", ""), ("", "x"), ("i", "j")])
def test_a_plain_field_in_hdf5_with_some_labels(tmp_path, labels):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["w"], file["energy"] = FRAMES[0, 0, 0].T if labels[1] == "x" else FRAMES[0, 0, 0], DOWN
        file["energy"].dims[0].label = "time"
        file["w"].dims[0].label, file["w"].dims[1].label = labels
    assert torch.equal(read_fields(tmp_path / "a.h5"), FRAMES[:1, :1])


def test_labels_find_their_coordinates_in_a_group(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["w"], file["grid/y"], file["grid/t"] = backwards().w.values, DOWN, 1000 * EARLIER
        for axis, label in zip(file["w"].dims, ("t [ms]", "x", "y"), strict=True):
            axis.label = label
    assert torch.equal(read_fields(tmp_path / "a.h5"), FRAMES[:1])
    assert FieldFile(tmp_path / "a.h5", None, None).dt == pytest.approx(0.01)


def test_one_scale_leaves_a_writer_its_other_axes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tensor"], file["t-coordinate"] = FRAMES[:, :, 0], EARLIER[::-1]
        file["x-coordinate"] = file["y-coordinate"] = DOWN[::-1]
        file["x-coordinate"].make_scale("x")
        file["tensor"].dims[2].attach_scale(file["x-coordinate"])
    assert torch.equal(read_fields(tmp_path / "a.h5"), FRAMES)


def test_a_declared_time_beats_a_count_of_steps(tmp_path):
    data = dataset().rename(time="step").assign_coords(step=100.0 * np.arange(4))
    data.assign_coords(time=("step", EARLIER[::-1], {"units": "s"})).to_netcdf(tmp_path / "a.nc")
    assert FieldFile(tmp_path / "a.nc", None, None).dt == pytest.approx(0.01)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_dates_in_text_order_the_frames(tmp_path, write):
    data = dataset().assign_coords(time=[f"2020-01-0{day}" for day in range(1, 5)])
    write(data.isel(time=slice(None, None, -1)), tmp_path / "a")
    assert torch.equal(read_fields(tmp_path / "a"), FRAMES)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_unwritten_frames_stay_missing_when_saved_again(tmp_path, write):
    by_netcdf4(tmp_path / "a.nc", "NETCDF4", records=4)
    write(xr.load_dataset(tmp_path / "a.nc"), tmp_path / "b")
    assert torch.equal((found := read_fields(tmp_path / "b"))[0, :3], FRAMES[0, :3])
    assert found[0, 3].isnan().all()


def test_values_outside_the_valid_range_are_named(tmp_path):
    (data := dataset()).w.attrs["valid_range"] = [185.0, 331.0]
    data.to_netcdf(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="outside its valid range.*remove it"):
        assert read_fields(tmp_path / "a.nc").isnan().all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fill_value_in_contiguous_hdf5_is_asked_about(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("w", (4, 8, 8), "f4", fillvalue=-9999)[:3] = 1
    with pytest.warns(UserWarning, match="never written.*missing_value to -9999"):
        read_fields(path, layout="txy")
    for mark, missing in ((-9999, 64), (math.nan, 0)):
        with h5py.File(path, "a") as file:
            file["w"].attrs["missing_value"] = mark
        assert read_fields(path, layout="txy").isnan().sum() == missing
