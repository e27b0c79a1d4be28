"""Running a solver to disk: its frames, pictures of the first state, and a report."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nstagger_kernels as nk

from ..atomic import replacing
from ..classical.frames import even_spacing
from ..io.writers import Series, writer_for
from ..limits import require_count
from ..nn.positions import subgrid_of
from ..problems import Judge, Problem
from ..problems.assessment import relative_errors
from ..problems.yardsticks import in_words
from ..report import Report, Table, percent
from ..runtime.audit import unbeaten
from ..runtime.simulation import Simulation
from ..runtime.solver import Solver


def picture_spacing(problem: Problem, steps: int, period: int) -> int:
    """Whole network calls if they make a film; otherwise frames between them too."""
    require_count("steps", steps, least=0, most=10**9)
    return even_spacing(
        steps, period if steps >= 10 * period else 1, problem.painter.picture_frames()
    )


def side_files() -> list[str]:
    """All that :func:`record` may write beside the frames."""
    readings = [f"{name}.{kind}" for name in Judge.all_readings_names for kind in ("png", "csv")]
    return ["fields.png", "animation.gif", "mask.png", *sorted(readings)]


def record(
    path: Path, simulation: Simulation, title: str, companion: Any = None, *subgrid: Any
) -> Report:
    """Write the frames to ``path`` and draw beside it. ``files`` lists what was written.

    Args:
        companion: A method or a problem, whose frames of the first state are the truth.
        subgrid: Its offsets and factors, if the frames are one.
    """
    from ..viz.fields import draw_flow, draw_mask

    problem, start = simulation.problem, simulation.states
    steps, found, report = _write(path, Series(problem, simulation, simulation.wanted, *subgrid))
    shown = {title: found}
    if companion is not None:
        exact = torch.cat(list(companion.frames_at(start[:1], steps))).cpu()
        shown["truth"] = exact = subgrid_of(exact, *subgrid) if subgrid else exact
        if subgrid:
            report["error"] = {"state": ((found[-1] - exact[-1]).norm() / exact[-1].norm()).item()}
        else:
            errors = relative_errors(problem, found[None, -1:], exact[None, -1:])
            report["error"] = {name: curve[0] for name, curve in errors.items()}
        listed = ", ".join(f"{name} {percent(value)}" for name, value in report["error"].items())
        text = f"Error of the first state's last frame, against the classical solver: {listed}."
        report.tables.append(Table(text))
    report["files"] = [path, *draw_flow(path.parent, problem, steps, shown, bool(subgrid))]
    if (solids := problem.painter.solids(start[0])) is not None:
        report["files"].append(draw_mask(path.parent / "mask.png", solids))
    if readings := simulation.readings():
        _add_readings(report, readings, path.parent / f"{problem.judge.readings_name}.csv")
    return report


def add_verdict(report: Report, solver: Solver, states: Tensor, steps: int) -> None:
    report["trusted"] = trusted = solver.audit(states, steps).tolist()
    report["measured"] = errors = solver.errors
    doubtful = [str(index) for index, sound in enumerate(trusted) if not sound]
    listed = ", ".join(doubtful[:10]) + ", ..." * (len(doubtful) > 10)
    which = "this rollout" if len(trusted) == 1 else f"{len(doubtful)} of the rollouts ({listed})"
    if unbeaten(errors):
        verdict = "do NOT trust this solver; it does not beat a trivial answer"
    elif doubtful:
        verdict = f"do NOT trust {which}; the residual is well above this solver's usual one"
    else:
        verdict = "trusted; the residual is within this solver's usual range"
    lines = [f"  {name}: {in_words(each)}" for name, each in errors.items()]
    title = f"Audit: {verdict}.\nMeasured on unseen states, up to step {solver.horizon}:"
    report.tables.append(Table("\n".join([title, *lines])))


def _add_readings(report: Report, readings: Report, path: Path) -> None:
    from ..viz.curves import draw_charts

    report.update(readings)
    report.tables += readings.tables
    names, values = zip(*readings.columns.items(), strict=True)
    with replacing(path) as partial:
        header = ",".join(names)
        np.savetxt(partial, np.column_stack(values), "%.9g", ",", header=header, comments="")
    report["files"] += [draw_charts(path.with_suffix(".png"), readings.charts), path]


def _write(path: Path, series: Series) -> tuple[list[int], Tensor, Report]:
    """Stream the frames to disk. Returns a few of the first sample, their steps, and a report."""
    spacing = math.ceil(len(series.steps) / (series.problem.painter.picture_frames() + 1))
    steps = sorted(series.steps[::-spacing])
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
