"""``simulate`` and ``solve``."""

import collections
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from .. import schema
from ..limits import require_count
from . import options
from .output import print_json

if TYPE_CHECKING:
    from torch import Tensor

    from ..problems import Problem
    from ..report import Report

Steps = Annotated[int | None, Option(help="Time steps. By default the horizon of training.")]
Every = Annotated[int | None, Option(help="Keep every such frame. By default 10 to 50 frames.")]
Count = Annotated[int, Option(help="How many initial states. Pictures show the first.")]
States = Annotated[
    Path | None, Option(help="Take the initial states from this data file's first frame.")
]
Obstacle = Annotated[
    str | None,
    Option(
        help="A scene such as cylinder or pipe, a picture, an airfoil, a .npy mask or a surface."
    ),
]
Size = Annotated[float | None, Option(help="The obstacle's longest side, in cells.")]
Place = Annotated[str | None, Option(help="The obstacle's centre in cells, such as 75,50.")]
Angle = Annotated[
    str | None,
    Option(help="Turn the obstacle anticlockwise, in degrees; or about x, y and z, as in 90,0,10."),
]
Reynolds = Annotated[
    float | None, Option(help="In place of --inflow. Its length is the obstacle's height.")
]
Format = Annotated[
    str, Option("--format", help="Of the frames: npz, h5, nc for NetCDF, or vtk for ParaView.")
]

_SUFFIXES = {"npz": "npz", "h5": "h5", "nc": "nc", "netcdf": "nc", "vtk": "pvd"}


def _initial_states(
    problem: "Problem", count: int, seed: int, source: tuple[Any, ...], **starting: Any
) -> "Tensor":
    """``source`` is a data file with its key and layout; ``starting`` are the problem's options."""
    from ..io.states import StateFile

    require_count("--count", count)
    file, key, layout = source
    for name in ("place", "angle"):
        starting[name] = options.numbers(f"--{name}", starting[name], float) or None
    if file is None:
        if key or layout:
            raise ValueError("--key and --layout describe a data file; give it with --states")
        return problem.initial_states(count, seed, **starting)
    for name in (name for name, value in starting.items() if value is not None):
        raise ValueError(f"--{name} does not apply with --states; leave one out")
    return StateFile(file, key, layout, problem).first_states(count)


def _run_into(
    out: Path | None,
    stem: str,
    kind: str,
    overwrite: bool,
    as_json: bool,
    run: Callable[[Path], "Report"],
) -> None:
    """``run`` gets the path for the frames."""
    from ..analysis.recording import SIDE_FILES
    from ..io.results import results

    if kind not in _SUFFIXES:
        raise schema.unknown("format", kind, _SUFFIXES)
    names = [
        *dict.fromkeys(f"frames.{suffix}" for suffix in _SUFFIXES.values()),
        "frames_vtk",
        *SIDE_FILES,
    ]
    with results(out, stem, names, overwrite) as (draft, folder):
        report = run(draft / f"frames.{_SUFFIXES[kind]}")
    report["files"] = [str(folder / path.name) for path in report["files"]]
    if as_json:
        return print_json(report)
    print(report, "Wrote:", sep="\n", end="")
    print("", *report["files"], sep="\n  ")


