"""A user's own obstacle, from a file or a mask, and the checks that its scene can work."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ... import schema
from ...limits import require_number, require_positive
from ...placeholders import require_content
from . import airfoils, pictures, placing, scenes, shapes, surface_files, surfaces
from .geometry import BODY, FLUID, FRAME, WALL, interior
from .placing import Pose
from .scenes import Scene

_MOST_DRAWS = 50


def scene_with(
    obstacle: str | os.PathLike[str] | np.ndarray | Tensor,
    grid: tuple[int, ...],
    inflow: float,
    pose: Pose,
) -> Scene:
    """What lies on the frame is ignored, and fluid that the inflow cannot reach turns solid."""
    is_file = isinstance(obstacle, (str, os.PathLike))
    what = str(obstacle) if is_file else "the mask"
    if not is_file:
        pose.require_unset(what)
    mask = read_mask(Path(what), grid, pose) if is_file else _as_mask(obstacle, grid, what)
    scene = scenes.empty(grid, inflow)
    inside = scene.kinds == FLUID
    convention = "obstacles are dark in an image, and non-zero in a mask"
    if not (mask & inside).any():
        raise ValueError(f"{what} is empty: it shows no obstacle inside the frame; {convention}")
    solid = _sealed(mask | ~inside) if len(grid) == 2 else _thickened(mask & inside, what) | ~inside
    inlet, outlet = np.zeros((2, *grid), dtype=bool)
    inlet[(FRAME[0], *scenes.opening(grid))] = outlet[(-1 - FRAME[0], *scenes.opening(grid))] = True
    fluid = _connected(inlet, ~solid)
    if not (fluid & outlet).any():
        raise ValueError(f"{what} leaves no path from the inlet to the outlet; {convention}")
    for name, end in (("inlet", inlet), ("outlet", outlet)):
        if (end & ~fluid).any():
            raise ValueError(
                f"{what} covers part of the {name}, where the flow is prescribed; keep obstacles "
                f"more than {FRAME[0]} cells from the ends"
            )
    if is_file and (enclosed := (~fluid & ~solid).sum()) > 0.05 * (solid & inside).sum():
        placing.say(f"{what} is hollow, and {enclosed:,} enclosed cells were made solid too")
    if len(grid) == 2:
        scene.kinds[_connected(~inside, ~fluid)] = WALL
    scene.kinds[~fluid & (scene.kinds == FLUID)] = BODY
    return scene


def drawn(name: str, grid: tuple[int, ...], inflow: float, random: np.random.Generator) -> Scene:
    """A built-in scene by its name."""
    if name not in shapes.FAMILIES:
        return scenes.draw(name, grid, inflow, random)
    for _ in range(_MOST_DRAWS):
        with contextlib.suppress(ValueError):  # it fell on the frame, or on an opening
            return scene_with(shapes.mask(name, grid, random), grid, inflow, Pose())
    raise ValueError(f"no {name} fits on grid {format_shape(grid)}; use a larger grid")


def set_in_motion(scene: Scene, spin: float, sway: Sequence[float], period: float) -> Scene:
    require_number("spin", spin)
    require_positive("period", period)
    body, grid = scene.kinds == BODY, scene.kinds.shape
    if not isinstance(sway, Sequence) or len(sway) not in (0, len(grid)):
        raise ValueError(f"sway needs one amplitude for each of {len(grid)} axes; got {sway!r}")
    for amplitude in sway:
        require_number("sway", amplitude)
    if not spin and not any(sway):
        return scene
    if not body.any():
        raise ValueError("only a free-standing obstacle can spin or sway; this one joins a wall")
    swept = []
    for at, reach in zip(np.nonzero(body), sway or [0] * len(grid), strict=True):
        gap = math.ceil(abs(reach)) + 1 if reach else 0
        swept.append(slice(max(at.min() - gap, 0), at.max() + 1 + gap))
    if any(sway) and (scene.kinds[tuple(swept)] == WALL).any():
        raise ValueError(f"swaying by {tuple(sway)} cells takes the obstacle to a wall; sway less")
    if spin:
        scene.kinds[body] = FLUID
        scenes.add_body(scene, body, (0, 0, spin))
    if any(sway):
        scene.sway, scene.period = sway, period
    return scene


def in_words(scene: np.ndarray) -> str:
    """What a state's scene channels hold."""
    from scipy import ndimage

    kinds, velocity, motion = scene[0], scene[1:-1], scene[-1].ravel()
    inflow = Scene(kinds, velocity).inflow
    body, parts = kinds == BODY, []
    if count := ndimage.label(body)[1]:
        points, speeds = np.argwhere(body), velocity[:, body].T
        centre = ", ".join(f"{x:g}" for x in (points.min(0) + points.max(0)) / 2)
        what = "one body of" if count == 1 else f"{count} bodies within"
        text = f"{what} {format_shape((np.ptp(points, axis=0) + 1).tolist())} cells at ({centre})"
        arms, turning = points - points.mean(0), speeds - speeds.mean(0)
        if (fastest := np.linalg.norm(turning, axis=1).max()) > 1e-5:
            is_left = (arms[:, 0] * turning[:, 1] - arms[:, 1] * turning[:, 0]).sum() > 0
            way = "" if kinds.ndim == 3 else " anticlockwise" if is_left else " clockwise"
            text += f", spinning{way} with a surface speed of {fastest:.2g}"
        if motion[1]:
            reach = np.linalg.norm(motion[2 : 2 + kinds.ndim] * kinds.shape)
            text += f", swaying by {reach:.2g} cells"
        parts.append(text + ", at rest" * (not speeds.any() and not motion[1]))
    if (kinds[interior(kinds.shape)] == WALL).any():
        parts.append("solids that join the walls")
    return f"{' and '.join(parts) or 'an empty channel'}; inflow {inflow:.3g}"


