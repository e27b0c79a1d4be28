"""Obstacles from pictures of any size, from airfoils and from surfaces."""

import struct
import tracemalloc
import warnings
import zlib

import matplotlib.style
import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from scipy import ndimage

from nstagger.problems import Channel
from nstagger.problems.channel import surfaces
from nstagger.problems.channel.airfoils import read_outline
from nstagger.problems.channel.placing import Pose

from ..helpers import TINY_CHANNEL

FLAT, SOLID = Channel((120, 40)), Channel((48, 24, 24))
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(was placed|was scaled|thickened|dark border|separate|white parts)"
)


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
    with warnings.catch_warnings(record=True, action="always") as said:
        posed = body(FLAT, path, size=18, place=(50.5, 20.5), angle=90)
    assert bounds(posed) == [(48, 53), (12, 29)]
    assert not any("was placed" in str(each.message) for each in said)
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


def drawn(path, mode, ground, *strokes):
    picture = Image.new(mode, (400, 300), ground)
    for kind, box, style in strokes:
        getattr(ImageDraw.Draw(picture), kind)(box, **style)
    picture.save(path)
    return path


def van(paint):
    wheels = [("ellipse", (left, 170, left + 60, 230), {"fill": "black"}) for left in (70, 270)]
    return ("rectangle", (40, 100, 360, 200), {"fill": paint}), *wheels


DISC = "ellipse", (150, 100, 250, 200), {"fill": "navy"}
FRAME = "rectangle", (20, 20, 380, 280), {"outline": "black", "width": 4}


@pytest.mark.parametrize(
    ("ground", "paint"), [((0,) * 4, "gold"), ((0,) * 4, "white"), ("white", "yellow")]
)
def test_a_light_body_with_dark_parts_is_one_body(tmp_path, ground, paint):
    expected = body(FLAT, drawn(tmp_path / "a.png", "RGB", "white", *van("black")), size=30)
    found = body(FLAT, drawn(tmp_path / "b.png", "RGBA", ground, *van(paint)), size=30)
    assert np.array_equal(found, expected)


@pytest.mark.parametrize(
    ("ground", "extras", "message"),
    [
        ("white", [FRAME, ("text", (100, 283), {"text": "x / c", "fill": "black"})], "frame"),
        ("white", [("rectangle", (0, 0, 399, 299), {"outline": "black"})], "frame"),
        ("white", [("ellipse", (5, 5, 8, 8), {"fill": "black"})], "1 speck"),
        ("white", [("rectangle", (20, 20, 380, 150), {"fill": "gainsboro"})], "pale parts"),
        ("white", [("line", (200, 150, 390, 150), {"fill": "gray", "width": 4})], "pale parts"),
        ("white", [("line", (200, 150, 390, 150), {"fill": "skyblue"})], "pale parts"),
        ((0,) * 4, [("rectangle", (20, 20, 380, 280), {"fill": "white"})], "white rectangle"),
    ],
)
def test_what_is_not_the_body_is_dropped_with_a_warning(tmp_path, ground, extras, message):
    expected = body(FLAT, drawn(tmp_path / "a.png", "RGB", "white", DISC), size=16)
    with pytest.warns(UserWarning, match=message):
        found = body(FLAT, drawn(tmp_path / "b.png", "RGBA", ground, *extras, DISC), size=16)
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("width", [400, 900], ids=["any", "in the channel's proportions"])
@pytest.mark.parametrize(
    ("ground", "paint"), [("white", "navy"), ("white", "lightblue"), ((0,) * 4, (0, 0, 255, 70))]
)
def test_the_body_in_a_plot_may_be_pale(tmp_path, width, ground, paint):
    expected = body(FLAT, drawn(tmp_path / "a.png", "RGB", "white", DISC))
    draw = ImageDraw.Draw(picture := Image.new("RGBA", (width, 300), ground))
    draw.rectangle(FRAME[1], **FRAME[2])
    draw.ellipse(DISC[1], paint)
    picture.save(tmp_path / "b.png")
    with pytest.warns(UserWarning, match="frame"):
        assert np.array_equal(body(FLAT, tmp_path / "b.png"), expected)


