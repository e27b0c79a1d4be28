"""Reading a flat triangle mesh as mesh generators write it."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ..optional import optional
from ..placeholders import require_content
from ..text import read_text, require_size

_MOST_BYTES = 1 << 30


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Its points ``(n, 2)`` and triangles ``(m, 3)``. Of curved triangles, the corners."""
    meshio = optional("meshio", "mesh", "reading a mesh")
    if not path.is_file():
        raise FileNotFoundError(f"there is no mesh file {path}")
    require_content(path)
    require_size(path, _MOST_BYTES)
    said = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(said),
            tempfile.TemporaryDirectory() as scratch,
        ):
            found = meshio.read(_without_entities(path, Path(scratch)))
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
        reason = " ".join(said.getvalue().split()) or error
        raise ValueError(f"meshio cannot read {path} ({reason}); export the mesh again") from None
    faces = [block for block in found.cells if block.dim >= 2 and len(block.data)]
    if others := {block.type for block in faces if not block.type.startswith("triangle")}:
        raise ValueError(f"{path} has {', '.join(sorted(others))} cells; mesh it with triangles")
    if not faces:
        raise ValueError(
            f"{path} has no faces, only points or lines. Mesh it in 2D; in Gmsh, also put the "
            "surface in a physical group, or it is not saved"
        )
    cells = np.concatenate([block.data[:, :3] for block in faces]).astype(np.int64)
    if not 0 <= cells.min() <= cells.max() < len(found.points):
        raise ValueError(f"{path} has triangles whose corners it lacks; export the mesh again")
    # A triangle in two physical groups is written twice.
    cells = cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]
    points = _in_plane(path, found.points, np.unique(cells))
    used = points[np.unique(cells)]
    if twins := len(used) - len(np.unique(used, axis=0)):
        warnings.warn(
            f"{path} has {twins} vertices that coincide with others, and nothing diffuses across "
            "such a seam; unless it is a slit, merge them",
            stacklevel=3,
        )
    return points, cells


def _without_entities(path: Path, scratch: Path) -> Path:
    """meshio fails on a Gmsh file in which only some elements have a physical group, as when all
    are saved. The groups are not needed, so it is given a copy without them.
    """
    if path.suffix.lower() != ".msh":
        return path
    data = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]):  # it is not Gmsh's binary form
        if b"$MeshFormat" not in data[:4096].replace(b"\0", b""):
            return path
        data = read_text(path, _MOST_BYTES).encode()
    if b"$EndElements" not in data:  # meshio would make a triangle of half a line
        raise ValueError("it is cut short, before $EndElements")
    (copy := scratch / path.name).write_bytes(re.sub(rb"(?s)\$Entities.*?\$EndEntities", b"", data))
    return copy


def _in_plane(path: Path, points: np.ndarray, used: np.ndarray) -> np.ndarray:
    if points.shape[1] == 2:
        return points
    extents = np.ptp(points[used], axis=0)
    rounding = 1e-6 * max(extents.max(), np.abs(points[used]).max())
    flat = [axis for axis in (2, 1, 0) if extents[axis] <= rounding]
    if not flat:
        raise ValueError(f"{path} is not flat; it must lie in a plane of constant x, y or z")
    return np.delete(points, flat[0], 1)
