"""``simulate`` and ``solve``."""

import collections
import dataclasses
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor
from typer import Option

import nstagger_kernels as nk

from .. import schema
from ..analysis.accuracy import even_spacing, relative_errors, trained_horizon, unseen_states
from ..io.states import StateFile
from ..io.writers import Series, writer_for
from ..limits import require_count
from ..problems import Channel, Problem
from ..problems.base import frame_numbers
from ..problems.channel import scenes
from ..runtime.loading import load
from ..training.config import read_config
from . import shared

Steps = Annotated[int | None, Option(help="Time steps. By default the horizon of training.")]
Every = Annotated[int | None, Option(help="Keep every such frame. By default 10 to 50 frames.")]
Count = Annotated[int, Option(help="How many initial states. Pictures show the first.")]
States = Annotated[
    Path | None, Option(help="Take the initial states from this data file's first frame.")
]
Obstacle = Annotated[
    str | None,
    Option(help="In a channel: a scene such as cylinder or pipe, a PNG, or a .npy mask."),
]
Format = Annotated[str, Option("--format", help="Of the frames: npz, h5, or vtk for ParaView.")]

_SUFFIXES = {"npz": "npz", "h5": "h5", "vtk": "pvd"}


def _picture_frames(problem: Problem) -> int:
    """A vortex street needs many to look smooth, and a 3D frame is large."""
    return {2: 50, 3: 10}[problem.dims] if isinstance(problem, Channel) else 25


def picture_spacing(problem: Problem, steps: int, period: int) -> int:
    """Whole network calls if they make a film; otherwise frames between them too."""
    require_count("steps", steps, least=0, most=10**9)
    return even_spacing(steps, period if steps >= 10 * period else 1, _picture_frames(problem))


def _initial_states(
    problem: Problem,
    count: int,
    seed: int,
    source: tuple[Path | None, str | None, str | None],
    obstacle: str | None,
    inflow: float | None,
) -> Tensor:
    """``source`` is a data file with its key and layout."""
    require_count("--count", count)
    file, key, layout = source
    if file is None and (key or layout):
        raise ValueError("--key and --layout describe a data file; give it with --states")
    if obstacle is not None or inflow is not None:
        if not isinstance(problem, Channel) or file is not None:
            raise ValueError("--obstacle and --inflow are for a channel without --states")
        if inflow is not None:
            problem = dataclasses.replace(problem, inflow=(inflow, inflow))
        if obstacle in scenes.RANDOM[problem.dims]:
            problem = dataclasses.replace(problem, scenes=(obstacle,))
        elif obstacle is not None:
            if count > 1:
                raise ValueError(f"{obstacle} is one scene; leave --count out")
            return problem.start(obstacle) if inflow is None else problem.start(obstacle, inflow)
    if file is not None:
        return StateFile(file, key, layout, problem).states(slice(count), 0)
    return unseen_states(problem, count, seed)


def _frames_path(out: Path | None, stem: str, kind: str, overwrite: bool) -> Path:
    if kind not in _SUFFIXES:
        raise schema.unknown("format", kind, _SUFFIXES)
    name = f"frames.{_SUFFIXES[kind]}"
    return shared.results_folder(out, stem, (name, "fields.png", "animation.gif"), overwrite) / name


def _write(path: Path, series: Series) -> tuple[list[int], Tensor, dict[str, Any]]:
    """Stream the frames to disk. Returns a few of the first sample, their steps, and a report."""
    steps = sorted(
        series.steps[:: -math.ceil(len(series.steps) / (_picture_frames(series.problem) + 1))]
    )
    kept, source, seconds = [], series.frames, 0.0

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
    path.parent.mkdir(parents=True, exist_ok=True)
    with nk.record_backends() as calls:
        writer_for(path)(path, series)
    backends = sorted({backend for _, backend in calls}) or ["reference"]
    return (
        steps,
        torch.stack(kept),
        {
            "last_step": steps[-1],
            "frames": len(series.steps),
            "seconds": seconds,
            "backends": backends,
        },
    )


def _finish(report: dict[str, Any], files: list[Path], as_json: bool) -> None:
    if as_json:
        return shared.print_json({**report, "files": list(map(str, files))})
    print(
        f"{report['frames']} frames up to step {report['last_step']} in {report['seconds']:.3g} s "
        f"(back end: {', '.join(report['backends'])})."
    )
    if "error" in report:
        errors = ", ".join(
            f"{name} {shared.percent(value)}" for name, value in report["error"].items()
        )
        print(f"Error of the first state's last frame, against the classical solver: {errors}.")
    print("Wrote:", *files, sep="\n  ")


