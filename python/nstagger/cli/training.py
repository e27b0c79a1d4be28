"""``demo``, ``train`` and ``sweep``."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from rich import progress as bars
from rich.console import Console
from typer import Exit, Option

from ..analysis import obstacle_tables
from ..analysis import sweep as sweeping
from ..analysis.accuracy import evaluate, trained_horizon, unseen_states
from ..problems import Channel
from ..runtime.solver import Solver
from ..training import run
from ..training.config import read_config
from ..training.folder import read_metrics
from . import shared
from .measuring import print_accuracy
from .simulating import picture_spacing

Steps = Annotated[int | None, Option(help="Training steps, in place of the config's.")]
_STAGES = {"data": "input states", "train": "training"}


@contextlib.contextmanager
def _progress() -> Iterator[run.Progress]:
    """A bar with the time left on a terminal; a line for each tenth in a log."""
    console = Console(stderr=True, quiet=not shared.is_first_rank())
    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        "{task.fields[loss]}",
    )
    tasks: dict[str, bars.TaskID] = {}
    tenths: dict[str, int] = {}
    with bars.Progress(
        *columns,
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        disable=not console.is_terminal,
    ) as bar:

        def update(stage: str, done: int, total: int, loss: float | None) -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(_STAGES[stage], total=total, completed=done, loss="")
            text = "" if loss is None else f"loss {loss:.2e}"
            bar.update(tasks[stage], completed=done, loss=text)
            if not console.is_terminal and 10 * done // total > tenths.get(stage, 0):
                tenths[stage], left = 10 * done // total, bar.tasks[tasks[stage]].time_remaining
                console.print(
                    f"{_STAGES[stage]} {done}/{total} {text}".strip()
                    + (f", {left:.0f} s left" if left else "")
                )

        yield update


def _train(config: str, out: Path, overrides: dict[str, Any], **options: Any) -> Solver:
    from ..viz.curves import draw_loss

    try:
        with _progress() as progress:
            solver = run.train(config, out, overrides=overrides, progress=progress, **options)
    except run.Interrupted as stop:
        print(stop, file=sys.stderr)
        raise Exit(130) from None
    if shared.is_first_rank():
        draw_loss(out / "loss.png", read_metrics(out))
    return solver


def _overrides(settings: list[str] | None, steps: int | None, seed: int | None) -> dict[str, Any]:
    given = {"training.steps": steps, "training.seed": seed}
    return shared.overrides(settings) | {
        name: value for name, value in given.items() if value is not None
    }


def _summary(solver: Solver, out: Path) -> dict[str, Any]:
    return {
        "run": str(out),
        **{name: solver.info[name] for name in ("steps", "seconds", "device", "backends")},
    }


def _print_summary(summary: dict[str, Any]) -> None:
    print(
        f"Trained {summary['steps']} steps in {summary['seconds']:.0f} s on {summary['device']} "
        f"(back end: {', '.join(summary['backends'])}). The run is in {summary['run']}"
    )


def train(
    config: shared.ConfigName,
    out: Annotated[Path, Option(help="The run folder.")],
    steps: Steps = None,
    seed: Annotated[int | None, Option(help="In place of the config's.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out.")] = False,
    settings: shared.Settings = None,
    device: shared.Device = "cpu",
    executor: shared.Executor = "batched",
    tensorboard: Annotated[bool, Option("--tensorboard", help="Also log for TensorBoard.")] = False,
    as_json: shared.AsJson = False,
) -> None:
    """Train a solver on the physics loss. Under torchrun, the ranks share each batch."""
    place = shared.checked_device(device)
    with shared.launched_group(place) as group:
        options = {
            "resume": resume,
            "device": place,
            "executor": executor,
            "tensorboard": tensorboard,
        }
        solver = _train(config, out, _overrides(settings, steps, seed), group=group, **options)
    if shared.is_first_rank():
        (shared.print_json if as_json else _print_summary)(_summary(solver, out))


def demo(
    out: shared.Out = None,
    steps: Steps = None,
    device: shared.Device = "cpu",
    as_json: shared.AsJson = False,
) -> None:
    """Train a small solver from scratch in about two minutes, and test it on unseen flows."""
    from ..viz.curves import draw_errors
    from ..viz.fields import draw_flow

    out, place = out or shared.fresh_folder("demo"), shared.checked_device(device)
    solver = _train("demo", out, _overrides(None, steps, None), device=place)
    report, problem, horizon = evaluate(solver), solver.problem, trained_horizon(solver)
    state, every = (
        unseen_states(problem, 1, 0).to(place),
        picture_spacing(problem, horizon, solver.model.temporal_factor),
    )
    shown = {
        "prediction": solver.rollout(state, horizon, every)[0],
        "truth": problem.solve(state, horizon, every)[0],
    }
    pictures = [*draw_flow(out, problem, range(0, horizon + 1, every), shown), out / "loss.png"]
    pictures.append(draw_errors(out / "errors.png", report["trajectory"]))
    if as_json:
        return shared.print_json(
            {**report, "training": _summary(solver, out), "pictures": list(map(str, pictures))}
        )
    _print_summary(_summary(solver, out))
    print_accuracy(report)
    print("Pictures:", *pictures, sep="\n  ")


def sweep(
    config: shared.ConfigName,
    out: Annotated[Path, Option(help="Folder for the runs and table.md. Rerun to resume.")],
    temporal: Annotated[
        str | None, Option(help="Values of s_T, such as 1,10,40. By default the paper's.")
    ] = None,
    spatial: Annotated[
        str | None, Option(help="Factors along x, such as 1,2. By default the paper's.")
    ] = None,
    steps: Steps = None,
    settings: shared.Settings = None,
    device: shared.Device = "cpu",
    as_json: shared.AsJson = False,
) -> None:
    """Train and evaluate a solver per pair of factors, and set the errors beside the paper's."""
    place, overrides = shared.checked_device(device), _overrides(settings, steps, None)
    arguments = (
        out,
        overrides,
        shared.whole_numbers("--temporal", temporal),
        shared.whole_numbers("--spatial", spatial),
        lambda folder, changes: _train(config, folder, changes, resume=True, device=place),
    )
    if isinstance((chosen := read_config(config, overrides)).problem, Channel):
        rows = obstacle_tables.sweep(chosen, *arguments)
    else:
        rows = sweeping.sweep(config, *arguments)
    return shared.print_json(rows) if as_json else print((out / "table.md").read_text(), end="")
