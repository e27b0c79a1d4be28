"""A user's own obstacle, from an image or a mask, and the checks that its scene can work."""

import math
import numbers
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ... import schema
from ...limits import require_positive
from . import scenes
from .geometry import BODY, FLUID, FRAME, WALL
from .scenes import Scene


def require_number(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}")


def scene_with(
    obstacle: str | os.PathLike[str] | np.ndarray | Tensor, grid: tuple[int, ...], inflow: float
) -> Scene:
    """What lies on the frame is ignored, and fluid that the inflow cannot reach turns solid."""
    is_file = isinstance(obstacle, (str, os.PathLike))
    what = str(obstacle) if is_file else "the mask"
    mask = _read(Path(what), grid) if is_file else _as_mask(obstacle, grid, what)
    scene = scenes.empty(grid, inflow)
    inside = scene.kinds == FLUID
    convention = "obstacles are dark in an image, and non-zero in a mask"
    if not (mask & inside).any():
        raise ValueError(f"{what} is empty: it shows no obstacle inside the frame; {convention}")
    solid = _sealed(mask | ~inside)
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
    if len(grid) == 2:
        scene.kinds[_connected(~inside, ~fluid)] = WALL
    elif not _eroded(~fluid & inside).any():
        raise ValueError(f"{what} is one cell thick, which stops no flow in 3D; make it thicker")
    scene.kinds[~fluid & (scene.kinds == FLUID)] = BODY
    return scene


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


def _read(path: Path, grid: tuple[int, ...]) -> np.ndarray:
    if not path.is_file():
        hint = schema.unknown("scene", str(path), scenes.names(len(grid)))
        raise FileNotFoundError(f"{hint}; or give an image or a .npy mask that exists")
    if path.suffix.lower() != ".npy":
        return _as_mask(_read_image(path, grid), grid, str(path))
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a plain .npy array ({error}); save it again") from None
    return _as_mask(array, grid, str(path))


def _read_image(path: Path, grid: tuple[int, ...]) -> np.ndarray:
    """As it is shown, on white: x runs to the right and y upwards."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            file = Image.open(path, formats=("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP"))
        with file:
            fits = sorted(file.size) == sorted(grid[:2])
            image = ImageOps.exif_transpose(file) if fits else file
            if image.size != grid[:2]:
                raise ValueError(
                    f"{path} is {format_shape(image.size)} pixels, but the grid is "
                    f"{format_shape(grid[:2])}; resize it"
                )
            if image.mode.startswith("I"):  # converting would clip 16 bits to 8
                return (np.asarray(image) < 1 << 15)[::-1].T
            shown = Image.alpha_composite(
                Image.new("RGBA", image.size, "white"), image.convert("RGBA")
            )
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image ({error}); save it as PNG") from None
    return (np.asarray(shown.convert("L")) < 128)[::-1].T


def _sealed(solid: np.ndarray) -> np.ndarray:
    """In 2D the flow would pass between nodes that only touch diagonally, as in a thin line."""
    if solid.ndim == 3:
        return solid
    solid = solid.copy()
    low, high = solid[:, :-1], solid[:, 1:]
    for one, other in ((low, high), (high, low)):
        other[:-1] |= one[:-1] & other[1:] & ~one[1:]
    return solid


def _eroded(mask: np.ndarray) -> np.ndarray:
    for axis in range(mask.ndim):
        mask = mask & np.roll(mask, 1, axis)
    return mask


def _connected(seeds: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The part of the region that joins the seeds. Each round crosses whole straight runs."""
    runs = []
    for axis in range(region.ndim):
        lines = np.moveaxis(region, axis, -1)
        starts = lines & ~np.insert(lines[..., :-1], 0, False, axis=-1)
        runs.append(np.moveaxis(starts.cumsum().reshape(lines.shape), -1, axis)[region])
    reached, count = seeds[region], -1
    while count != (count := int(reached.sum())):
        for labels in runs:
            reached = (np.bincount(labels, reached) > 0)[labels]
    result = np.zeros_like(region)
    result[region] = reached
    return result
