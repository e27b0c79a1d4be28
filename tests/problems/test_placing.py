"""Obstacles from pictures of any size, and from surfaces."""

import struct
import zlib

import numpy as np
import pytest
import trimesh
from PIL import Image, ImageDraw
from scipy import ndimage

from nstagger.problems import Channel

FLAT, SOLID = Channel((120, 40)), Channel((48, 24, 24))
pytestmark = pytest.mark.filterwarnings("ignore:.*(was placed|was scaled|thickened|dark border)")


def body(problem, source, **pose):
    return problem.start(source, **pose)[0, problem.flow_channels].numpy() == 2


def bounds(mask):
    return [(at.min(), at.max()) for at in np.nonzero(mask)]


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tiff", "webp", "gif", "pgm"])
@pytest.mark.parametrize("scale", [0.5, 3, 7.5])
def test_a_picture_of_the_channel_is_scaled(tmp_path, suffix, scale):
    picture = Image.new("L", (int(120 * scale), int(40 * scale)), "white")
    picture.paste(0, [int(scale * side) for side in (30, 10, 44, 20)])
    picture.save(path := tmp_path / f"a.{suffix}")
    with pytest.warns(UserWarning, match="was scaled from .* to 120x40"):
        mask = body(FLAT, path)
    assert (bounds(mask), mask.sum()) == ([(30, 43), (20, 29)], 140)


@pytest.mark.parametrize(
    ("mode", "ground", "ink"),
    [
        ("RGB", "white", "black"),
        ("RGB", "white", "yellow"),
        ("L", 0, 255),
        ("RGBA", (0,) * 4, "white"),
    ],
)
def test_an_object_alone_keeps_its_proportions(tmp_path, mode, ground, ink):
    picture = Image.new(mode, (500, 500), ground)
    ImageDraw.Draw(picture).rectangle((100, 50, 399, 149), ink)
    picture.save(path := tmp_path / "a.png")
    with pytest.warns(UserWarning, match=r"24 cells long at \(30, 19.5\)"):
        assert body(FLAT, path).sum() == pytest.approx(24 * 8, rel=0.05)
    assert bounds(body(FLAT, path, size=18, place=(50.5, 20.5), angle=90)) == [(48, 53), (12, 29)]
    x, y = np.nonzero(body(FLAT, path, size=24, angle=30))
    assert np.polyfit(x, y, 1)[0] > 0.4
    with pytest.raises(ValueError, match="between the channel's ends"):
        body(FLAT, path, place=(5, 20))


@pytest.mark.parametrize("width", [1, 4, 6])
def test_a_line_thinner_than_a_cell_stays_a_wall(tmp_path, width):
    picture = Image.new("L", (1200, 400), "white")
    ImageDraw.Draw(picture).line((300, 100, 420, 290), 0, width)
    picture.save(tmp_path / "a.png")
    mask = body(FLAT, tmp_path / "a.png")
    assert ndimage.label(mask)[1] == 1
    assert np.ptp(np.nonzero(mask)[1]) >= 18


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply"])
def test_a_surface_is_filled(tmp_path, suffix):
    trimesh.creation.icosphere(2, radius=0.003).export(path := tmp_path / f"ball.{suffix}")
    mask = body(SOLID, path, size=10, place=(20, 12, 12))
    assert mask.sum() == pytest.approx(np.pi / 6 * 1000, rel=0.12)
    assert np.argwhere(mask).mean(0) == pytest.approx([20, 12, 12], abs=0.1)
    with pytest.raises(ValueError, match="3D channel"):
        body(FLAT, path)


def test_a_surface_without_faces(tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\n")
    with pytest.raises(ValueError, match="no faces"):
        body(SOLID, tmp_path / "a.obj")


def test_a_thin_sheet_stops_the_flow_wherever_it_stands():
    mask = np.zeros(SOLID.grid, bool)
    mask[20, 8:16, 8:16] = mask[30:34, 10:14, 10:14] = True
    with pytest.warns(UserWarning, match="thickened"):
        state = SOLID.start(mask)
    assert SOLID.velocity(state)[0, 0, 19:22, 10:14, 10:14].abs().amax((1, 2)).min() < 1e-3
    assert (state[0, 4, 26:] == 2).sum() == 64


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    Image.new("1", (1, 1)).save(path := tmp_path / "a.png")
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", 12_000, 12_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with pytest.raises(ValueError, match="over 100,000,000 pixels"):
        body(FLAT, path)