def test_a_window_does_not_make_an_outline_a_frame(tmp_path):
    hull = "rectangle", (50, 100, 350, 200), {"outline": "black", "width": 3}
    window = "ellipse", (280, 120, 320, 160), {"outline": "black", "width": 3}
    expected = body(FLAT, drawn(tmp_path / "a.png", "L", 255, hull), size=30)
    found = body(FLAT, drawn(tmp_path / "b.png", "L", 255, hull, window), size=30)
    assert np.array_equal(found, expected)


def test_a_turned_white_sheet_is_background(tmp_path):
    sheet = Image.open(drawn(tmp_path / "a.png", "RGBA", "white", DISC))
    sheet.rotate(10, expand=True).save(tmp_path / "b.png")
    expected = body(FLAT, tmp_path / "a.png", size=16)
    with pytest.warns(UserWarning, match="white rectangle"):
        assert (body(FLAT, tmp_path / "b.png", size=16) != expected).sum() <= 8


def test_opaque_white_and_a_part_beyond_the_wall_are_reported(tmp_path):
    path = drawn(tmp_path / "a.png", "RGBA", (0,) * 4, *van("white"))
    for message in ("white parts", "cut off"):
        with pytest.warns(UserWarning, match=message):
            body(FLAT, path, size=20, place=(40, 4))


def test_a_hollow_body_is_filled_with_a_warning_and_a_lone_line_is_kept(tmp_path):
    with pytest.warns(UserWarning, match="enclosed cells"):
        assert body(FLAT, drawn(tmp_path / "a.png", "L", 255, FRAME), size=18).sum() > 18 * 12
    line = drawn(tmp_path / "a.png", "L", 255, ("line", (10, 50, 390, 50), {"fill": 0}))
    assert body(FLAT, line, size=20).any(1).sum() in (20, 21)


CHORD = (1 - np.cos(np.linspace(0, np.pi, 31))) / 2
HALF = 0.3 * CHORD**0.5 * (1 - CHORD)  # its area is 0.16


def airfoil(path, form="selig", camber=0.0, row="{:.5f} {:.5f}", scale=1):
    upper, lower = (
        [row.format(scale * x, scale * y) for x, y in zip(CHORD, middle, strict=True)]
        for middle in (camber * CHORD * (1 - CHORD) + side * HALF for side in (1, -1))
    )
    lines = {
        "selig": [*upper[::-1], *lower[1:]],
        "lednicer": [row.format(31, 31), "", *upper, "", *lower],
        "xfoil": ["-2 3 -2.5 3.5", *lower[::-1], *upper, "", "Source: page 12"],
    }[form]
    path.write_text("\n".join(["NACA 0012", *lines]))
    return path


@pytest.mark.parametrize(
    "style",
    [
        {"form": "lednicer"},
        {"form": "lednicer", "scale": 1000},
        {"form": "xfoil"},
        {"scale": 100, "row": "{:.4f},{:.4f},0"},
        {"row": "{:.6e}\t{:.6e}"},
    ],
    ids=str,
)
def test_an_airfoil_in_any_form(tmp_path, style):
    expected = body(FLAT, airfoil(tmp_path / "a.dat", camber=0.2), size=50, place=(50, 19.5))
    assert expected.sum() == pytest.approx(0.16 * 50**2, rel=0.05)
    x, y = np.nonzero(expected)
    assert np.ptp(x) in (49, 50)
    assert x.mean() < 48  # the nose is upstream
    assert y[abs(x - 50) < 3].mean() > y[x > 72].mean() + 1
    found = body(FLAT, airfoil(tmp_path / "b.txt", camber=0.2, **style), size=50, place=(50, 19.5))
    assert (found != expected).sum() <= 1


@pytest.mark.parametrize("form", ["selig", "lednicer"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: lines[:-12], "does not close"),
        (lambda lines: [*lines[:9], "0.5 ......", *lines[9:]], "line 10, column 2"),
        (lambda lines: [*lines[:9], "0.5 70.1", *lines[9:]], "mistyped"),
        (lambda lines: [*lines[:9], "0.5 nan", *lines[9:]], r"\[0.5, nan\], which is not finite"),
        (lambda lines: lines[:1], "no coordinates"),
        (lambda lines: [lines[0], "ca. 1 0.001", *lines[1:]], "line 2"),
        (lambda lines: [*lines, "#REF! 0.001"], "#REF!"),
    ],
)
def test_a_spoilt_airfoil_is_named(tmp_path, form, spoil, message):
    path = airfoil(tmp_path / "a.dat", form)
    path.write_text("\n".join(spoil(path.read_text().split("\n"))))
    with pytest.raises(ValueError, match=message):
        body(FLAT, path)


