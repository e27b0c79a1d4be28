"""Surfaces as programs write them, and as they arrive damaged."""

import numpy as np
import pytest
import trimesh

from nstagger.problems.channel.surface_files import read_triangles

POINTS = np.array([[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [1, 1, 3]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [0, 1, 4]])
VERTICES = "".join(f"{x} {y} {z}\n" for x, y, z in POINTS)
FACES = "4 0 1 2 3\n3 0 1 4\n"
OBJ = "".join(f"v {line}\n" for line in VERTICES.splitlines())
PLY = (
    "ply\nformat ascii 1.0\ncomment Größe\nelement vertex 5\nproperty float x\nproperty float y\n"
    "property float z\nelement face 2\nproperty list uchar int vertex_indices\nend_header\n"
    f"{VERTICES}{FACES}"
)
STL, TEXT_STL, BINARY_PLY = (
    trimesh.Trimesh(POINTS, TRIANGLES).export(file_type=kind)
    for kind in ("stl", "stl_ascii", "ply")
)


def read(folder, suffix, content):
    path = folder / f"a.{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode("cp1252"))
    return sorted(map(sorted, read_triangles(path).tolist()))


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        ("obj", OBJ + "f -5 -4 -3 -2\nf -5/1/1 -4//2 -1\no later\nv 9 9 9\n"),
        ("obj", OBJ.replace(" ", "\t") + "  f 1 2 \\\n 3 4 # base\nf 1 2 5"),
        ("off", f"OFF\n# é\n5 2 0\n\n{VERTICES}{FACES}"),
        ("off", f"OFF5 2 0\n{VERTICES}4 0 1 2 3 0.5 0.5 0.5\n3 0 1 4 1 1 1"),
        ("ply", PLY.replace("\n", "\r\n\r\n").encode("utf-16")),
        ("ply", BINARY_PLY.replace(b"comment ", b"comment \xe9")),
        ("stl", b"solid" + STL[5:] + b"\0\0"),
        ("stl", TEXT_STL.replace("solid", "solid vertex é", 1).upper()),
        ("stl", TEXT_STL.encode("utf-16")),
    ],
    ids=range(9),
)
def test_it_reads_like_a_clean_file(tmp_path, suffix, content):
    assert read(tmp_path, suffix, content) == sorted(map(sorted, POINTS[TRIANGLES].tolist()))


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("obj", OBJ + "f 1 2 6", "none of its 5 vertices"),
        ("obj", OBJ + "v 1 2\nf 1 2 3", "'1 2' lacks a coordinate"),
        ("obj", OBJ + "v 1,5 2 3\nf 1 2 3", "'1,5'"),
        ("off", f"OFF\n5 3 0\n{VERTICES}{FACES}", "cut short, with 7 of the 8 lines"),
        ("ply", PLY[:-8], "cut short, with 6 of the 7 lines"),
        ("ply", PLY.replace("vertex 5", "vertex 4"), "header counts 6"),
        ("ply", PLY.replace("float y", "flaot y"), "'property flaot y' in its header"),
        ("ply", PLY.replace("end_header\n", ""), "end_header"),
        ("ply", BINARY_PLY[:-5], "cut short"),
        ("stl", STL[:-5], "cut short, with 2 of the 3 triangles"),
        ("stl", STL + STL[-50:], "goes on after the 3 triangles"),
        ("stl", TEXT_STL[:-40], "cut short"),
    ],
    ids=range(12),
)
def test_damage_is_named(tmp_path, suffix, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, suffix, content)
