"""From a surface to a mask, by its winding number (Jacobson, Kavan and Sorkine-Hornung, 2013).

That number is 1 inside and 0 outside, and passes smoothly between them across a hole. The fan of
triangles that stands for a concave face cancels where it overhangs.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...optional import optional
from .placing import Pose, cells_around, placed, say
from .surface_files import read_triangles

# In cells: how far to each side of a face the winding number is probed.
_HAIR = 1e-3
# Parts are apart if this share of the whole length lies between them.
_APART = 0.1
# A part apart is stray if it has less than this share of the largest one's area.
_STRAY = 0.01


def mask_from_surface(path: Path, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    """Its axes are the channel's."""
    if len(grid) != 3:
        raise ValueError(f"{path} is a surface, which needs a 3D channel; in 2D give a picture")
    igl = optional("igl", "mesh", f"{path}, a surface,", package="libigl")
    vertices, faces = _read(path)
    sides = np.ptp(vertices, axis=0)
    size = pose.length(grid, sides)
    vertices = (vertices - vertices.min(0) - sides / 2) * (size / sides.max()) @ pose.turn().T
    centre = pose.centre(grid, -vertices[:, 0].min())
    box = cells_around(centre + vertices.min(0), centre + vertices.max(0), grid)
    cells, cover = np.moveaxis(np.mgrid[box], 0, -1), np.zeros(grid)
    if cells.size:
        faces = _oriented(igl, vertices, faces)
        found = _cover(igl, path, vertices, faces, cells.reshape(-1, 3) - centre)
        cover[box] = found.reshape(cells.shape[:3])
    return placed(path, cover, size, centre, pose)


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex and each face once."""
    trimesh = optional("trimesh", "mesh", f"{path}, a surface,")
    corners = _without_strays(path, read_triangles(path))
    scaled = (corners - corners.min((0, 1))) / (np.ptp(corners, (0, 1)).max() or 1)
    surface = trimesh.Trimesh(**trimesh.triangles.to_kwargs(scaled))
    surface.update_faces(surface.unique_faces() & (surface.area_faces > 0))
    surface.remove_unreferenced_vertices()
    if not len(surface.faces):
        raise ValueError(f"{path} has no faces with any area; repair it")
    return np.array(surface.vertices), np.array(surface.faces)


def _without_strays(path: Path, corners: np.ndarray) -> np.ndarray:
    low, high, parts = corners.min(1), corners.max(1), np.zeros(len(corners), int)
    for axis, order in enumerate(low.argsort(0).T):
        gaps = low[order[1:], axis] - np.maximum.accumulate(high[order[:-1], axis])
        parts *= round(1 / _APART)
        parts[order[1:]] += (gaps > _APART * (high.max(0) - low.min(0)).max()).cumsum()
    areas = np.linalg.norm(np.cross(*(corners[:, n] - corners[:, 0] for n in (1, 2))), axis=1)
    areas, counts = np.bincount(parts, areas), np.bincount(parts)
    stray = ((areas < _STRAY * areas.max()) | ((counts == 1) & (counts.max() > 1)))[parts]
    if stray.any():
        say(f"{stray.sum()} stray triangle(s) far from the body of {path} were dropped")
        return _without_strays(path, corners[~stray])
    if parts.any():
        say(f"{path} has {(counts > 0).sum()} separate parts, and its size spans them all")
    return corners


def _oriented(igl: Any, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Each closed shell faces outwards, so that none cancels another.

    An open patch may be the wall of a bore. So it turns the way that most of its area does, and
    such patches face outwards only as a whole.
    """
    turned, patch = igl.bfs_orient(faces)
    before, after = _normals(vertices, faces), _normals(vertices, turned)
    votes = np.bincount(patch, np.sign((before * after).sum(1)) * np.linalg.norm(before, axis=1))
    signs = np.where(votes < 0, -1, 1)[patch]
    # A patch is closed if it uses each of its edges twice.
    low, high = np.sort([turned, np.roll(turned, 1, 1)], 0).astype(np.int64)
    edges = np.unique(low * len(vertices) + high, return_inverse=True)[1].reshape(-1, 3)
    keys, uses = np.unique(edges * len(faces) + patch[:, None], return_counts=True)
    shell = np.where(np.isin(patch, keys[uses != 2] % len(faces)), 0, patch + 1)
    volumes = np.bincount(shell, signs * (after * vertices[turned[:, 0]]).sum(1))
    return np.where(((signs < 0) != (volumes[shell] < 0))[:, None], turned[:, ::-1], turned)


def _normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    first, second, third = vertices[faces.T]
    return np.cross(second - first, third - first)


def _cover(
    igl: Any, path: Path, vertices: np.ndarray, faces: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """One where a cell's centre is inside or on the surface; a quarter where that crosses it."""
    squares, nearest, feet = igl.point_mesh_squared_distance(centres, vertices, faces)
    near = np.flatnonzero(abs(feet - centres).max(1) <= 0.5 + 1e-9)
    own = faces[nearest[near]]
    normals, inwards = _normals(vertices, own), vertices[own].mean(1) - feet[near]
    step = _HAIR * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    # Off the face's edge, where the two sides are not clear.
    feet = feet[near] + inwards / np.linalg.norm(10 * inwards, axis=1, keepdims=True).clip(1)
    probes = np.concatenate([feet + step, feet - step, centres])
    winding = igl.fast_winding_number(vertices, faces, probes)
    front, back, middle = np.split(winding, [len(near), 2 * len(near)])
    is_on = squares[near] < _HAIR**2
    if middle.min() < -0.75 and middle.max() > 0.75:
        say(f"open parts of {path} are inside out, and cut holes in others; turn their normals")
    middle = abs(middle)
    middle[near[is_on]] = np.maximum(abs(front), abs(back))[is_on]
    if (abs(middle - middle.round()) > 0.2).sum() > 0.01 * (middle > 0.5).sum():
        say(f"{path} is not closed, and its holes were spanned; to keep them, give it a thickness")
    cover = np.zeros(len(centres))
    cover[near[abs(front - back) > 0.25]] = 0.25
    return np.where(middle > 0.5, 1, cover)
