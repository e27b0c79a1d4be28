"""``simulate`` and ``solve``."""

import collections
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .. import schema
from ..limits import require_count
from ..report import Report, Table
from ..run_settings import RunSettings, chosen
from . import options
from .channel import Starting
from .output import print_json

if TYPE_CHECKING:
    from torch import Tensor

    from ..problems import Problem

Steps = Annotated[int | None, Option(help="Time steps. By default the horizon of training.")]
Every = Annotated[int | None, Option(help="Keep every such frame. By default 10 to 50 frames.")]
Count = Annotated[int, Option(help="How many initial states. Pictures show the first.")]
States = Annotated[
    Path | None, Option(help="Take the initial states from this data file's first frame.")
]
Format = Annotated[
    str, Option("--format", help="Of the frames: npz, h5, nc for NetCDF, or vtk for ParaView.")
]

_SUFFIXES = {"npz": "npz", "h5": "h5", "nc": "nc", "netcdf": "nc", "vtk": "pvd"}


def _initial_states(
    problem: "Problem", count: int, seed: int, source: tuple[Any, ...], starting: dict[str, Any]
) -> "Tensor":
    """``source`` is a data file with its key and layout; ``starting`` are the problem's options."""
    from ..io.states import StateFile

    require_count("--count", count)
    file, key, layout = source
    if file is None:
        if key or layout:
            raise ValueError("--key and --layout describe a data file; give it with --states")
        return problem.initial_states(count, seed, **starting)
    for name in starting:
        raise ValueError(f"--{name} does not apply with --states; leave one out")
    return StateFile(file, key, layout, problem).first_states(count)


def _with_scene(report: Report, scene: str | None) -> Report:
    if scene is not None:
        report["scene"] = scene
        report.tables.insert(0, Table(scene))
    return report


def _run_into(
    out: Path | None,
    stem: str,
    kind: str,
    overwrite: bool,
    as_json: bool,
    run: Callable[[Path], Report],
) -> None:
    """``run`` gets the path for the frames."""
    from ..analysis.recording import side_files
    from ..io.results import results

    if kind not in _SUFFIXES:
        raise schema.unknown("format", kind, _SUFFIXES)
    names = [
        *dict.fromkeys(f"frames.{suffix}" for suffix in _SUFFIXES.values()),
        "frames_vtk",
        *side_files(),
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
    *,
    starting: Starting,
    settings: RunSettings,
) -> None:
    """Run a trained solver, and draw it. Under torchrun, the ranks share the lanes."""
    from ..analysis.recording import add_verdict, picture_spacing, record
    from ..runtime.loading import load
    from ..runtime.simulation import Simulation
    from ..runtime.solver import RolloutError
    from . import launching

    solver = load(name, launching.checked_device(device), **chosen(settings))
    problem, steps = solver.problem, solver.horizon if steps is None else steps
    every = picture_spacing(problem, steps, solver.stepper.steps) if every is None else every
    offsets = tuple(options.numbers("--subgrid", subgrid, int)) or None
    placing = (offsets, solver.model.spatial_factors) if offsets else ()
    start = _initial_states(problem, count, seed, (states, key, layout), chosen(starting))
    start, usual = start.to(solver.device), problem.judge.yardstick.companion(problem)
    companion = usual if compare is None else problem if compare else None
    how = {"subgrid": offsets, "executor": executor, "cuda_graph": cuda_graph}

    def run_until(last: int, group: Any) -> None:
        simulation = Simulation(solver, start, last, every, group=group, **how)

        def run(path: Path) -> Report:
            report = record(path, simulation, "prediction", companion, *placing)
            if audit and last == steps:
                add_verdict(report, solver, start, simulation.step)
            return _with_scene(report, starting.scene_of(problem, start, states is None))

        if launching.is_first_rank():
            _run_into(out, f"simulate-{Path(name).stem}", kind, overwrite, as_json, run)
        else:
            collections.deque(simulation, maxlen=0)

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
    config: Annotated[
        str,
        Argument(
            metavar="PRESET_OR_TOML",
            help="A preset's name or a TOML file; or a run folder or checkpoint, for its problem.",
        ),
    ],
    steps: Steps = None,
    every: Every = None,
    count: Count = 1,
    seed: options.Seed = 0,
    states: States = None,
    key: options.Key = None,
    layout: options.Layout = None,
    settings: options.Settings = None,
    out: options.Out = None,
    kind: Format = "npz",
    overwrite: options.Overwrite = False,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
    method: Annotated[
        str | None,
        Option(
            help="One of the problem's. By default explicit for a channel, exponential for an "
            "equation, else implicit."
        ),
    ] = None,
    *,
    starting: Starting,
) -> None:
    """Run the classical solver of a config's problem, and draw it."""
    from ..analysis.recording import picture_spacing, record
    from ..classical.method import method_of, preferred
    from ..runtime.loading import load
    from ..runtime.simulation import Simulation
    from ..training.config_files import preset_of, read_config
    from .launching import checked_device

    if not preset_of(config) and (Path(config).is_dir() or config.endswith(".safetensors")):
        if settings:
            raise ValueError(f"--set changes a config, and {config} is a solver; leave it out")
        problem, horizon = (solver := load(config)).problem, solver.horizon
    else:
        read = read_config(config, options.overrides(settings))
        problem, horizon = read.problem, read.data.horizon
    steps = horizon if steps is None else steps
    every = picture_spacing(problem, steps, 1) if every is None else every
    engine = method_of(problem, method) if method else preferred(problem)

    def run(path: Path) -> Report:
        start = _initial_states(problem, count, seed, (states, key, layout), chosen(starting))
        simulation = Simulation(engine, start.to(checked_device(device)), steps, every)
        report = record(path, simulation, "classical solver")
        return _with_scene(report, starting.scene_of(problem, start, states is None))

    _run_into(out, f"solve-{Path(config).stem}", kind, overwrite, as_json, run)
