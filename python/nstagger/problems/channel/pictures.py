"""From a picture to a mask: the body that a person sees in it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from PIL import Image, ImageOps

from nstagger_kernels.shapes import format_shape

from .placing import FINE, Pose, covered, flat_mask, say

_MOST_PIXELS = 100_000_000
# EPS is left out, since Pillow runs it through Ghostscript.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM", "TGA", "JPEG2000")
# Of 255: a colour nearer than this to the background's is not told from it.
_LEAST_CONTRAST = 16
# Beside an object, a part shorter than this share of the longest is a speck.
_SPECK = 0.08


def mask_from_picture(path: Path, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    """On the xy plane. A picture in the channel's proportions is scaled; any other is an object."""
    colours, plane = _colours(path), grid[:2]
    proportion = colours.shape[0] / colours.shape[1] * plane[1] / plane[0]
    solid, pale = _ink(colours, paper := _paper(path, colours))
    is_scene = not pose.is_set and abs(proportion - 1) < 0.02
    has_walls = is_scene and (solid.shape == plane or _rim(solid).any())
    dark_rim = 0 if is_scene or solid.all() else _rim(solid).mean()
    if dark_rim > 0.9 and (solid.mean() > 0.5 or _inside_frame(solid, pale) is None):
        say(f"{path} has a dark border, so its light part is taken as the object")
        solid, pale = _ink(colours, paper := np.median(_rim(colours), 0).astype(np.uint8))
    elif 0.5 < dark_rim <= 0.9:
        say(f"most of the edge of {path} is dark, and so solid; if it is background, make it white")
    if not has_walls and (inside := _inside_frame(solid, pale)) is not None:
        say(f"{path} has a frame, as a plot does; it was dropped, with all that lies outside it")
        # The frame's black must not set the contrast that the body needs.
        is_scene, (solid, pale) = False, _ink(np.where(inside[..., None], colours, paper), paper)
    if not has_walls and _is_ruled(solid):
        say(f"{path} has long thin lines, which are solid; if they are a plot's, turn its axes off")
    elif not has_walls and _hides_a_drawing(solid, colours):
        say(f"{path} gives a solid block, which hides what is drawn in it; put the body on white")
    # An edge's blur hugs the solid, and a JPEG's ripples are short.
    apart = _parts(pale & ~scipy.ndimage.maximum_filter(_filled(solid), 9))[2].max(initial=0)
    if apart > max(_SPECK * _parts(solid)[2].max(initial=0), 6):
        say(f"pale parts of {path} were taken as background; if they are solid, darken them")
    if not solid.any() or (is_scene and solid.shape == plane):
        return solid if solid.any() else np.zeros(plane, bool)
    solid = _without_specks(path, solid, solid.shape[0] / plane[0] / 2 if is_scene else None)
    if is_scene:
        say(f"{path} was scaled from {format_shape(solid.shape)} to {format_shape(plane)}")
        return covered(path, _shrunk(solid, plane, "BOX"))
    solid = solid[scipy.ndimage.find_objects(solid.view(np.uint8))[0]]
    sides = np.array(solid.shape, float)
    sides = (sides * pose.length(grid, sides) / sides.max()).clip(1 / FINE)
    pixels = np.round(FINE * sides).astype(int)
    small = _shrunk(solid, tuple(pixels), "BILINEAR")  # unlike BOX, it favours neither side

    def cover_at(points: np.ndarray) -> np.ndarray:
        places = (points / sides[:, None] + 0.5) * pixels[:, None] - 0.5
        return scipy.ndimage.map_coordinates(small, places, order=1, mode="grid-constant")

    return flat_mask(path, grid, pose, sides, cover_at)


def _shrunk(solid: np.ndarray, shape: tuple[int, ...], method: str) -> np.ndarray:
    """The share of each new pixel that is solid."""
    picture = Image.fromarray(solid.T * np.uint8(255))
    return np.asarray(picture.resize((shape[0], shape[1]), Image.Resampling[method])).T / 255


