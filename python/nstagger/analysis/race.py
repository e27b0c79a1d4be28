"""A solver against the cheapest classical method that is as accurate (McGreivy and Hakim, 2024)."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..classical.method import Rival
from ..problems.assessment import relative_errors
from ..report import Chart, Report, Table, percent
from ..runtime.solver import Solver
from .timing import hardware, interleaved, seconds

# Rivals are tried on this many states, which are also the batch that is timed.
_MOST_STATES = 16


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
    accurate: list[tuple[float, Rival, dict[str, float]]] = []
    differentiable: list[tuple[float, Rival]] = []
    families = ((m, family) for m in problem.methods().values() for family in m.rivals(steps))
    for method, family in families:
        budget = 4 * min((took for took, _, _ in accurate), default=math.inf)
        for took, rival, found in _runs(family, states, errors, budget):
            tried.append((took / len(states), max(found.values())))
            if all(found[name] <= most for name, most in allowed.items()):
                accurate.append((took, rival, found))
                differentiable += [(took, rival)] * method.is_differentiable
                break
    if not accurate:
        return
    race: dict[str, Any] = {"hardware": hardware(states.device), "steps": steps, "error": allowed}
    for label, batch in (("one state", states[:1]), ("batch", states)):
        if len(states) == 1 and label == "batch":
            race[label] = race["one state"]
            break
        finalists = sorted(accurate, key=lambda entry: entry[0])[:3]
        runs = {rival.label: partial(rival.run, batch) for _, rival, _ in finalists}
        times = interleaved({"network": partial(network, batch), **runs}, least=0.05)
        best = min(runs, key=times.__getitem__)
        saved = (times[best] - times["network"]) / len(batch)
        race[label] = {
            "states": len(batch),
            "network seconds": times["network"],
            "classical": best,
            "classical seconds": times[best],
            "classical error": next(found for _, rival, found in finalists if rival.label == best),
            "ratio": times[best] / times["network"],
            "solves that repay training": math.ceil(_training(solver.info) / saved)
            if saved > 0
            else None,
        }
    if differentiable and steps % solver.stepper.steps == 0:
        quickest = min(differentiable, key=lambda entry: entry[0])[1]
        race["gradient"] = _gradient_race(solver, quickest, states[:1], steps)
    report["race"] = race
    report.tables.append(_table(race))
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
    times = interleaved(runs, rounds=1, least=1.0)
    return {
        "network seconds": times["network"],
        "classical": rival.label,
        "classical seconds": times["classical"],
        "ratio": times["classical"] / times["network"],
    }


def _runs(family: Iterable[Rival], states: Tensor, errors: Any, budget: float) -> Iterable[Any]:
    """Each stable setting's seconds, itself and its errors, until they cost too much or stall."""
    previous = math.inf
    for rival in family:
        results: list[Tensor] = []
        try:
            if not rival.run(states[:1]).isfinite().all():
                continue
            took = seconds(lambda: results.append(rival.run(states)))  # noqa: B023
        except ValueError:  # an implicit step that is too long does not converge
            continue
        found = errors(results[0])
        if all(error < 1 for error in found.values()):
            yield took, rival, found
            if 0.97 * previous < max(found.values()) < 1.03 * previous:
                return
            previous = max(found.values())
        if took > budget:
            return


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
