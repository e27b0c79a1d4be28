"""``evaluate``, ``advise`` and ``bench``."""

from pathlib import Path
from typing import Annotated, Any

import torch
from typer import Argument, Option

import nstagger_kernels as nk

from ..analysis import accuracy, advice, cost
from ..analysis.throughput import quick_report
from ..analysis.wakes import evaluate_scenes
from ..io.fields import FieldFile
from ..io.states import StateFile
from ..limits import require_count
from ..nn import StaggerFNO
from ..problems import Channel, Diffusion
from ..runtime.loading import load
from ..training.config import presets, read_config
from . import shared
from .shared import percent, print_table

PictureFolder = Annotated[Path | None, Option(help="Also draw the curves into this folder.")]


def print_accuracy(report: dict[str, Any]) -> None:
    last = f"Error-{report['steps']}"
    rows = {last: report["error_k"], "Error-1 (one network call)": report["error_1"]}
    rows |= {f"{last}, {name}": errors for name, errors in report["baselines"].items()}
    for axis, pair in report["interpolation"].items():
        rows |= {f"filling in {axis}, {name}": errors for name, errors in pair.items()}
    print(f"\nMean relative L2 error over {report['states']} states:")
    print_table(
        ["", *report["error_k"]],
        [(name, *map(percent, row.values())) for name, row in rows.items()],
    )


def _print_cost(report: dict[str, Any]) -> None:
    if "gmacs" in report:
        print(
            "GMACs (1e9):",
            ", ".join(f"{name} {value:.3g}" for name, value in report["gmacs"].items()),
        )
    if speed := report.get("speed"):
        print(f"\nTime for one state on {speed['hardware']}:")
        ratios = [speed["against unstaggered"], speed["against classical"]]
        print_table(
            ["", "ms", "speed-up on unstaggered", "on classical"],
            [
                (
                    name,
                    f"{1e3 * seconds:.1f}",
                    *(f"{r[name]:.3g}x" if name in r else "" for r in ratios),
                )
                for name, seconds in speed["seconds"].items()
            ],
        )
    print("Back end:", ", ".join(report["backends"]))