def _rim(pixels: np.ndarray) -> np.ndarray:
    return np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])


def _filled(solid: np.ndarray) -> np.ndarray:
    labels = scipy.ndimage.label(np.pad(~solid, 1, constant_values=True))[0]
    return labels[1:-1, 1:-1] != labels[0, 0]


def _paper(path: Path, colours: np.ndarray) -> np.ndarray:
    """The lightest colour on the rim; or anywhere, if the rim is dark; or white, if all is one."""
    light, rim = colours.sum(2, np.uint16), _rim(colours)
    if not (contrast := np.ptp(colours, (0, 1)).max()):
        return np.full(3, 255) if light.max() < 128 * colours.shape[2] else rim[0]
    if contrast < _LEAST_CONTRAST:
        raise ValueError(
            f"{path} looks empty, since its colours differ by only {contrast} of 255; if it is a "
            "mask, save the solid as 0 and the rest as 255"
        )
    if 2 * int(_rim(light).max()) > int(light.min()) + int(light.max()):
        return rim[_rim(light).argmax()]
    return colours[np.unravel_index(light.argmax(), light.shape)]


def _ink(colours: np.ndarray, paper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What stands out from the paper by half as much as anything does, and what does by less."""
    contrast = np.zeros(colours.shape[:2], np.uint8)
    for band, level in zip(np.moveaxis(colours, 2, 0), paper.astype(np.uint8), strict=False):
        np.maximum(contrast, np.maximum(band, level) - np.minimum(band, level), out=contrast)
    solid = contrast > max(contrast.max() / 2, _LEAST_CONTRAST / 2)
    return solid, (contrast >= _LEAST_CONTRAST) & ~solid


def _parts(solid: np.ndarray) -> tuple[np.ndarray, list[Any], np.ndarray]:
    """The connected parts' labels, boxes and lengths."""
    labels = scipy.ndimage.label(solid, np.ones((3, 3)))[0]
    boxes = scipy.ndimage.find_objects(labels)
    return labels, boxes, np.array([max(s.stop - s.start for s in box) for box in boxes])


def _rectangle(solid: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The longest part, and that with all it encloses, if its outline is about a rectangle."""
    if not solid.any():
        return None
    labels, boxes, lengths = _parts(solid)
    part = labels == (longest := lengths.argmax()) + 1
    return (part, whole) if (whole := _filled(part))[boxes[longest]].mean() > 0.85 else None


def _is_ruled(solid: np.ndarray) -> bool:
    """Whether a few rows or columns are far fuller than their neighbours, as axes and grids are."""
    box = next(iter(scipy.ndimage.find_objects(solid.view(np.uint8))), None)
    if box is None or min((solid := solid[box]).shape) < 3 * (width := 3 + max(solid.shape) // 100):
        return False
    peaks = (
        scipy.ndimage.white_tophat(solid.mean(axis), width, mode="constant") for axis in (0, 1)
    )
    return max(map(np.max, peaks)) > 0.3


def _hides_a_drawing(solid: np.ndarray, colours: np.ndarray) -> bool:
    if not (found := _rectangle(solid)):
        return False
    inner = colours[scipy.ndimage.minimum_filter(found[1], 7)]  # clear of a blurred edge
    spread = np.ptp(np.percentile(inner, (0.2, 99.8), 0), 0) if inner.size else np.zeros(1)
    return spread.max() > _LEAST_CONTRAST


def _inside_frame(solid: np.ndarray, pale: np.ndarray) -> np.ndarray | None:
    """If the longest part is a thin rectangle with something apart in it, what that encloses."""
    if not (found := _rectangle(solid)):
        return None
    line, whole = found
    # What joins the frame and reaches further in than a tick may be a part of the body.
    side = min(whole.sum(axis).max() for axis in (0, 1))
    middle = scipy.ndimage.minimum_filter(whole, side // 5 + 1, mode="constant")
    if (inside := whole & ~line).sum() <= 0.85 * whole.sum() or (line & middle).any():
        return None
    inside = scipy.ndimage.minimum_filter(inside, 5)  # clear of the line's blurred edge
    # A pale tint all over is the fill of an outlined body.
    if not (inside & solid).any() and not 0.005 < pale[inside].mean() < 0.9:
        return None
    # Unlike a body's outline, a frame has labels, or borders the picture, or centres its content.
    offset = np.subtract(*map(scipy.ndimage.center_of_mass, (whole, inside & (solid | pale))))
    is_frame = (
        len(_parts(solid & ~whole)[1]) > 3 or whole.mean() > 0.7 or abs(offset).max() < side / 5
    )
    return inside if is_frame else None


def _without_specks(path: Path, solid: np.ndarray, least: float | None) -> np.ndarray:
    """``least`` is the length of the smallest part to keep, by default a share of the longest."""
    labels, _, lengths = _parts(_filled(solid))
    kept = lengths >= min(least or _SPECK * lengths.max(), lengths.max())
    if not kept.all():
        say(
            f"{(~kept).sum()} speck(s) of {path}, up to {lengths[~kept].max()} pixels, were dropped"
        )
    if kept.sum() > 1 and not least:
        say(f"{path} shows {kept.sum()} separate parts, and all are solid; crop any that are not")
    return solid & np.append(False, kept)[labels]


def _colours(path: Path) -> np.ndarray:
    """``(x, y, bands)`` with y upwards. On transparency, what is opaque is black on white."""
    Image.init()
    try:
        # Given a name, Pillow maps a plain TIFF and gets its orientation wrong.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            opened = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
            if opened.width * opened.height > _MOST_PIXELS:
                raise Image.DecompressionBombError
            image = ImageOps.exif_transpose(opened)
    except Image.DecompressionBombError:
        raise ValueError(
            f"{path} has over {_MOST_PIXELS:,} pixels, which is the limit; shrink it"
        ) from None
    except (OSError, SyntaxError) as error:
        reason, advice = str(error), "export it as PNG"
        if "identify" in reason:
            reason = "its format is unknown"
            advice += ", or if it is an airfoil's coordinates, end its name in .dat"
        raise ValueError(f"{path} cannot be read as an image ({reason}); {advice}") from None
    if image.mode.startswith(("I", "F")):  # converting would clip these to 8 bits
        values = np.nan_to_num(np.asarray(image, np.float32)).clip(0)
        image = Image.fromarray((values * (255 / (values.max() or 1))).astype(np.uint8))
    if image.has_transparency_data:
        image = _on_white(path, image.convert("RGBA"))
    pixels = np.asarray(image.convert("L" if image.mode in ("1", "L") else "RGB"))
    return np.atleast_3d(pixels)[::-1].swapaxes(0, 1)


def _on_white(path: Path, image: Any) -> Any:
    """What is opaque is the body, whatever its colour, unless it is a sheet with a drawing."""
    alpha = image.getchannel("A")
    half = alpha.getextrema()[1] / 2
    opaque = alpha.point(lambda value: 255 * (value > half))
    shown = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    box = opaque.getbbox()
    if box is None or opaque.getextrema()[0]:
        return shown
    light = np.asarray(shown.crop(box)).min(2)
    is_opaque = np.asarray(opaque.crop(box)) > 0
    white = (light[is_opaque] > 240).mean()
    # A sheet that was turned reaches the picture's sides, and is white all along its edge.
    edge = light[is_opaque & ~scipy.ndimage.minimum_filter(is_opaque, 3, mode="constant")]
    is_turned = light.size > 0.97 * image.width * image.height and (edge > 240).mean() > 0.97
    if (is_opaque.mean() > 0.97 or is_turned) and white > 0.5 and light.min() < 224:
        say(f"the white rectangle in {path} was taken as its background")
        return shown
    if 0.05 < white < 1:
        say(f"the white parts of {path} are opaque, and so solid; if they are not, erase them")
    return alpha.point(lambda value: 255 - round(127.5 * value / half))
