"""The triangles of an STL, OBJ, PLY or OFF file.

Only PLY is left to trimesh, which misplaces OBJ's relative indices, fails on OFF's mixed polygons,
and takes a damaged STL for an empty one.
"""

import io
import re
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...optional import optional
from ...text import read_text, require_size

_MOST_BYTES = 1 << 28
_PLY_LINE = re.compile(
    r"ply|format (ascii|binary_(little|big)_endian) \S+|element \w+ \d+"
    r"|property (list \w+ )?(u?(char|short|int\d*)|float\d*|double) \S+"
)


def read_triangles(path: Path) -> np.ndarray:
    """Their corners, ``(n, 3, 3)``."""
    require_size(path, _MOST_BYTES, "; simplify it")
    try:
        corners = _READERS[path.suffix.lower()](path)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} cannot be read as a surface: {error}; export it again") from None
    if not corners.size:
        raise ValueError(f"{path} has no faces: it is cut short, or holds only points or lines")
    if not np.isfinite(corners).all():
        raise ValueError(f"{path} has vertices that are not finite; repair it")
    return corners.astype(float)


def _rows(path: Path) -> Iterator[list[str]]:
    text = re.sub(r"#.*|\\\n", " ", read_text(path, _MOST_BYTES))
    return filter(None, map(str.split, io.StringIO(text)))


def _point(words: list[str]) -> tuple[float, float, float]:
    if len(words) < 3:
        raise ValueError(f"the vertex {' '.join(words)!r} lacks a coordinate")
    return float(words[0]), float(words[1]), float(words[2])


def _fans(points: list[tuple[float, float, float]], faces: Iterable[list[int]]) -> np.ndarray:
    corners = array("q")
    for face in faces:
        for n in range(2, len(face)):
            corners.extend((face[0], face[n - 1], face[n]))
    numbers = np.reshape(corners, (-1, 3))
    if ((numbers < 0) | (numbers >= len(points))).any():
        raise ValueError(f"a face has a corner that is none of its {len(points):,} vertices")
    return np.array(points)[numbers]


def _obj(path: Path) -> np.ndarray:
    points: list[tuple[float, float, float]] = []

    def faces() -> Iterator[list[int]]:
        for kind, *words in _rows(path):
            if kind == "v":
                points.append(_point(words))
            elif kind == "f":  # negative numbers count back from the latest vertex
                numbers = [int(word.partition("/")[0]) for word in words]
                yield [n + len(points) if n < 0 else n - 1 for n in numbers]

    return _fans(points, faces())


def _off(path: Path) -> np.ndarray:
    first, *rows = [*_rows(path)] or [[]]
    counts = " ".join(first).rpartition("OFF")[2].split() or (rows.pop(0) if rows else [])
    vertices, faces = map(int, counts[:2])
    _require_whole(vertices + faces, len(rows), "lines")
    polygons = [[*map(int, row[1 : 1 + int(row[0])])] for row in rows[vertices : vertices + faces]]
    return _fans([*map(_point, rows[:vertices])], polygons)


def _stl(path: Path) -> np.ndarray:
    """Many binary files begin with "solid" as well, so the content decides."""
    data = path.read_bytes()
    if re.search(rb"(?i)outer\s+loop", data[:4096].replace(b"\0", b"")):
        text = read_text(path, _MOST_BYTES).lower()
        if not re.search("end ?solid", text[text.rfind("endloop") :]):
            raise ValueError("it is cut short, since it does not end with endsolid")
        points = [_point(m[1].split()) for m in re.finditer(r"(?m)^[ \t]*vertex\b(.*)", text)]
        if len(points) != 3 * text.count("endloop"):
            raise ValueError("a facet does not have three vertices")
        return np.reshape(points, (-1, 3, 3))
    count = int.from_bytes(data[80:84], "little")
    _require_whole(count, max(len(data) - 84, 0) // 50, "triangles")
    if len(data[84 + 50 * count :].rstrip(b"\0")) > 36:  # more than padding
        raise ValueError(f"it goes on after the {count:,} triangles in its header")
    record = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
    return np.frombuffer(data[84:], record, count)["corners"]


def _require_whole(promised: int, found: int, what: str) -> None:
    if found < promised:
        raise ValueError(
            f"it is cut short, with {found:,} of the {promised:,} {what} in its header"
        )


def _ply(path: Path) -> np.ndarray:
    trimesh, data = optional("trimesh", "mesh", f"{path}, a surface,"), path.read_bytes()
    if not (is_binary := b"format binary" in data[:4096]):
        data = re.sub(r"\n\s+", "\n", read_text(path, _MOST_BYTES)).encode()
    head, *body = re.split(rb"end_header[ \t\r]*\n", data, maxsplit=1)
    if not body:
        raise ValueError("its header does not close with end_header")
    lines = [" ".join(line.split()) for line in head.decode(errors="replace").split("\n")]
    lines = [line for line in lines if line and not line.startswith(("comment", "obj_info"))]
    if spoilt := [line for line in lines if not _PLY_LINE.fullmatch(line)]:
        raise ValueError(
            f"{spoilt[0]!r:.60} in its header is no format, element or property of PLY"
        )
    if not is_binary:
        promised = sum(int(line.split()[2]) for line in lines if line.startswith("element"))
        _require_whole(promised, found := len(body[0].splitlines()), "lines")
        if found > promised:
            raise ValueError(f"it has {found:,} lines, and its header counts {promised:,}")
    clean = io.BytesIO("\n".join([*lines, "end_header\n"]).encode() + body[0])
    try:
        return np.asarray(trimesh.load_mesh(clean, "ply", process=False).triangles)
    except Exception as error:  # its failures are of many kinds
        causes = "; it is cut short, or has unlike polygons and must be triangulated" * is_binary
        raise ValueError(f"its data do not fit its header ({error}){causes}") from None


_READERS = {".stl": _stl, ".obj": _obj, ".ply": _ply, ".off": _off}
SUFFIXES = tuple(_READERS)
