"""``evaluate``, ``advise``, ``control`` and ``bench``."""

import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..limits import require_count
from ..report import Report
from ..run_settings import RunSettings, chosen
from . import options
from .channel import Assessing
from .output import drawn, print_json

PictureFolder = Annotated[Path | None, Option(help="Also draw the curves into this folder.")]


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
    *,
    own: Assessing,
    settings: RunSettings,
) -> None:
    """Measure a solver's error on unseen states, beside trivial baselines, and its speed."""
    from ..analysis import evaluation
    from ..io.states import StateFile
    from ..runtime.loading import load
    from .launching import checked_device

    solver = load(name, checked_device(device), **chosen(settings))
    if count is not None:
        require_count("--count", count)
    asked: dict[str, Any] = {"count": count, "seed": seed, "steps": steps, **chosen(own)}
    if truth is not None:
        file = StateFile(truth, key, layout, solver.problem)
        asked["every"] = file.steps_between_frames(every)
        asked["truth"] = file.trajectories(count, steps, asked["every"], solver.horizon)
    elif key or layout or every:
        raise ValueError("--key, --layout and --every describe a data file; give it with --truth")
    measure = functools.partial(evaluation.evaluate, solver, speed=speed, **asked)
    if not (out or (solver.problem.judge.is_benchmark and speed and not as_json)):
        return (print_json if as_json else print)(measure())
    report, picture = drawn(measure, "errors.png", out, overwrite)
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

    report = drawn(measure, "advice.png", out, overwrite)[0] if out else measure()
    (print_json if as_json else print)(report)


def bench(device: options.Device = "cpu", as_json: options.AsJson = False) -> None:
    """Time StaggerFNO against neuraloperator, or the reference ops, in about a minute."""
    from ..analysis.throughput import quick_report
    from .launching import checked_device

    (print_json if as_json else print)(quick_report(checked_device(device)))
