"""Fields side by side, still and moving."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from ..atomic import replacing
from ..problems import Problem
from ..problems.domain import Mesh
from . import plain_style
from .animation import save_film

_SYMBOLS = {"psi": "ψ", "omega": "ω"}
_MOST_ROWS = 4

# Each field's film (T, *plane), by its name.
_Films = dict[str, np.ndarray]


@plain_style()
def draw_flow(
    folder: Path,
    problem: Problem,
    steps: Sequence[int],
    shown: dict[str, Tensor],
    coarse: bool = False,
) -> list[Path]:
    """Write ``fields.png`` of the last frame and ``animation.gif``: a row per field.

    Args:
        shown: One or two sequences ``(T, C, *grid)`` by title. Two get their difference too.
        coarse: They are one sub-grid, from which no other field can be derived.
    """
    films = {title: _films(problem, frames.cpu(), coarse) for title, frames in shown.items()}
    if len(films) == 2:
        films |= problem.judge.yardstick.differences(*films.values())
    columns = [(title, up, view) for title, views in films.items() for up, view in views.items()]
    names = list(columns[0][2])[:_MOST_ROWS]
    aspect = max(problem.shape[1:], default=problem.shape[0]) / problem.shape[0]
    width = 3.7 if aspect > 0.7 else 6.4
    size = width * len(columns), (min(0.78 * width * aspect, 5) + 0.4) * len(names) + 0.4
    figure = Figure(figsize=size, layout="constrained")
    panels, updates = figure.subplots(len(names), len(columns), squeeze=False), []
    for name, row in zip(names, panels, strict=True):
        for axes, (title, up, view) in zip(row, columns, strict=True):
            alike = [
                each[name] for other, _, each in columns if (other == "error") == (title == "error")
            ]
            plane = f", middle x{up} plane" if len(problem.shape) == 3 and not coarse else ""
            axes.set_title(
                f"{_SYMBOLS.get(name, name)}, {title}{plane}", fontsize=11, parse_math=False
            )
            axes.set_xlabel("x" if name == names[-1] else "")
            updates.append(_panel(axes, problem, view[name], up, _colours(alike, title == "error")))

    def show(frame: int) -> None:
        for update in updates:
            update(frame)

    return save_film(folder, figure, list(panels.flat), show, steps, problem.dt)


def draw_mask(path: Path, solids: Tensor) -> Path:
    """Black where the grid is solid, a pixel a point; in 3D the middle xy plane."""
    plane = solids if solids.dim() == 2 else solids[..., solids.shape[2] // 2]
    with replacing(path) as partial:
        Image.fromarray(~plane.cpu().numpy().T[::-1]).save(partial, "PNG")
    return path


def _films(problem: Problem, frames: Tensor, coarse: bool) -> dict[str, _Films]:
    if coarse:
        first = frames[:, 0]
        return {
            "y": {"state": (first[..., first.shape[3] // 2] if first.dim() == 4 else first).numpy()}
        }
    # Frame by frame, and copied, so that whole 3D fields are not kept.
    views = [
        {
            up: {k: u.numpy().copy() for k, u in view.items()}
            for up, view in problem.painter.views(frame).items()
        }
        for frame in frames
    ]
    return {
        up: {k: np.stack([v[up][k] for v in views]) for k in view} for up, view in views[0].items()
    }


def _colours(films: Sequence[np.ndarray], error: bool) -> dict[str, Any]:
    """Up to the largest value, unless a few points, as in a boundary layer, would wash out all."""
    values = np.concatenate([film[np.isfinite(film)] for film in films])
    sizes, signed = np.abs(values), error or values.min() < 0
    limit = float(min(sizes.max(), 4 * np.percentile(sizes, 90) or np.inf)) or 1.0
    name = "PuOr_r" if error else "RdBu_r" if signed else "viridis"
    return {
        "cmap": colormaps[name].with_extremes(bad="0.35"),
        "vmin": -limit * signed,
        "vmax": limit,
    }


def _panel(
    axes: Axes, problem: Problem, film: np.ndarray, up: str, colours: dict[str, Any]
) -> Callable[[int], Any]:
    """Draw the first frame; returns the function that shows another."""
    space = problem.space
    sides = [space.axes[0], space.axes[-1 if up == "z" else 1 % len(space.axes)]]
    extent: Any = [end for side in sides for end in (side.start, side.start + side.length)]
    if not isinstance(space, Mesh) and film.ndim == 2:
        (line,) = axes.plot(
            np.linspace(extent[0], extent[1], film.shape[1], endpoint=False), film[0]
        )
        bound = 1.05 * (np.nanmax(np.abs(film)) or 1)
        axes.set_ylim(-bound, bound)
        return lambda frame: line.set_ydata(film[frame])
    image: Any
    if isinstance(space, Mesh):
        image = axes.tripcolor(
            space.points[:, 0], space.points[:, 1], space.cells, facecolors=film[0], **colours
        )
        axes.set_aspect("equal")
    else:
        film, extent = film.swapaxes(1, 2), None if space.in_cells else extent
        image = axes.imshow(film[0], origin="lower", extent=extent, **colours)
    axes.set_ylabel(up)
    clipped = np.nanmax(np.abs(film)) > 1.05 * colours["vmax"]
    extend = "neither" if not clipped else "both" if colours["vmin"] else "max"
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.9, pad=0.02, extend=extend)
    bar.formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
    return lambda frame: image.set_array(film[frame])
