"""A solver against the cheapest classical method that is as accurate (McGreivy and Hakim, 2024)."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import nstagger_kernels as nk

from ..classical.implicit import Implicit
from ..classical.method import Method, Rival
from ..problems.assessment import relative_errors
from ..report import Chart, Report, Table, percent
from ..runtime.solver import Solver
from .timing import hardware, interleaved, seconds

# Rivals are tried on this many states, which are also the batch that is timed.
_MOST_STATES = 16
# A single timing below this is too uncertain to drop a rival on.
_BRIEF = 0.02
_EAGER = (
    "This rival is eager PyTorch. Compiled, it could be 10 to 100 times faster on a small grid, so "
    "a speed-up below that does not show that the network is the faster method."
)


class _Trial(NamedTuple):
    """``seconds`` are for one state and for the batch."""

    method: Method
    rival: Rival
    seconds: tuple[float, float]
    errors: dict[str, float]


def add_race(report: Report, solver: Solver, states: Tensor) -> None:
    """For the last frame. A rival must be as accurate as the network in every field."""
    problem, states = solver.problem, states[:_MOST_STATES]
    steps, truth = problem.judge.yardstick.race_truth(solver, states, report["steps"])

    def errors(last: Tensor) -> dict[str, float]:
        return {
            name: each[0]
            for name, each in relative_errors(problem, last[:, None], truth[:, None]).items()
        }

    def network(given: Tensor) -> Tensor:
        return solver.rollout(given, steps, steps)[:, -1]

    allowed, tried = errors(network(states)), []
    accurate: list[_Trial] = []
    families = ((m, family) for m in problem.methods().values() for family in m.rivals(steps))
    for method, family in families:
        budget = 4 * min((trial.seconds[1] for trial in accurate), default=math.inf)
        for trial in _trials(method, family, states, errors, max(budget, _BRIEF)):
            tried.append((trial.seconds[1] / len(states), max(trial.errors.values())))
            if all(trial.errors[name] <= most for name, most in allowed.items()):
                accurate.append(trial)
                break
    if not accurate:
        report.tables.append(Table("No race: none of the problem's rivals was as accurate."))
        return
    race: dict[str, Any] = {"hardware": hardware(states.device), "steps": steps, "error": allowed}
    for which, (label, batch) in enumerate((("one state", states[:1]), ("batch", states))):
        if len(states) == 1 and label == "batch":
            race[label] = race["one state"]
            break
        finalists = {t.rival.label: t for t in sorted(accurate, key=lambda t: t.seconds[which])[:3]}
        runs = {name: partial(trial.rival.run, batch) for name, trial in finalists.items()}
        times = interleaved({"network": partial(network, batch), **runs}, least=0.05)
        best = min(runs, key=times.__getitem__)
        saved = (times[best] - times["network"]) / len(batch)
        race[label] = {
            "states": len(batch),
            "network seconds": times["network"],
            "classical": best,
            "classical seconds": times[best],
            "classical error": finalists[best].errors,
            "classical is eager": _is_eager(finalists[best], states[:1]),
            "ratio": times[best] / times["network"],
            "solves that repay training": math.ceil(_training(solver.info) / saved)
            if saved > 0
            else None,
        }
    differentiable = [trial for trial in accurate if trial.method.is_differentiable]
    if differentiable and steps % solver.stepper.steps == 0:
        quickest = min(differentiable, key=lambda trial: trial.seconds[0]).rival
        race["gradient"] = _gradient_race(solver, quickest, states[:1], steps)
    report["race"] = race
    report.tables.append(_table(race))
    if any(race[label]["classical is eager"] for label in ("one state", "batch")):
        report.tables.append(Table(_EAGER))
    ours = [race["batch"]["network seconds"] / len(states)], [max(allowed.values())]
    lines = {"network": ours, "classical": tuple(zip(*_front(tried), strict=True))}
    report.charts.append(Chart("the race", "seconds a state", "worst field's error", lines, "xy"))  # type: ignore[arg-type]


def _gradient_race(solver: Solver, rival: Rival, state: Tensor, steps: int) -> dict[str, Any]:
    """Of the last frame's first field, by the first state. The network redoes each call."""

    def network(given: Tensor) -> Tensor:
        for _ in range(0, steps, solver.stepper.steps):
            given = checkpoint(solver.stepper, given, use_reentrant=False)
        return given

    @torch.enable_grad()
    def gradient(run: Callable[[Tensor], Tensor]) -> None:
        first = state.detach().clone().requires_grad_()
        field = next(iter(solver.problem.fields(run(first)).values()))
        torch.autograd.grad(field.square().sum(), first)

    runs = {"network": partial(gradient, network), "classical": partial(gradient, rival.run)}
    times = interleaved(runs)
    return {
        "network seconds": times["network"],
        "classical": rival.label,
        "classical seconds": times["classical"],
        "ratio": times["classical"] / times["network"],
    }


