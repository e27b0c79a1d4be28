"""Running a solver to disk: its frames, pictures of the first state, and a report."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nstagger_kernels as nk

from ..atomic import replacing
from ..io.writers import Series, writer_for
from ..limits import require_count
from ..problems import Problem
from ..problems.assessment import relative_errors
from ..problems.base import Gauge
from ..problems.frames import even_spacing
from ..report import Report, Table, percent

SIDE_FILES = ("fields.png", "animation.gif", "mask.png", "forces.png", "forces.csv")


def picture_spacing(problem: Problem, steps: int, period: int) -> int:
    """Whole network calls if they make a film; otherwise frames between them too."""
    require_count("steps", steps, least=0, most=10**9)
    return even_spacing(steps, period if steps >= 10 * period else 1, problem.picture_frames())


def gauged(frames: Iterator[Tensor], gauge: Gauge | None, every: int) -> Iterator[Tensor]:
    """With a gauge, ``frames`` has every step. It sees them all, and the wanted ones pass."""
    for step, frame in enumerate(frames):
        if gauge is not None:
            gauge.see(frame[0])
        if gauge is None or step % every == 0:
            yield frame


def add_readings(report: Report, gauge: Gauge | None, folder: Path) -> None:
    from ..viz.curves import draw_charts

    if gauge is None or not (readings := gauge.report()):
        return
    report.update(readings)
    report.tables += readings.tables
    names, values = zip(*readings.columns.items(), strict=True)
    rows = np.column_stack(values)
    with replacing(folder / "forces.csv") as partial:
        np.savetxt(partial, rows, "%.9g", ",", header=",".join(names), comments="")
    report["files"] += [draw_charts(folder / "forces.png", readings.charts), folder / "forces.csv"]


def record(
    path: Path,
    series: Series,
    title: str,
    start: Tensor,
    truth: Callable[[list[int]], Tensor] | None = None,
) -> Report:
    """Write the frames to ``path`` and draw beside it. ``files`` lists what was written.

    Args:
        truth: Gives the first state's true frames ``(T, C, *grid)`` at some steps, to compare with.
    """
    from ..viz.fields import draw_flow, draw_mask

    problem, coarse = series.problem, series.offsets is not None
    steps, found, report = _write(path, series)
    shown = {title: found}
    if truth is not None:
        shown["truth"] = exact = truth(steps).cpu()
        if coarse:
            report["error"] = {"state": ((found[-1] - exact[-1]).norm() / exact[-1].norm()).item()}
        else:
            errors = relative_errors(problem, found[None, -1:], exact[None, -1:])
            report["error"] = {name: curve[0] for name, curve in errors.items()}
        listed = ", ".join(f"{name} {percent(value)}" for name, value in report["error"].items())
        text = f"Error of the first state's last frame, against the classical solver: {listed}."
        report.tables.append(Table(text))
    report["files"] = [path, *draw_flow(path.parent, problem, steps, shown, coarse)]
    if (solids := problem.solids(start[0])) is not None:
        report["files"].append(draw_mask(path.parent / "mask.png", solids))
    return report


def add_verdict(report: Report, trusted: list[bool]) -> None:
    report["trusted"] = trusted
    doubtful = [str(index) for index, sound in enumerate(trusted) if not sound]
    listed = ", ".join(doubtful[:10]) + ", ..." * (len(doubtful) > 10)
    which = "this rollout" if len(trusted) == 1 else f"{len(doubtful)} of the rollouts ({listed})"
    verdict = (
        f"do NOT trust {which}; the residual is well above this solver's usual one"
        if doubtful
        else "trusted; the residual is within this solver's usual range"
    )
    report.tables.append(Table(f"Audit: {verdict}."))


def _write(path: Path, series: Series) -> tuple[list[int], Tensor, Report]:
    """Stream the frames to disk. Returns a few of the first sample, their steps, and a report."""
    stride = math.ceil(len(series.steps) / (series.problem.picture_frames() + 1))
    steps = sorted(series.steps[::-stride])
    kept: list[Tensor] = []
    source, seconds = series.frames, 0.0

    def tapped() -> Iterator[Tensor]:
        nonlocal seconds
        for step in series.steps:
            start = time.perf_counter()
            frame = next(source).cpu()
            seconds += time.perf_counter() - start
            if step in steps:
                kept.append(frame[0].clone())
            yield frame

    series.frames = tapped()
    with nk.record_backends() as calls:
        writer_for(path)(path, series)
    backends: Any = sorted({backend for _, backend in calls}) or ["reference"]
    report = Report(
        last_step=steps[-1], frames=len(series.steps), seconds=seconds, backends=backends
    )
    text = f"{len(series.steps)} frames up to step {steps[-1]} in {seconds:.3g} s"
    report.tables.append(Table(f"{text} (back end: {', '.join(backends)})."))
    return steps, torch.stack(kept), report