@pytest.mark.parametrize(
    ("heading", "row", "message"),
    [
        ("y/c,x/c", "{1:.5f},{0:.5f}", None),
        ("Cp,X (mm),Y (mm)", "{1:.2f},{0:.5f},{1:.5f}", None),
        ("#group x y z", "1 {0:.5f} 0 {1:.5f}", None),
        ("cp,x,y\n-,mm,mm", "{1:.2f},{0:.5f},{1:.5f}", None),
        ("0,1", "{0:.5f},{1:.5f}", None),
        ("x,cp", "{0:.5f},{1:.5f}", "columns 'x,cp'"),
        ("wing", "{1:.5f},{0:.5f}", "x is its first column"),
        ("wing", "{0:.5f},{1:.5f},{1:.2f}", "3 columns"),
        ("x,y", "{0:.5f},", r"only lines such as '0\.\d+,'"),
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\r\n"])
def test_the_columns_of_an_airfoil(tmp_path, heading, row, message, end):
    text = airfoil(path := tmp_path / "a.csv", row=row).read_text().replace("NACA 0012", heading)
    path.write_text((text + "\n,\nCamber line,\nX,Y\n0,0\n1,0").replace("\n", end), newline="")
    if message:
        with pytest.raises(ValueError, match=message):
            read_outline(path)
    else:
        assert np.array_equal(read_outline(path), read_outline(airfoil(tmp_path / "b.dat")))


@given(angle=st.integers(0, 180), size=st.floats(8, 26), is_picture=st.booleans())
def test_opposite_angles_give_mirrored_masks(tmp_path, angle, size, is_picture):
    path = airfoil(tmp_path / "a.dat")
    if is_picture:
        x, y = np.meshgrid(np.linspace(0, 1, 301), np.linspace(-0.15, 0.15, 90))
        Image.fromarray(abs(y) > np.interp(x, CHORD, HALF)).save(path := tmp_path / "a.png")
    up, down = (body(FLAT, path, size=size, angle=sign * angle) for sign in (1, -1))
    assert np.array_equal(up, down[:, ::-1])


def test_the_command_takes_an_airfoil_and_three_angles(run, tmp_path):
    options = ["--set", "problem.grid=[120,40]", "--steps", 0, "--size", 30, "--out", "o"]
    path = airfoil(tmp_path / "a.dat", camber=0.2)
    run("solve", TINY_CHANNEL, "--obstacle", path, "--angle", "180,0,-10", *options)
    kinds = np.load("o/frames.npz")["frames"][0, 0, 2]
    assert np.array_equal(kinds == 2, body(FLAT, path, size=30, angle=(180, 0, -10)))


def test_a_flat_shape_can_be_flipped_but_not_tilted(tmp_path):
    path, pose = airfoil(tmp_path / "a.dat", camber=0.2), {"size": 30, "place": (59.5, 19.5)}
    assert np.array_equal(
        body(FLAT, path, angle=(0, 180, 0), **pose)[::-1], body(FLAT, path, **pose)
    )
    with pytest.raises(ValueError, match="is flat"):
        body(FLAT, path, angle=(30, 0, 0))


@pytest.mark.filterwarnings("ignore:.*not closed")
@given(
    lost=st.sets(st.integers(0, 319), max_size=6),
    flipped=st.sets(st.integers(0, 319), max_size=40),
    inside_out=st.booleans(),
)
def test_holes_and_flipped_faces_leave_a_ball_a_ball(tmp_path, lost, flipped, inside_out):
    ball = trimesh.creation.icosphere(2)
    faces = [f[::-1] if (n in flipped) != inside_out else f for n, f in enumerate(ball.faces)]
    kept = [face for n, face in enumerate(faces) if n not in lost]
    trimesh.Trimesh(ball.vertices, kept).export(path := tmp_path / "a.stl")
    mask = surfaces.mask_from_surface(path, SOLID.grid, Pose(12, (20, 11.5)))
    radii = np.linalg.norm(np.indices(SOLID.grid).T - (20, 11.5, 11.5), axis=-1).T
    assert mask[radii < 5.7].all()
    assert not mask[radii > 6.2].any()


def test_an_open_sheet_is_a_wall_and_is_reported(tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 0 1 0\nv 0 1 1\nv 0 0 1\nf 1 2 3 4\n")
    with pytest.warns(UserWarning, match="not closed"):
        mask = body(SOLID, tmp_path / "a.obj", size=8, place=(20.3, 11.5))
    assert mask[20, 8:16, 8:16].all()
    assert mask.any((1, 2)).sum() == 2


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_concave_faces_and_accents_in_an_obj(tmp_path, encoding):
    outline = [(0, 0), (3, 0), (3, 1), (1, 1), (1, 2), (3, 2), (3, 3), (0, 3)]
    faces = [range(8, 0, -1), range(9, 17)]
    faces += [(i + 1, (i + 1) % 8 + 1, (i + 1) % 8 + 9, i + 9) for i in range(8)]
    lines = [f"v {x} {y} {z}" for z in (0, 2) for x, y in outline] + ["# Größe in mm"]
    lines += ["f " + " ".join(map(str, face)) for face in faces]
    (tmp_path / "a.obj").write_text("\n".join(lines), encoding)
    expected = np.zeros(SOLID.grid, bool)
    expected[15:27, 6:18, 8:16], expected[19:27, 10:14] = True, False
    assert np.array_equal(body(SOLID, tmp_path / "a.obj", size=12, place=(20.5, 11.5)), expected)


@pytest.mark.parametrize(
    ("angle", "sides"),
    [
        (90, [4, 12, 2]),
        ((90, 0, 0), [12, 2, 4]),
        ((0, 90, 0), [2, 4, 12]),
        ((90, 0, 90), [2, 12, 4]),
    ],
)
def test_a_body_is_turned_about_any_axis(tmp_path, angle, sides):
    trimesh.creation.box((6, 2, 1)).export(tmp_path / "a.stl")
    mask = body(SOLID, tmp_path / "a.stl", size=12, place=(20.5, 11.5), angle=angle)
    assert (np.ptp(np.argwhere(mask), axis=0) + 1).tolist() == sides


@pytest.mark.parametrize("size", [12, 13, 16, 25.5, 34])
def test_a_rod_of_long_triangles_gets_a_place_that_suits_it(tmp_path, size):
    trimesh.creation.cylinder(0.15, 1, sections=128).export(tmp_path / "a.stl")
    tracemalloc.start()
    mask = body(SOLID, tmp_path / "a.stl", size=size, angle=(0, 90, 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert mask.any((1, 2)).sum() == pytest.approx(size, abs=1)


@pytest.mark.parametrize("size", [(120, 40), (400, 300)])
def test_a_picture_of_zeros_and_ones_is_refused(tmp_path, size):
    (picture := Image.new("L", size)).paste(1, (30, 10, 50, 30))
    picture.save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="differ by only 1 of 255"):
        body(FLAT, tmp_path / "a.png")


@pytest.mark.parametrize("paint", ["white", "black"])
@pytest.mark.parametrize(
    ("light", "message"),
    [
        (("rectangle", (0, 0, 399, 9), {"fill": "white"}), "most of the edge"),
        (("rectangle", (0, 0, 399, 299), {"outline": "white", "width": 9}), "solid block"),
    ],
)
def test_a_dark_background_with_a_light_edge_is_named(tmp_path, light, message, paint):
    disc = "ellipse", DISC[1], {"fill": paint}
    with pytest.warns(UserWarning, match=message):
        body(FLAT, drawn(tmp_path / "a.png", "L", 60, light, disc), size=16)


def plotted(path, style, change):
    with matplotlib.style.context(style):
        axes = Figure((4, 3)).subplots()
        axes.fill(np.append(CHORD, CHORD[::-1]), np.append(HALF, -HALF[::-1]))
        axes.axis("equal")
        change(axes)
        axes.figure.savefig(path)
    return path


@pytest.mark.filterwarnings("ignore:.*frame", "error:.*(block|thin lines)")
@pytest.mark.parametrize("style", ["default", "dark_background"])
def test_a_plot_in_any_style_gives_its_body(tmp_path, style):
    expected = body(FLAT, airfoil(tmp_path / "a.dat"), size=50)
    found = body(FLAT, plotted(tmp_path / "a.png", style, id), size=50)
    assert (found != expected).sum() < 0.07 * expected.sum()


@pytest.mark.parametrize(
    "change",
    [
        lambda axes: axes.axhline(0, color="k"),
        lambda axes: axes.grid(color="k"),
        lambda axes: axes.grid(color="k", linestyle="--"),
        lambda axes: axes.spines[["top", "right"]].set_visible(False),
    ],
    ids=["axhline", "grid", "dashes", "two axes"],
)
def test_the_lines_of_a_plot_are_named(tmp_path, change):
    with pytest.warns(UserWarning, match="thin lines.*turn its axes off"):
        body(FLAT, plotted(tmp_path / "a.png", "default", change), size=30)


def test_the_elements_of_an_mses_file_are_not_joined(tmp_path):
    main = airfoil(path := tmp_path / "a.dat").read_text()
    flap = airfoil(path, scale=0.3).read_text().partition("\n")[2]
    path.write_text(f"{main}\n999.0 999.0\n{flap}")
    with pytest.raises(ValueError, match="several elements"):
        read_outline(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line", [3, 12, 28, 45, 59])
def test_a_point_ten_times_too_high_is_named(tmp_path, line):
    lines = airfoil(path := tmp_path / "a.dat").read_text().split("\n")
    x, y = read_outline(path)[line - 1]
    path.write_text("\n".join([*lines[:line], f"{x} {10 * y}", *lines[line + 1 :]]))
    with pytest.warns(UserWarning, match=rf"spike at \({x:g}, {10 * y:g}\)"):
        read_outline(path)
    path.write_text("wedge\n1.0 0.0\n0.5 0.2\n0.0 0.0\n0.5 -0.2\n1.0 0.0")
    assert len(read_outline(path)) == 5


def solid_of(folder, *parts):
    trimesh.Trimesh(**trimesh.triangles.to_kwargs(np.concatenate(parts))).export(folder / "a.stl")
    return body(SOLID, folder / "a.stl", size=12, place=(20.5, 11.5))


BALL = trimesh.creation.icosphere(2).triangles


@pytest.mark.filterwarnings("ignore:.*not closed")
@pytest.mark.parametrize(("first", "second"), [(0, 0), (1, 0), (0, 1)])
def test_an_inverted_shell_cancels_no_other(tmp_path, first, second):
    other = 0.9 * BALL + (0.8, 0, 0)
    expected = solid_of(tmp_path, BALL, other)
    assert np.array_equal(solid_of(tmp_path, BALL[first:], other[second:, ::-1]), expected)


@pytest.mark.filterwarnings("ignore:.*not closed")
def test_open_shells_that_cancel_are_named_and_a_bore_stays_open(tmp_path):
    with pytest.warns(UserWarning, match="inside out"):
        solid_of(tmp_path, BALL[1:], BALL[1:, ::-1] + (0.8, 0, 0))
    ring = trimesh.creation.annulus(0.5, 1, 1).triangles
    is_bore = np.linalg.norm(ring[..., :2], axis=2).max(1) < 0.6
    found = solid_of(tmp_path, ring[~is_bore], ring[is_bore] * 0.9999)
    assert np.array_equal(found, solid_of(tmp_path, ring))


@pytest.mark.parametrize(
    "strays", [[np.eye(3) + 9], [np.eye(3) - 1e9, np.eye(3) + 9], 0.01 * BALL + (0, 5, 0)]
)
def test_a_far_stray_does_not_set_the_scale(tmp_path, strays):
    with pytest.warns(UserWarning, match="stray triangle"):
        found = solid_of(tmp_path, BALL, strays)
    assert np.array_equal(found, solid_of(tmp_path, BALL))


def test_a_second_body_is_kept(tmp_path):
    with pytest.warns(UserWarning, match="2 separate parts"):
        assert ndimage.label(solid_of(tmp_path, BALL, 0.5 * BALL + (3, 0, 0)))[1] == 2
