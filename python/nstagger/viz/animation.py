"""Saving a figure's last frame and its animation."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..atomic import replacing


def save_film(
    folder: Path,
    figure: Figure,
    panels: Sequence[Axes],
    update: Callable[[int], None],
    steps: Sequence[int],
    dt: float,
) -> list[Path]:
    """Write ``fields.png`` and ``animation.gif``. ``update(frame)`` sets the panels' data."""
    heading = figure.suptitle("")

    def show(frame: int) -> None:
        heading.set_text(f"step {steps[frame]}, t = {steps[frame] * dt:g}")
        update(frame)

    paths = [folder / "fields.png", folder / "animation.gif"]
    show(len(steps) - 1)
    with replacing(paths[0]) as partial:
        figure.savefig(partial, dpi=100, format="png")
    moving = [
        artist
        for axes in panels
        for artist in (*axes.images, *axes.lines, *axes.collections, *axes.spines.values())
    ]
    _animate(figure, [*moving, heading], show, len(steps), paths[1])
    return paths


def _animate(
    figure: Figure, moving: list[Artist], show: Callable[[int], None], frames: int, path: Path
) -> None:
    """Only what moves is drawn again: axes and labels take far longer than the fields do."""
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(70)
    figure.set_layout_engine("none")
    for artist in moving:
        artist.set_visible(False)
    canvas.draw()
    background, pictures = canvas.copy_from_bbox(figure.bbox), []
    for frame in range(frames):
        show(frame)
        canvas.restore_region(background)
        for artist in moving:
            artist.set_visible(True)
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pictures.append(
            picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        )
    with replacing(path) as partial:
        pictures[0].save(
            partial, "GIF", save_all=True, append_images=pictures[1:], duration=125, loop=0
        )