def simulate(
    name: options.SolverName,
    steps: Steps = None,
    every: Every = None,
    count: Count = 1,
    seed: options.Seed = 0,
    obstacle: Obstacle = None,
    inflow: options.Inflow = None,
    size: Size = None,
    place: Place = None,
    angle: Angle = None,
    states: States = None,
    key: options.Key = None,
    layout: options.Layout = None,
    subgrid: Annotated[
        str | None, Option(help="Run one coarse sub-grid alone, such as 0,0.")
    ] = None,
    compare: Annotated[
        bool | None,
        Option(
            help="Draw the classical solution beside it: by default, unless the flow is chaotic."
        ),
    ] = None,
    audit: Annotated[
        bool, Option(help="Say whether to trust each rollout, at the cost of a few more.")
    ] = True,
    out: options.Out = None,
    kind: Format = "npz",
    overwrite: options.Overwrite = False,
    device: options.Device = "cpu",
    executor: options.Executor = "batched",
    cuda_graph: options.CudaGraph = False,
    as_json: options.AsJson = False,
    reynolds: Reynolds = None,
) -> None:
    """Run a trained solver, and draw it. Under torchrun, the ranks share the lanes."""
    import torch

    from ..analysis.recording import add_readings, add_verdict, gauged, picture_spacing, record
    from ..io.writers import Series
    from ..nn.positions import subgrid_of
    from ..problems.frames import frame_numbers
    from ..runtime.loading import load
    from ..runtime.solver import RolloutError
    from . import launching

    solver = load(name, launching.checked_device(device))
    problem, factors = solver.problem, solver.model.spatial_factors
    steps = solver.horizon if steps is None else steps
    every = picture_spacing(problem, steps, solver.stepper.steps) if every is None else every
    offsets = tuple(options.numbers("--subgrid", subgrid, int)) or None
    pose = {"size": size, "place": place, "angle": angle}
    starting = {"obstacle": obstacle, "inflow": inflow, "reynolds": reynolds, **pose}
    start = _initial_states(problem, count, seed, (states, key, layout), **starting).to(
        solver.device
    )

    def truth(wanted: list[int]) -> "Tensor":
        frames = torch.cat(list(problem.frames_at(start[:1], wanted)))
        return subgrid_of(frames, offsets, factors) if offsets else frames

    def run_until(last: int, group: Any) -> None:
        wanted, gauge = frame_numbers(last, every), None if offsets else problem.gauge(start[0])
        how = {"executor": executor, "cuda_graph": cuda_graph, "group": group}
        frames = solver.stream(start, wanted[-1], 1 if gauge else every, subgrid=offsets, **how)
        if not launching.is_first_rank():
            collections.deque(frames, maxlen=0)
            return
        series = Series(problem, gauged(frames, gauge, every), wanted, offsets, offsets and factors)
        compared = truth if (problem.predictable if compare is None else compare) else None

        def run(path: Path) -> "Report":
            report = record(path, series, "prediction", start, compared)
            add_readings(report, gauge, path.parent)
            if audit and last == steps:
                add_verdict(report, solver.audit(start, wanted[-1]).tolist())
            return report

        _run_into(out, f"simulate-{Path(name).stem}", kind, overwrite, as_json, run)

    with launching.launched_group(solver.device) as group:
        try:
            run_until(steps, group)
        except RolloutError as error:
            # The files' headers count their frames, so the sound ones are made again. They never
            # replace an earlier, whole result.
            if error.step <= every or overwrite:
                raise
            with warnings.catch_warnings(action="ignore"):
                run_until(error.step - 1, group)
            raise RolloutError(f"{error}. The frames before it were kept") from None


def solve(
    config: options.ConfigName,
    steps: Steps = None,
    every: Every = None,
    count: Count = 1,
    seed: options.Seed = 0,
    obstacle: Obstacle = None,
    inflow: options.Inflow = None,
    size: Size = None,
    place: Place = None,
    angle: Angle = None,
    states: States = None,
    key: options.Key = None,
    layout: options.Layout = None,
    settings: options.Settings = None,
    out: options.Out = None,
    kind: Format = "npz",
    overwrite: options.Overwrite = False,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
    reynolds: Reynolds = None,
) -> None:
    """Run the classical solver of a config's problem, and draw it."""
    from ..analysis.recording import add_readings, gauged, picture_spacing, record
    from ..io.writers import Series
    from ..problems.frames import frame_numbers
    from ..training.config_files import read_config
    from .launching import checked_device

    chosen = read_config(config, options.overrides(settings))
    problem, steps = chosen.problem, chosen.data.horizon if steps is None else steps
    wanted = frame_numbers(steps, picture_spacing(problem, steps, 1) if every is None else every)
    pose = {"size": size, "place": place, "angle": angle}
    starting = {"obstacle": obstacle, "inflow": inflow, "reynolds": reynolds, **pose}

    def run(path: Path) -> "Report":
        start = _initial_states(problem, count, seed, (states, key, layout), **starting)
        gauge = problem.gauge(start[0])
        needed = range(wanted[-1] + 1) if gauge else wanted
        frames = gauged(
            problem.frames_at(start.to(checked_device(device)), needed), gauge, wanted.step
        )
        report = record(path, Series(problem, frames, wanted), "classical solver", start)
        add_readings(report, gauge, path.parent)
        return report

    _run_into(out, f"solve-{Path(config).stem}", kind, overwrite, as_json, run)