def _as_mask(values: object, grid: tuple[int, ...], what: str) -> np.ndarray:
    array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    if array.shape not in (grid, grid[:2]):
        hint = "transpose it" if array.shape == grid[::-1] else "resize it"
        raise ValueError(
            f"{what} has shape {array.shape}, but the grid is {format_shape(grid)} with x first; "
            f"{hint}"
        )
    if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1, 255)).all():
        raise ValueError(f"{what} must hold only true and false, or 0 and 1; threshold it")
    return np.broadcast_to((array != 0).reshape(*grid[:2], *[-1] * (len(grid) - 2)), grid)


def read_mask(path: Path, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    """From a file, or else from the built-in object of that name."""
    if not path.is_file():
        if str(path) in shapes.OBJECTS:
            return _as_mask(shapes.object_mask(str(path), grid, pose), grid, str(path))
        hint = schema.unknown("scene", str(path), [*scenes.names(len(grid)), *shapes.OBJECTS])
        raise FileNotFoundError(
            f"{hint}; or give a picture, an airfoil, a surface or a .npy mask that exists"
        )
    require_content(path)
    if (suffix := path.suffix.lower()) in surface_files.SUFFIXES:
        return surfaces.mask_from_surface(path, grid, pose)
    if suffix != ".npy":
        is_list = suffix in airfoils.SUFFIXES
        flat = airfoils.mask_from_airfoil if is_list else pictures.mask_from_picture
        return _as_mask(flat(path, grid, pose), grid, str(path))
    pose.require_unset(path)
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a plain .npy array ({error}); save it again") from None
    if not isinstance(array, np.ndarray):
        array.close()
        raise ValueError(f"{path} is an archive of arrays; save the mask alone, with numpy.save")
    return _as_mask(array, grid, str(path))


def _sealed(solid: np.ndarray) -> np.ndarray:
    """In 2D the flow would pass between nodes that only touch diagonally, as in a thin line."""
    solid = solid.copy()
    low, high = solid[:, :-1], solid[:, 1:]
    for one, other in ((low, high), (high, low)):
        other[:-1] |= one[:-1] & other[1:] & ~one[1:]
    return solid


def _thickened(solid: np.ndarray, what: str) -> np.ndarray:
    """In 3D only a face between two solid cells is closed, so one layer stops no flow.

    The single cells that stand on any rounded body are left as they are.
    """
    from scipy import ndimage

    block, around = np.ones((2, 2, 2)), np.ones((3, 3, 3))
    thin = solid & ~(thick := ndimage.binary_opening(solid, block))
    sheets = thin & ~ndimage.binary_dilation(thick, around)
    if not sheets.any():
        return solid
    placing.say(f"parts of {what} are one cell thin, which stops no flow in 3D, and were thickened")
    return solid | ndimage.binary_dilation(ndimage.binary_dilation(sheets, around) & thin, block)


def _connected(seeds: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The part of the region that joins the seeds."""
    from scipy import ndimage

    labels = ndimage.label(region)[0]
    return np.isin(labels, labels[seeds & region])
