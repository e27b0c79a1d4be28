"""``evaluate``, ``advise``, ``control`` and ``bench``."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..limits import require_count
from ..report import Report
from . import options
from .output import print_json

PictureFolder = Annotated[Path | None, Option(help="Also draw the curves into this folder.")]


def _drawn(
    measure: Callable[[], Report], picture: str, out: Path | None, overwrite: bool
) -> tuple[Report, Path]:
    """The folder is claimed before the work starts."""
    from ..io.results import results
    from ..viz.curves import draw_charts

    with results(out, Path(picture).stem, [picture], overwrite) as (draft, folder):
        draw_charts(draft / picture, (report := measure()).charts)
    return report, folder / picture


def evaluate(
    name: options.SolverName,
    steps: Annotated[
        int | None, Option(help="By default the horizon of training, or the problem's own choice.")
    ] = None,
    count: Annotated[
        int | None,
        Option(help="How many states: 16, 100 for a torus solver, or 5 per kind of scene."),
    ] = None,
    seed: options.Seed = 0,
    inflow: options.Inflow = None,
    classical: Annotated[
        bool, Option(help="For wakes, also find the classical solver's shedding frequency.")
    ] = True,
    truth: Annotated[Path | None, Option(help="Compare with this file's trajectories.")] = None,
    key: options.Key = None,
    layout: options.Layout = None,
    every: Annotated[
        int | None, Option(help="Steps between the file's frames, if it does not say.")
    ] = None,
    speed: Annotated[bool, Option(help="Also time the solver, and race it.")] = True,
    out: PictureFolder = None,
    overwrite: options.Overwrite = False,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
) -> None:
    """Measure a solver's error on unseen states, beside trivial baselines, and its speed."""
    from ..analysis import evaluation
    from ..io.states import StateFile
    from ..runtime.loading import load
    from .launching import checked_device

    solver = load(name, checked_device(device))
    if count is not None:
        require_count("--count", count)
    asked: dict[str, Any] = {"count": count, "seed": seed, "steps": steps, "inflow": inflow}
    if truth is not None:
        file = StateFile(truth, key, layout, solver.problem)
        asked["every"] = file.steps_between_frames(every)
        asked["truth"] = file.trajectories(count, steps, asked["every"], solver.horizon)
    elif key or layout or every:
        raise ValueError("--key, --layout and --every describe a data file; give it with --truth")
    elif not classical and not solver.problem.predictable:
        asked["classical"] = False
    measure = functools.partial(evaluation.evaluate, solver, speed=speed, **asked)
    if not (out or (solver.problem.is_benchmark and speed and not as_json)):
        return (print_json if as_json else print)(measure())
    report, picture = _drawn(measure, "errors.png", out, overwrite)
    return print_json(report) if as_json else print(f"{report}\nWrote:\n  {picture}")


def advise(
    source: Annotated[str, Argument(help="A preset's name, a TOML file or a data file.")],
    key: options.Key = None,
    layout: options.Layout = None,
    settings: options.Settings = None,
    out: PictureFolder = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Recommend spatial and temporal factors for a problem or for data."""
    from ..analysis import advice
    from ..io.fields import FieldFile
    from ..training.config_files import presets, read_config

    def measure() -> Report:
        if source in presets() or source.lower().endswith(".toml") or not Path(source).exists():
            return advice.advise(read_config(source, options.overrides(settings)).problem)
        return advice.advise(advice.sample_of(FieldFile(source, key, layout)))

    report = _drawn(measure, "advice.png", out, overwrite)[0] if out else measure()
    (print_json if as_json else print)(report)


def control(
    name: Annotated[
        str, Argument(metavar="SOLVER", help="A 2D channel solver's name, folder or file.")
    ] = "channel",
    target: Annotated[float, Option(help="The shedding frequency, in cycles per 200 steps.")] = 4.0,
    inflow: Annotated[float, Option(help="The speed to start from.")] = 0.3,
    tolerance: Annotated[float, Option(help="Stop within this share of the target.")] = 0.02,
    iterations: Annotated[int, Option(help="Give up after this many.")] = 55,
    settling: Annotated[int, Option(help="Steps before the 200 that are watched.")] = 500,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
    classical: Annotated[bool, Option(help="Check the result with the classical solver.")] = True,
) -> None:
    """Steer the inflow until the wake of a block sheds at a target frequency."""
    from ..analysis import control as steering
    from ..runtime.loading import load
    from .launching import checked_device

    require_count("--settling", settling, least=0, most=10**7)
    solver, say = load(name, checked_device(device)), functools.partial(print, file=sys.stderr)
    measure = functools.partial(
        steering.control, solver, target, inflow, tolerance, iterations, settling, say, classical
    )
    report, picture = _drawn(measure, "control.png", out, overwrite)
    if not report["reached"]:
        raise ValueError(
            f"{iterations} iteration(s) did not reach {target:g}; see {picture}, and allow more "
            "iterations or a wider tolerance"
        )
    if as_json:
        return print_json({**report, "files": [str(picture)]})
    print(f"{report}\nWrote:\n  {picture}")


def bench(device: options.Device = "cpu", as_json: options.AsJson = False) -> None:
    """Time StaggerFNO against neuraloperator, or the reference ops, in about a minute."""
    from ..analysis.throughput import quick_report
    from .launching import checked_device

    (print_json if as_json else print)(quick_report(checked_device(device)))
