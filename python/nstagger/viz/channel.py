"""Flows with obstacles: speed, vorticity and pressure, as two slices in 3D."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from ..problems import Problem
from .animation import save_film

_PANEL_WIDTH = 6.0


def _slices(problem: Problem, frames: Tensor) -> dict[str, dict[str, np.ndarray]]:
    """By the axis that runs upwards: each field's images ``(T, up, x)``, NaN on solids."""
    middle = [n // 2 for n in problem.shape]
    cuts = (
        {"y": np.s_[:, :]}
        if len(middle) == 2
        else {
            "y": np.s_[:, :, middle[2]],
            "z": np.s_[:, middle[1]],
        }
    )
    images: dict[str, dict[str, list[np.ndarray]]] = {up: {} for up in cuts}
    for frame in frames.cpu():
        solids = problem.solids(frame)
        assert solids is not None
        for name, field in problem.fields(frame).items():
            shown = field.masked_fill(solids, np.nan).numpy()
            for up, cut in cuts.items():
                images[up].setdefault(name, []).append(shown[cut].T.copy())
    return {
        up: {name: np.stack(film) for name, film in found.items()} for up, found in images.items()
    }


def _colours(films: Sequence[np.ndarray]) -> dict[str, Any]:
    """Thin boundary layers would otherwise wash out the wake."""
    values = np.concatenate([film[np.isfinite(film)] for film in films])
    signed = values.min() < 0
    limit = float(np.percentile(np.abs(values), 98 if signed else 99.8)) or 1.0
    colours = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.35")
    return {"cmap": colours, "vmin": -limit if signed else 0, "vmax": limit}


def draw_channel(
    folder: Path, problem: Problem, steps: Sequence[int], shown: dict[str, Tensor]
) -> list[Path]:
    columns = [
        (title if len(problem.shape) == 2 else f"{title}, middle x{up} plane", up, films)
        for title, frames in shown.items()
        for up, films in _slices(problem, frames).items()
    ]
    names = list(columns[0][2])
    height = min(_PANEL_WIDTH * 0.85 * max(problem.shape[1:]) / problem.shape[0], 5) + 0.5
    size = _PANEL_WIDTH * len(columns) + 0.8, height * len(names) + 0.5
    figure = Figure(figsize=size, layout="constrained")
    panels, images = figure.subplots(len(names), len(columns), squeeze=False, sharex=True), []
    for name, row in zip(names, panels, strict=True):
        colours = _colours([films[name] for _, _, films in columns])
        for axes, (title, up, films) in zip(row, columns, strict=True):
            images.append((axes.imshow(films[name][0], origin="lower", **colours), films[name]))
            axes.set_title(f"{name}, {title}", fontsize=11, parse_math=False)
            axes.set(ylabel=up, xlabel="x" if name == names[-1] else "")
        extend = "both" if colours["vmin"] else "max"
        figure.colorbar(images[-1][0], ax=list(row), shrink=0.9, pad=0.015, extend=extend)

    def show(frame: int) -> None:
        for image, film in images:
            image.set_array(film[frame])

    return save_film(folder, figure, list(panels.flat), show, steps, problem.dt)
