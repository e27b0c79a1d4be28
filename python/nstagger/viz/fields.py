"""Fields side by side, still and moving."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..problems import Problem
from .animation import save_film
from .channel import draw_channel

_SYMBOLS = {"psi": "ψ", "omega": "ω"}


def draw_flow(
    folder: Path,
    problem: Problem,
    steps: Sequence[int],
    shown: dict[str, Tensor],
    coarse: bool = False,
) -> list[Path]:
    """Write ``fields.png`` of the last frame and ``animation.gif``.

    Args:
        shown: One or two sequences ``(T, C, *grid)`` by title. Two get their difference too.
        coarse: They are one sub-grid, from which no other field can be derived.
    """
    if not coarse and problem.solids(next(iter(shown.values()))[0]) is not None:
        return draw_channel(folder, problem, steps, shown)
    fields = {
        title: {"state": frames[:, 0].cpu()} if coarse else problem.fields(frames.cpu())
        for title, frames in shown.items()
    }
    names = list(next(iter(fields.values())))[:4]
    columns = len(shown) + (len(shown) == 2)
    figure = Figure(figsize=(3.7 * columns, 3.0 * len(names) + 0.3), layout="constrained")
    panels, updates = figure.subplots(len(names), columns, squeeze=False), []
    for name, row in zip(names, panels, strict=True):
        series = {title: values[name].numpy() for title, values in fields.items()}
        limit = _colour_limit(list(series.values())[-1])
        limits = [limit] * len(series)
        if len(series) == 2:
            series["error"] = np.subtract(*series.values())
            limits.append(_colour_limit(series["error"]))
        for axes, (title, values), bound in zip(row, series.items(), limits, strict=True):
            axes.set_title(f"{_SYMBOLS.get(name, name)}, {title}", fontsize=11, parse_math=False)
            updates.append(
                _panel(axes, None if coarse else problem, values, bound, title == "error")
            )

    def show(frame: int) -> None:
        for update in updates:
            update(frame)

    return save_film(folder, figure, list(panels.flat), show, steps, problem.dt)


def _colour_limit(values: np.ndarray) -> float:
    """The largest value, unless a few points (a cavity's corners) would wash out all others."""
    sizes = np.abs(values)
    return float(min(sizes.max(), 4 * np.percentile(sizes, 90) or np.inf)) or 1.0


def _panel(
    axes: Axes, problem: Problem | None, values: np.ndarray, limit: float, error: bool
) -> Callable[[int], Any]:
    """Draw ``(T, *grid)``; returns the function that shows one of its frames."""
    colours: dict[str, Any] = {
        "cmap": "PuOr_r" if error else "RdBu_r",
        "vmin": -limit,
        "vmax": limit,
    }
    mesh = problem.triangles() if problem else None
    axes.set_xlabel("x")
    if mesh is None and values.ndim == 2:
        (line,) = axes.plot(np.linspace(0, 1, values.shape[1], endpoint=False), values[0])
        bound = 1.05 * (np.abs(values).max() or 1)
        axes.set_ylim(-bound, bound)
        return lambda frame: line.set_ydata(values[frame])
    image: Any
    if mesh is not None:
        image = axes.tripcolor(
            mesh[0][:, 0], mesh[0][:, 1], mesh[1], facecolors=values[0], **colours
        )
        axes.set_aspect("equal")
    else:
        plane = values[..., values.shape[-1] // 2] if values.ndim == 4 else values  # the middle z
        values = plane.swapaxes(1, 2)
        image = axes.imshow(values[0], origin="lower", extent=(0, 1, 0, 1), **colours)
    axes.set_ylabel("y")
    bar = axes.figure.colorbar(
        image,
        ax=axes,
        shrink=0.9,
        extend="both" if np.abs(values).max() > 1.05 * limit else "neither",
    )
    bar.formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
    return lambda frame: image.set_array(values[frame])
