"""``demo``, ``train`` and ``sweep``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from ..report import Chart
from . import options
from .output import print_json, progress

if TYPE_CHECKING:
    from ..runtime.solver import Solver

Steps = Annotated[int | None, Option(help="Training steps, in place of the config's.")]


def _train(config: str, out: Path, overrides: dict[str, Any], **keywords: Any) -> "Solver":
    from ..training import run
    from ..training.folder import read_metrics
    from ..viz.curves import draw_charts
    from .launching import is_first_rank

    try:
        with progress(quiet=not is_first_rank()) as update:
            solver = run.train(config, out, overrides=overrides, progress=update, **keywords)
    except run.Interrupted as stop:
        print(stop, file=sys.stderr)
        raise Exit(130) from None
    if is_first_rank():
        rows = read_metrics(out)
        line = {"loss": ([row["step"] for row in rows], [row["loss"] for row in rows])}
        draw_charts(
            out / "loss.png", [Chart("Physics loss", "training step", "mean square residual", line)]
        )  # type: ignore[arg-type]
    return solver


def _overrides(settings: list[str] | None, steps: int | None, seed: int | None) -> dict[str, Any]:
    given = {"training.steps": steps, "training.seed": seed}
    return options.overrides(settings) | {k: v for k, v in given.items() if v is not None}


def _summary(solver: "Solver", out: Path) -> dict[str, Any]:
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
    config: options.ConfigName,
    out: Annotated[Path, Option(help="The run folder.")],
    steps: Steps = None,
    seed: Annotated[int | None, Option(help="In place of the config's.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out.")] = False,
    settings: options.Settings = None,
    device: options.Device = "cpu",
    executor: options.Executor = "batched",
    cuda_graph: options.CudaGraph = False,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Also log for TensorBoard.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Train a solver on the physics loss. Under torchrun, the ranks share each batch."""
    from . import launching

    place = launching.checked_device(device)
    with launching.launched_group(place) as group:
        solver = _train(
            config,
            out,
            _overrides(settings, steps, seed),
            resume=resume,
            device=place,
            executor=executor,
            cuda_graph=cuda_graph,
            tensorboard=tensorboard,
            group=group,
        )
    if launching.is_first_rank():
        (print_json if as_json else _print_summary)(_summary(solver, out))


def demo(
    out: options.Out = None,
    steps: Steps = None,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
) -> None:
    """Train a small solver from scratch in about two minutes, and test it on unseen flows."""
    from ..analysis.evaluation import evaluate
    from ..analysis.recording import picture_spacing
    from ..io.results import fresh_folder
    from ..viz.curves import draw_charts
    from ..viz.fields import draw_flow
    from .launching import checked_device

    out = out or fresh_folder("demo")
    solver = _train("demo", out, _overrides(None, steps, None), device=checked_device(device))
    report, problem, horizon = evaluate(solver), solver.problem, solver.horizon
    state = problem.initial_states(1).to(solver.device)
    every = picture_spacing(problem, horizon, solver.stepper.steps)
    shown = {
        "prediction": solver.rollout(state, horizon, every)[0],
        "truth": problem.solve(state, horizon, every)[0],
    }
    pictures = [*draw_flow(out, problem, range(0, horizon + 1, every), shown), out / "loss.png"]
    pictures.append(draw_charts(out / "errors.png", report.charts))
    if as_json:
        return print_json(
            {**report, "training": _summary(solver, out), "pictures": list(map(str, pictures))}
        )
    _print_summary(_summary(solver, out))
    print(f"\n{report.tables[0]}")
    print("Pictures:", *pictures, sep="\n  ")


def sweep(
    config: options.ConfigName,
    out: Annotated[Path, Option(help="Folder for the runs and table.md. Rerun to resume.")],
    temporal: Annotated[
        str | None, Option(help="Values of s_T, such as 1,10,40. By default the paper's.")
    ] = None,
    spatial: Annotated[
        str | None, Option(help="Factors along x, such as 1,2. By default the paper's.")
    ] = None,
    steps: Steps = None,
    settings: options.Settings = None,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
) -> None:
    """Train and evaluate a solver per pair of factors, and set the errors beside the paper's."""
    from ..analysis import sweep as sweeping
    from ..io.locking import locked_folder
    from ..training.config_files import read_config
    from .launching import checked_device

    place, overrides = checked_device(device), _overrides(settings, steps, None)
    with locked_folder(out):
        rows = sweeping.sweep(
            read_config(config, overrides),
            out,
            options.numbers("--temporal", temporal, int),
            options.numbers("--spatial", spatial, int),
            lambda folder, row: _train(config, folder, overrides | row, resume=True, device=place),
        )
    return print_json(rows) if as_json else print((out / "table.md").read_text(), end="")
