"""From a picture or a surface to a mask on the channel's grid."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nstagger_kernels.shapes import format_shape

from ...limits import require_number, require_positive
from ...optional import optional
from .geometry import FRAME

_MOST_PIXELS = 100_000_000
_MOST_SURFACE_BYTES = 1 << 28
_MOST_VOXELS = 200_000_000
# EPS is left out, since Pillow runs it through Ghostscript.
_PICTURE_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM", "TGA", "JPEG2000")
SURFACE_SUFFIXES = (".stl", ".obj", ".ply", ".off")
# The share of a cell that a line must cover to be kept.
_FAINTEST = 0.02


class Pose(NamedTuple):
    """Where an object goes. What is None is chosen to suit the channel."""

    size: float | None = None
    place: Any = None
    angle: float | None = None

    @property
    def is_set(self) -> bool:
        return any(value is not None for value in self)

    def require_unset(self, what: object) -> None:
        if self.is_set:
            raise ValueError(f"size, place and angle are for a picture or a surface, not {what}")

    def settled(self, grid: tuple[int, ...], across: float) -> tuple[float, np.ndarray]:
        """The size and the centre, for an object whose width is this share of its longest side."""
        room = min(grid[1:])
        size = (
            min(0.2 * room / across, 0.2 * grid[0], 0.6 * room) if self.size is None else self.size
        )
        require_positive("size", size)
        if size > max(grid):
            raise ValueError(
                f"size {size:g} exceeds the grid, {format_shape(grid)}; it is in cells"
            )
        centre = [grid[0] / 4, *((n - 1) / 2 for n in grid[1:])]
        given = () if self.place is None else tuple(self.place)
        if given and not 2 <= len(given) <= len(grid):
            raise ValueError(f"place takes a position in cells, such as (75, 50); got {given}")
        for value in given:
            require_number("place", value)
        return size, np.array([*given, *centre[len(given) :]], float)

    def turn(self) -> np.ndarray:
        require_number("angle", self.angle or 0)
        angle = np.radians(self.angle or 0)
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def say(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def mask_from_picture(path: Path, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    """On the xy plane. A picture in the channel's proportions is scaled; any other is an object."""
    from PIL import Image

    solid, plane = _solid_pixels(path), grid[:2]
    proportion = solid.shape[0] / solid.shape[1] * plane[1] / plane[0]
    if not pose.is_set and solid.shape == plane:
        return solid
    if not pose.is_set and abs(proportion - 1) < 0.02:
        say(f"{path} was scaled from {format_shape(solid.shape)} to {format_shape(plane)}")
        return _covered(_shrunk(solid, plane), path)
    if np.mean([solid[[0, -1]].mean(), solid[:, [0, -1]].mean()]) > 0.9 and not solid.all():
        say(f"{path} has a dark border, so its light part is taken as the object")
        solid = ~solid
    if not solid.any():
        return np.zeros(plane, bool)
    spans = [np.flatnonzero(solid.any(other))[[0, -1]] for other in (1, 0)]
    solid = solid[tuple(slice(low, high + 1) for low, high in spans)]
    size, centre = pose.settled(grid, solid.shape[1] / max(solid.shape))
    # It is turned at four times the grid's resolution, and then averaged.
    fine, sides = 4, np.array(solid.shape) * size / max(solid.shape)
    pixels = np.maximum(1, np.round(fine * sides)).astype(int)
    small = Image.fromarray(
        _shrunk(solid, tuple(pixels)).T * np.float32(min(1, (fine * sides / pixels).min()))
    )
    back = pose.turn().T * (pixels / sides / fine)[:, None]
    shift = pixels / 2 - back @ (fine * (centre[:2] + 0.5))
    canvas = small.transform(
        (fine * plane[0], fine * plane[1]),
        Image.Transform.AFFINE,
        (*back[0], shift[0], *back[1], shift[1]),
    )
    cover = np.asarray(canvas.reduce(fine)).T
    _require_inside(path, cover > _FAINTEST)
    _say_placed(path, size, centre[:2], pose)
    return _covered(cover, path)