def _is_eager(trial: _Trial, state: Tensor) -> bool:
    """An implicit method's loop is Python, whichever kernel its residual calls."""
    with nk.record_backends() as calls:
        trial.rival.run(state)
    return isinstance(trial.method, Implicit) or all(b == "reference" for _, b in calls)


def _timed(rival: Rival, states: Tensor) -> tuple[float, Tensor]:
    """A brief run is repeated, since the first also builds its tables."""
    results: list[Tensor] = []

    def run() -> None:
        results.append(rival.run(states))

    if (took := seconds(run)) < 2 * _BRIEF:
        took = min(took, seconds(run))
    return took, results[0]


def _trials(
    method: Method, family: Iterable[Rival], states: Tensor, errors: Any, budget: float
) -> Iterator[_Trial]:
    """Of each stable setting, until they cost too much or stall."""
    previous = math.inf
    for rival in family:
        try:
            alone, last = _timed(rival, states[:1])
            if not last.isfinite().all():
                if alone > budget:
                    return
                continue
            took, last = _timed(rival, states) if len(states) > 1 else (alone, last)
        except ValueError:  # an implicit step that is too long does not converge
            continue
        found = errors(last)
        if all(error < 1 for error in found.values()):
            yield _Trial(method, rival, (alone, took), found)
        if 0.97 * previous < max(found.values()) < 1.03 * previous or took > budget:
            return
        previous = max(found.values())


def _training(info: dict[str, Any] | None) -> float:
    return 0.0 if info is None else info["seconds"] + _training(info.get("started_from"))


def _front(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Those that no other beats in both time and error."""
    return (
        sorted(
            p for p in points if p[1] > 0 and not any(q[0] < p[0] and q[1] < p[1] for q in points)
        )
        or points
    )


def _table(race: dict[str, Any]) -> Table:
    rows: list[Any] = [
        (
            entry["states"],
            f"{1e3 * entry['network seconds']:.1f}",
            f"{1e3 * entry['classical seconds']:.1f}",
            f"{entry['ratio']:.2g}x",
            entry["solves that repay training"] or "never",
            entry["classical"],
            ", ".join(f"{name} {percent(e)}" for name, e in entry["classical error"].items()),
        )
        for entry in (race["one state"], race["batch"])[: race["batch"]["states"]]
    ]
    if entry := race.get("gradient"):
        times = (f"{1e3 * entry[f'{who} seconds']:.1f}" for who in ("network", "classical"))
        rows.append(
            ("1, and its gradient", *times, f"{entry['ratio']:.2g}x", "", entry["classical"], "")
        )
    header = (
        "states",
        "network, ms",
        "classical, ms",
        "speed-up",
        "solves to repay",
        "method",
        "its error",
    )
    errors = ", ".join(f"{name} {percent(error)}" for name, error in race["error"].items())
    title = (
        f"The frame at step {race['steps']}, against the cheapest classical method that is as "
        f"accurate as the network ({errors}):"
    )
    return Table(title, header, rows)