def evaluate(
    name: shared.SolverName,
    steps: Annotated[
        int | None,
        Option(help="By default the horizon of training; in a channel 2,000, or 200 in 3D."),
    ] = None,
    count: Annotated[
        int | None, Option(help="How many states: 16, or 5 per kind of scene.")
    ] = None,
    seed: shared.Seed = 0,
    inflow: shared.Inflow = None,
    classical: Annotated[
        bool, Option(help="In a channel, also find the classical solver's shedding frequency.")
    ] = True,
    truth: Annotated[Path | None, Option(help="Compare with this file's trajectories.")] = None,
    key: shared.Key = None,
    layout: shared.Layout = None,
    every: Annotated[
        int | None, Option(help="Steps between the file's frames, if it does not say.")
    ] = None,
    speed: Annotated[bool, Option(help="Also time the solver.")] = True,
    out: PictureFolder = None,
    overwrite: shared.Overwrite = False,
    device: shared.Device = "cpu",
    as_json: shared.AsJson = False,
) -> None:
    """Measure a solver's error on unseen states, beside trivial baselines, and its speed."""
    place = shared.checked_device(device)
    solver, frames = load(name, place), None
    folder = out and shared.results_folder(out, "", ["errors.png"], overwrite)
    if count is not None:
        require_count("--count", count)
    by_scene = isinstance(solver.problem, Channel) and truth is None
    if inflow is not None and not by_scene:
        raise ValueError("--inflow is for a channel's own scenes; leave it out")
    if truth is not None:
        count = count or accuracy.DEFAULT_COUNT
        file = StateFile(truth, key, layout, solver.problem)
        every = file.steps_between_frames(every)
        kept = min(file.frame_count, (steps or accuracy.trained_horizon(solver)) // every + 1)
        frames = torch.stack([file.states(slice(count), frame) for frame in range(kept)], 1)
    elif key or layout or every:
        raise ValueError("--key, --layout and --every describe a data file; give it with --truth")
    with nk.record_backends() as calls:
        if by_scene:
            report = evaluate_scenes(solver, count, seed, steps, inflow=inflow, classical=classical)
        else:
            report = accuracy.evaluate(
                solver, count=count, seed=seed, steps=steps, truth=frames, every=every
            )
    report["backends"] = sorted({backend for _, backend in calls})
    if solver.problem.neighbours() is None:
        joint = solver._stepper.options.get("joint_frames", False)
        shape = solver.problem.shape
        report["gmacs"] = cost.gmacs(solver.model, shape, report["steps"], joint_frames=joint)
    if speed and isinstance(solver.model, StaggerFNO) and not isinstance(solver.problem, Channel):
        state = accuracy.unseen_states(solver.problem, 1, seed) if frames is None else frames[:1, 0]
        report["speed"] = cost.speed_ups(solver, state.to(place), report["steps"])
    if folder:
        from ..viz.curves import draw_errors, draw_residuals

        folder.mkdir(parents=True, exist_ok=True)
        if by_scene:
            draw_residuals(folder / "errors.png", report)
        else:
            draw_errors(folder / "errors.png", report["trajectory"])
    if as_json:
        return shared.print_json(report)
    if by_scene:
        _print_scenes(report)
    else:
        print_accuracy(report)
        _print_trajectory(report["trajectory"])
    _print_cost(report)


def _print_scenes(report: dict[str, Any]) -> None:
    def cycles(run: dict[str, Any], key: str) -> str:
        return "" if key not in run else "none" if run[key] is None else f"{200 * run[key]:.2f}"

    rows = []
    for name, found in report["scenes"].items():
        for run in found["runs"]:
            losses = (f"{run[key]:.2e}" for key in ("momentum", "boundary", "frozen momentum"))
            frequencies = cycles(run, "frequency"), cycles(run, "classical frequency")
            rows.append((name, f"{run['inflow']:.2f}", *losses, *frequencies))
        rows.append((f"{name}, mean", "", f"{found['momentum']:.2e}", f"{found['boundary']:.2e}"))
    warm_up = report["warm_up"]
    print(
        f'Losses are means over steps {warm_up + 1} to {report["steps"]}; "frozen" is the '
        "momentum loss of a step that changes nothing.\nShedding is in cycles per 200 steps, over "
        f"steps {warm_up + 1} to {2 * warm_up}."
    )
    print_table(["", "inflow", "momentum", "boundary", "frozen", "shedding", "classical"], rows)
    runs = [run for found in report["scenes"].values() for run in found["runs"]]
    for label, key in (("Solver", "seconds a step"), ("Classical", "classical seconds a step")):
        if times := [run[key] for run in runs if key in run]:
            print(f"{label}: {1e3 * sum(times) / len(times):.3g} ms a step")


def _print_trajectory(trajectory: dict[str, Any]) -> None:
    field = "psi" if "psi" in trajectory["solver"] else next(iter(trajectory["solver"]))
    last = len(trajectory["steps"]) - 1
    shown = sorted({max(1, last * fifth // 5) for fifth in range(6)})
    curves = {"solver": trajectory["solver"], **trajectory["baselines"]}
    print_table(
        [f"{field} at step", *(str(trajectory["steps"][i]) for i in shown)],
        [(name, *(percent(curve[field][i]) for i in shown)) for name, curve in curves.items()],
    )


def advise(
    source: Annotated[str, Argument(help="A preset's name, a TOML file or a data file.")],
    key: shared.Key = None,
    layout: shared.Layout = None,
    settings: shared.Settings = None,
    out: PictureFolder = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.AsJson = False,
) -> None:
    """Recommend spatial and temporal factors for a problem or for data."""
    folder = out and shared.results_folder(out, "", ["advice.png"], overwrite)
    if source in presets() or Path(source).suffix.lower() == ".toml" or not Path(source).exists():
        problem = read_config(source, shared.overrides(settings)).problem
        report = advice.advise(problem)
        if isinstance(problem, Diffusion):
            report["bandwidth"] = advice.bandwidth_curve(problem.grid, problem.grid + 8)
    else:
        file = FieldFile(source, key, layout)
        most = max(8, min(advice.MOST_SNAPSHOTS, 2**26 // torch.Size(file.shape[2:]).numel()))
        times = min(file.shape[1], max(4, most // file.shape[0]))
        report = advice.advise(file.read(slice(most // times), slice(times)))
    if folder:
        from ..viz.curves import draw_advice

        folder.mkdir(parents=True, exist_ok=True)
        draw_advice(folder / "advice.png", report)
    if as_json:
        return shared.print_json(report)
    print_table(
        ["spatial factors", f"rank kept, of {report['rank']}"],
        [row.values() for row in report["rank_kept"]],
    )
    reach = [(row["temporal_factor"], f"{row['cells']:.3g}") for row in report["reach"]]
    print_table(["s_T", f"cells reached (limit {report['reach_limit']:g})"], reach)
    print(
        f"Largest advisable: spatial_factors = {list(report['spatial_factors'])}, temporal_factor "
        f"= {report['temporal_factor']}"
    )
    for note in report["notes"]:
        print("Note:", note)


def bench(device: shared.Device = "cpu", as_json: shared.AsJson = False) -> None:
    """Time StaggerFNO against neuraloperator, or the reference ops, in about a minute."""
    report = quick_report(shared.checked_device(device))
    if as_json:
        return shared.print_json(report)
    print(
        f"{report['hardware']}; back end {', '.join(report['backends'])}; against {report['rival']}"
    )
    print_table(
        ["workload", "pass", "ms", "ratio", "difference", "of SGEMM"],
        [
            (
                row["workload"],
                row["pass"].replace("_", " + "),
                f"{1e3 * row['seconds']:.1f}",
                f"{row['ratio']:.1f}x",
                f"{row['error']:.0e}",
                f"{row['sgemm_share']:.0%}" if row["sgemm_share"] else "",
            )
            for row in report["rows"]
        ],
    )