def mask_from_surface(path: Path, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    """Its axes are the channel's. What a closed surface encloses is solid."""
    if len(grid) != 3:
        raise ValueError(f"{path} is a surface, which needs a 3D channel; in 2D give a picture")
    if (length := path.stat().st_size) > _MOST_SURFACE_BYTES:
        raise ValueError(
            f"{path} has {length:,} bytes, and the limit for a surface is "
            f"{_MOST_SURFACE_BYTES:,}; simplify it"
        )
    trimesh = optional("trimesh", "mesh", f"{path}, a surface,")
    try:
        surface = trimesh.load_mesh(path, skip_materials=True)
    except Exception as error:  # each format's reader has failures of its own
        raise ValueError(
            f"{path} cannot be read as a surface ({error}); export it as STL"
        ) from None
    if (
        not len(getattr(surface, "faces", ()))
        or not np.isfinite(surface.vertices).all()
        or not surface.extents.max() > 0
    ):
        raise ValueError(
            f"{path} has no faces, only points or lines; export a surface of triangles"
        )
    extents = surface.extents
    size, centre = pose.settled(grid, max(extents[1:].max() / extents.max(), 1e-3))
    vertices = (surface.vertices - surface.bounds.mean(0)) * size / extents.max()
    vertices[:, :2] = vertices[:, :2] @ pose.turn().T
    fine = 3 if size <= 100 else 1
    if np.prod(fine * np.ptp(vertices, axis=0) + 2) > _MOST_VOXELS:
        raise ValueError(
            f"at size {size:g}, {path} has over {_MOST_VOXELS:,} cells; make it smaller"
        )
    placed = trimesh.Trimesh(fine * (vertices + centre), surface.faces, process=False)
    voxels = placed.voxelized(1.0, max_iter=20)
    shell = voxels.points
    filled = voxels.fill().points
    cover = np.zeros(grid)
    # The surface runs through the voxels of the shell, so they count half.
    for points in (filled, filled[:0] if len(filled) == len(shell) else shell):
        cells = np.round(points / fine).astype(int)
        inside = ((cells >= 0) & (cells < grid)).all(1)
        np.add.at(cover, tuple(cells[inside].T), (1 if points is filled else -0.5) / fine**3)
    _require_inside(path, cover > _FAINTEST)
    _say_placed(path, size, centre, pose)
    return _covered(cover, path)


def _say_placed(path: Path, size: float, centre: np.ndarray, pose: Pose) -> None:
    at = ", ".join(f"{value:g}" for value in centre)
    turned = f", turned by {pose.angle:g} degrees" if pose.angle else ""
    say(
        f"{path} was placed as an object {size:.3g} cells long at ({at}){turned}; size, place and "
        "angle change that"
    )


def _require_inside(path: Path, mask: np.ndarray) -> None:
    if not mask.any() or mask[: FRAME[0] + 1].any() or mask[-1 - FRAME[0] :].any():
        raise ValueError(
            f"{path} does not lie between the channel's ends at that size and place; both are in "
            f"cells of the {format_shape(mask.shape)} grid"
        )


def _shrunk(solid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The share of each new pixel that is solid."""
    from PIL import Image

    resized = Image.fromarray(solid.T * np.uint8(255)).resize(
        (shape[0], shape[1]), Image.Resampling.BOX
    )
    return np.asarray(resized, np.float32).T / 255


def _covered(cover: np.ndarray, path: Path) -> np.ndarray:
    """Cells that are half solid, and lines so thin that they would vanish."""
    from scipy import ndimage

    solid, around = cover >= 0.5, np.ones((3,) * cover.ndim)
    # Where a line is about half a cell wide, its cells would come and go.
    cores = ndimage.binary_dilation(
        ndimage.binary_opening(solid, np.ones((2,) * cover.ndim)), around, 2
    )
    thin = (cover > _FAINTEST) & ~cores
    if not (thin & ~solid).any():
        return solid
    say(f"parts of {path} are thinner than a cell, and were thickened")
    return solid | (ndimage.binary_dilation(thin, around, 2) & (cover > _FAINTEST))


def _solid_pixels(path: Path) -> np.ndarray:
    """As the picture is shown on white: x runs to the right and y upwards. Dark is solid."""
    from PIL import Image, ImageOps

    Image.init()
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Image.open(
                path, formats=[name for name in _PICTURE_FORMATS if name in Image.OPEN]
            )
        with file:
            if file.width * file.height > _MOST_PIXELS:
                raise Image.DecompressionBombError
            image = ImageOps.exif_transpose(file)
            opaque = None
            if image.mode.startswith(("I", "F")):  # converting would clip these to 8 bits
                values = np.asarray(image)
                light = values * np.float32(255 / (values.max() or 1))
            elif image.has_transparency_data:
                grey, alpha = image.convert("RGBA").convert("LA").split()
                light = np.asarray(Image.composite(grey, Image.new("L", grey.size, 255), alpha))
                opaque = np.asarray(alpha) >= 128
            else:
                light = np.asarray(image.convert("L"))
    except Image.DecompressionBombError:
        raise ValueError(
            f"{path} has over {_MOST_PIXELS:,} pixels, which is the limit; shrink it"
        ) from None
    except (OSError, SyntaxError) as error:
        advice = (
            "export it as PNG"
            if path.suffix.lower() in (".svg", ".pdf", ".eps")
            else "save it as PNG"
        )
        raise ValueError(f"{path} cannot be read as an image ({error}); {advice}") from None
    solid, darkest, lightest = light < 128, float(light.min()), float(light.max())
    if opaque is not None and opaque.any() and not opaque.all() and not solid.any():
        solid = opaque
    elif (darkest >= 96 or lightest < 160) and lightest - darkest >= min(16, lightest / 2) > 0:
        solid = light < (darkest + lightest) / 2  # a pale colour on white, or a dim picture
    return solid[::-1].T
