"""A solver's error on unseen states, beside trivial answers and interpolation."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from ..classical.frames import even_spacing
from ..classical.method import true_frames
from ..limits import require_count
from ..nn import Stagger
from ..report import Chart, Report, Table, percent
from .statistics import add_statistics, gaps_of_variation, is_chaotic, share_of

DEFAULT_COUNT = 16
_MOST_CURVE_POINTS = 50


class Candidate(Protocol):
    """What an assessment needs of a solver."""

    problem: Any

    @property
    def model(self) -> Stagger: ...
    @property
    def horizon(self) -> int: ...
    @property
    def device(self) -> torch.device: ...
    def rollout(self, states: Tensor, steps: int, every: int = 1) -> Tensor: ...
    def stream(self, states: Tensor, steps: int, every: int = 1) -> Iterator[Tensor]: ...


def relative_gaps(problem: Any, found: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """Per field, ``|found - truth| / |truth|`` in L2 for each sample and frame."""
    exact = problem.fields(truth.double())
    return {
        name: share_of(*(x.flatten(2).norm(dim=2) for x in (field - exact[name], exact[name])))
        for name, field in problem.fields(found.double()).items()
    }


def relative_errors(problem: Any, found: Tensor, truth: Tensor) -> dict[str, list[float]]:
    """Per field and frame, the mean of :func:`relative_gaps` over the samples."""
    gaps = relative_gaps(problem, found, truth)
    return {name: gap.mean(0).tolist() for name, gap in gaps.items()}


def against_classical(solver: Candidate, count: int | None, seed: int, steps: int | None) -> Report:
    steps = solver.horizon if steps is None else steps
    require_count("steps", steps, most=10**9)
    every = even_spacing(steps, solver.model.temporal_factor, _MOST_CURVE_POINTS)
    states = solver.problem.initial_states(DEFAULT_COUNT if count is None else count, seed)
    truth = true_frames(solver.problem, states.to(solver.device), steps, every)
    return against(solver, truth, every, is_classical=True)


def against(solver: Candidate, truth: Tensor, every: int, is_classical: bool = False) -> Report:
    """``error_k`` is at the last frame of ``truth``, and ``error_1`` after one network call.

    Args:
        is_classical: The truth is the classical solver's, which may so be asked for other frames.
    """
    problem, steps = solver.problem, (truth.shape[1] - 1) * every
    states = truth[:, 0]
    trivial, found = (
        problem.judge.baselines(states, steps, every),
        solver.rollout(states, steps, every),
    )
    curves = relative_errors(problem, found, truth)
    baselines = {name: relative_errors(problem, frames, truth) for name, frames in trivial.items()}
    answers, period = {"solver": found, **trivial}, solver.model.temporal_factor
    first_calls = _first_calls(solver, states)
    if not is_classical and period % every == 0 and period <= steps:
        first_calls["error_1"] = {name: curve[period // every] for name, curve in curves.items()}
    report = Report(
        {
            "states": len(states),
            "steps": steps,
            "error_k": _last(curves),
            "error_all": {
                name: _over_all_frames(problem, frames, truth) for name, frames in answers.items()
            },
            "error_variation": {
                name: _mean_and_worst(gaps_of_variation(problem, frames[:, -1], truth[:, -1]))
                for name, frames in answers.items()
            },
            "baselines": {name: _last(errors) for name, errors in baselines.items()},
            **first_calls,
            "trajectory": {
                "steps": list(range(0, steps + 1, every)),
                "solver": curves,
                "baselines": baselines,
            },
        }
    )
    report.headline = {name: report[name] for name in ("error_1", "error_k")}
    report.tables = [_error_table(report), _trajectory_table(report["trajectory"])]
    later = report["trajectory"]["steps"][1:]
    for field in curves:
        lines = {
            name: (later, each[field][1:]) for name, each in {"solver": curves, **baselines}.items()
        }
        report.charts.append(Chart(field, "step", "relative L2 error", lines))  # type: ignore[arg-type]
    if not problem.judge.yardstick.headlines or is_chaotic(problem, found, truth, steps):
        add_statistics(report, problem, answers, truth, every)
    return report


def _over_all_frames(problem: Any, found: Tensor, truth: Tensor) -> dict[str, dict[str, float]]:
    """Per field, over the samples: the error of all frames after the first, taken together."""
    return _mean_and_worst(relative_gaps(problem, found[:, None, 1:], truth[:, None, 1:]))


def _mean_and_worst(gaps: dict[str, Tensor]) -> dict[str, dict[str, float]]:
    return {k: {"mean": gap.mean().item(), "worst": gap.max().item()} for k, gap in gaps.items()}


def _error_table(report: Report) -> Table:
    last = f"Error-{report['steps']}"
    rows = {last: report["error_k"], "Error-1 (one network call)": report["error_1"]}
    rows |= {f"{last}, {name}": errors for name, errors in report["baselines"].items()}
    for name, errors in report["error_variation"].items():
        label = f"{last} of the variation" + f", {name}" * (name != "solver")
        rows[label] = {field: error["mean"] for field, error in errors.items()}
    for axis, pair in report["interpolation"].items():
        rows |= {f"filling in {axis}, {name}": errors for name, errors in pair.items()}
    return Table(
        f"Mean relative L2 error over {report['states']} states:",
        ["", *report["error_k"]],
        [(name, *map(percent, row.values())) for name, row in rows.items()],
    )


def _trajectory_table(trajectory: dict[str, Any]) -> Table:
    last = len(trajectory["steps"]) - 1
    shown = sorted({max(1, last * fifth // 5) for fifth in range(6)})
    curves = {"solver": trajectory["solver"], **trajectory["baselines"]}
    return Table(
        "",
        ["at step", *(str(trajectory["steps"][i]) for i in shown)],
        [
            (f"{field}, {name}", *(percent(curve[field][i]) for i in shown))
            for field in trajectory["solver"]
            for name, curve in curves.items()
        ],
    )


def _last(curves: dict[str, list[float]]) -> dict[str, float]:
    return {name: curve[-1] for name, curve in curves.items()}


def _first_calls(solver: Candidate, states: Tensor) -> dict[str, Any]:
    """Error-1, and the paper's test that staggering gives more than interpolation would."""
    problem, model = solver.problem, solver.model
    period = model.temporal_factor
    every = next(d for d in range(max(1, period // 4), 0, -1) if period % d == 0)
    count = period // every
    found, truth = (
        run(states, 2 * period, every)[:, count:]
        for run in (solver.rollout, partial(true_frames, problem))
    )

    def mean_error(guess: Tensor, frames: slice) -> dict[str, float]:
        errors = relative_errors(problem, guess[:, frames], truth[:, frames])
        return {name: sum(curve) / len(curve) for name, curve in errors.items()}

    first, between, comparisons = slice(0, 1), slice(1, -1), {}
    if (filled := model.interpolated(found[:, 0], problem.space.is_periodic)) is not None:
        comparisons["space"] = {
            "solver": mean_error(found, first),
            "interpolation": mean_error(filled[:, None], first),
        }
    if count > 1:
        share = torch.linspace(0, 1, count + 1).to(found).view(-1, *[1] * (found.dim() - 2))
        line = torch.lerp(found[:, :1], found[:, -1:], share)
        comparisons["time"] = {
            "solver": mean_error(found, between),
            "interpolation": mean_error(line, between),
        }
    return {"error_1": mean_error(found, first), "interpolation": comparisons}
