"""Users' own obstacles."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import ndimage

from nstagger.problems import Channel
from nstagger.problems.channel import geometry, obstacles

PROBLEM = Channel((48, 24))


def mask_of(*parts):
    mask = np.zeros(PROBLEM.grid, dtype=bool)
    for part in parts:
        mask[part] = True
    return mask


L_SHAPE = mask_of(np.s_[12:20, 8:11], np.s_[12:15, 8:16])


def picture(mask=L_SHAPE):
    return Image.fromarray(np.where(mask.T[::-1], 0, 255).astype(np.uint8))


def bodies(state):
    return (state[0, 2] == geometry.BODY).numpy()


def on_transparent_black(image):
    return Image.merge("RGBA", [image.point(lambda _: 0)] * 3 + [image.point(lambda v: 255 - v)])


def turned(path):
    tags = Image.Exif()
    tags[0x0112] = 6
    picture().rotate(90, expand=True).save(path, exif=tags)


SAVERS = {
    "grey.png": lambda path: picture().save(path),
    "bits.png": lambda path: picture().convert("1").save(path),
    "palette.png": lambda path: picture().convert("P").save(path),
    "colour.PNG": lambda path: Image.merge(
        "RGB", [picture(), picture(), picture().point(lambda _: 255)]
    ).save(path),
    "alpha.png": lambda path: on_transparent_black(picture()).save(path),
    "deep.png": lambda path: Image.fromarray(
        np.where(L_SHAPE.T[::-1], 9000, 65535).astype(np.uint16)
    ).save(path),
    "photo.jpg": lambda path: picture().save(path, quality=85),
    "turned.jpg": turned,
    "turned.tif": turned,
    "paint.bmp": lambda path: picture().convert("RGB").save(path),
    "mask.npy": lambda path: np.save(path, L_SHAPE),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(L_SHAPE.astype(">f8"))),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_reads_as_it_is_shown(tmp_path, name):
    SAVERS[name](tmp_path / name)
    assert torch.equal(PROBLEM.start(tmp_path / name), PROBLEM.start(torch.from_numpy(L_SHAPE)))
    assert np.array_equal(bodies(PROBLEM.start(str(tmp_path / name))), L_SHAPE)


def test_an_outline_is_filled_and_what_joins_a_wall_is_wall():
    outline = mask_of(np.s_[12:20, 8:16]) & ~mask_of(np.s_[13:19, 9:15])
    state = PROBLEM.start(outline | mask_of(np.s_[30:32, :10]))
    assert np.array_equal(bodies(state), mask_of(np.s_[12:20, 8:16]))
    assert (state[0, 2, 30:32, :10] == geometry.WALL).all()


@pytest.mark.parametrize("direction", [1, -1])
def test_a_thin_diagonal_line_does_not_leak(direction):
    line = 24 + direction * np.arange(8), 8 + np.arange(8)
    potential = PROBLEM.start(mask_of(line))[0, 0][line]
    assert potential.max() - potential.min() < 1e-2


def test_a_flat_mask_is_drawn_out_along_z():
    state = Channel((48, 24, 20)).start(L_SHAPE)
    assert (state[0, 4, :, :, 3:-3].numpy() == 2 * L_SHAPE[..., None])[5:-5, 3:-3].all()


@given(arrays(bool, (9, 7), elements=st.booleans(), fill=st.nothing()))
def test_connection_agrees_with_scipy(region):
    seeds = np.zeros_like(region)
    seeds[0] = True
    labels = ndimage.label(region)[0]
    assert np.array_equal(obstacles._connected(seeds, region), np.isin(labels, labels[0]) & region)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (mask_of(), "empty"),
        (mask_of(np.s_[:2]), "empty"),
        (mask_of(np.s_[20]), "no path from the inlet to the outlet"),
        (mask_of((10 + np.arange(24), np.arange(24))), "no path"),
        (~L_SHAPE, "no path.*dark in an image"),
        (mask_of(np.s_[4:8, 10:12]), "covers part of the inlet"),
        (mask_of(np.s_[40:43, 10:12]), "covers part of the outlet"),
        (L_SHAPE[1:], r"shape \(47, 24\).*48x24.*resize"),
        (L_SHAPE.T, "transpose"),
        (L_SHAPE * 0.3, "threshold"),
        (np.where(L_SHAPE, np.nan, 0), "threshold"),
    ],
)
def test_a_scene_that_cannot_work_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        PROBLEM.start(mask)


def test_a_plate_too_thin_for_3d_is_thickened():
    problem = Channel((48, 24, 20))
    with pytest.warns(UserWarning, match="thick"):
        thin = problem.start(mask_of(np.s_[20, 8:16]))
    assert torch.equal(thin, problem.start(mask_of(np.s_[19:21, 7:16])))


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("a.png", lambda path: picture(mask_of()).save(path), "empty"),
        ("a.png", lambda path: path.write_bytes(b"no picture"), "cannot be read as an image"),
        ("a.npy", lambda path: np.save(path, np.array([{}])), "not a plain .npy"),
        ("a.npy", lambda path: path.write_bytes(b""), "is empty"),
        ("cilinder", lambda path: None, "a surface or a .npy mask that exists"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        PROBLEM.start(tmp_path / name)


def test_a_truncated_image_is_named(tmp_path):
    picture().save(path := tmp_path / "a.png")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cannot be read as an image"):
        PROBLEM.start(path)


@pytest.mark.parametrize("grid", [(48, 24), (48, 24, 20)])
def test_speed_and_vorticity_have_finite_gradients(grid):
    state = (problem := Channel(grid)).start(L_SHAPE).requires_grad_()
    for field in problem.fields(state).values():
        (gradient,) = torch.autograd.grad(field.sum(), state, retain_graph=True)
        assert gradient.isfinite().all()
        assert gradient.any()
    with pytest.warns(UserWarning, match="keeps no gradient"):
        problem.solve(state, 0)


def test_drag_is_along_the_flow():
    problem, drags = Channel(PROBLEM.grid, viscosity=1.0), []
    for inflow in (0.3, -0.3):
        gauge = problem.gauge((state := problem.start(mask_of(np.s_[21:27, 9:15]), inflow))[0])
        for frame in problem.solve(state, 6)[0]:
            gauge.see(frame)
        drags.append(gauge.report()["forces"]["drag"])
    assert drags[1] == pytest.approx(drags[0], rel=0.01)
    assert drags[0] > 0


def test_a_body_at_a_wall_is_told_why_it_has_no_forces():
    state = PROBLEM.start(mask_of(np.s_[20:26, :10]))
    with pytest.warns(UserWarning, match="joins a wall"):
        assert PROBLEM.gauge(state[0]) is None
    with pytest.warns(UserWarning, match="joins a wall"):
        PROBLEM.forces(PROBLEM.solve(state, 1))