def simulate(
    name: shared.SolverName,
    steps: Steps = None,
    every: Every = None,
    count: Count = 1,
    seed: shared.Seed = 0,
    obstacle: Obstacle = None,
    inflow: shared.Inflow = None,
    states: States = None,
    key: shared.Key = None,
    layout: shared.Layout = None,
    subgrid: Annotated[
        str | None, Option(help="Run one coarse sub-grid alone, such as 0,0.")
    ] = None,
    compare: Annotated[
        bool | None,
        Option(help="Draw the classical solution beside it: by default, except in a channel."),
    ] = None,
    out: shared.Out = None,
    kind: Format = "npz",
    overwrite: shared.Overwrite = False,
    device: shared.Device = "cpu",
    executor: shared.Executor = "batched",
    cuda_graph: Annotated[
        bool, Option("--cuda-graph", help="Replay each step as a CUDA graph.")
    ] = False,
    as_json: shared.AsJson = False,
) -> None:
    """Run a trained solver, and draw it. Under torchrun, the ranks share the lanes."""
    from ..viz.fields import draw_flow

    place = shared.checked_device(device)
    solver = load(name, place)
    problem, factors = solver.problem, solver.model.spatial_factors
    steps = trained_horizon(solver) if steps is None else steps
    every = (
        picture_spacing(problem, steps, solver.model.temporal_factor) if every is None else every
    )
    offsets = tuple(shared.whole_numbers("--subgrid", subgrid)) or None
    if offsets and problem.neighbours() is not None:
        raise ValueError(
            "--subgrid needs a regular grid; on a mesh, use Solver.rollout(subgrid=...)"
        )
    start = _initial_states(problem, count, seed, (states, key, layout), obstacle, inflow).to(place)
    with shared.launched_group(place) as group:
        frames = solver.stream(
            start,
            steps,
            every,
            subgrid=offsets,
            executor=executor,
            cuda_graph=cuda_graph,
            group=group,
        )
        if not shared.is_first_rank():
            collections.deque(frames, maxlen=0)
            return
        path = _frames_path(out, f"simulate-{Path(name).stem}", kind, overwrite)
        series = Series(
            problem, frames, frame_numbers(steps, every), offsets, factors if offsets else None
        )
        shown_steps, found, report = _write(path, series)

    shown = {"prediction": found}
    if compare or (compare is None and not isinstance(problem, Channel)):
        truth = torch.cat(list(problem.frames_at(start[:1], shown_steps))).cpu()
        if offsets:
            truth = solver.model.split(truth)[:, int(np.ravel_multi_index(offsets, factors))]
            report["error"] = {"state": ((found[-1] - truth[-1]).norm() / truth[-1].norm()).item()}
        else:
            report["error"] = {
                k: v[-1] for k, v in relative_errors(problem, found[None], truth[None]).items()
            }
        shown["truth"] = truth
    _finish(
        report, [path, *draw_flow(path.parent, problem, shown_steps, shown, bool(offsets))], as_json
    )


def solve(
    config: shared.ConfigName,
    steps: Steps = None,
    every: Every = None,
    count: Count = 1,
    seed: shared.Seed = 0,
    obstacle: Obstacle = None,
    inflow: shared.Inflow = None,
    states: States = None,
    key: shared.Key = None,
    layout: shared.Layout = None,
    settings: shared.Settings = None,
    out: shared.Out = None,
    kind: Format = "npz",
    overwrite: shared.Overwrite = False,
    device: shared.Device = "cpu",
    as_json: shared.AsJson = False,
) -> None:
    """Run the classical solver of a config's problem, and draw it."""
    from ..viz.fields import draw_flow

    chosen = read_config(config, shared.overrides(settings))
    problem, steps = chosen.problem, chosen.data.horizon if steps is None else steps
    wanted = frame_numbers(steps, picture_spacing(problem, steps, 1) if every is None else every)
    path = _frames_path(out, f"solve-{Path(config).stem}", kind, overwrite)
    start = _initial_states(problem, count, seed, (states, key, layout), obstacle, inflow).to(
        shared.checked_device(device)
    )
    shown_steps, found, report = _write(
        path, Series(problem, problem.frames_at(start, wanted), wanted)
    )
    _finish(
        report,
        [path, *draw_flow(path.parent, problem, shown_steps, {"classical solver": found})],
        as_json,
    )
