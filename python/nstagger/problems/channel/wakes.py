"""How well a channel solver does on unseen scenes: residuals, and the frequency of shedding.

Wakes are chaotic, so a rollout cannot be compared with the classical one point by point for long.
"""

import dataclasses
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...classical.method import preferred
from ...limits import require_count
from ...report import Chart, Report, Table
from ..assessment import Candidate
from ..judge import Gauge, Judge
from ..seeds import unseen_seed
from ..yardsticks import Yardstick
from . import forces, geometry, scenes

PAPERS_SCENES = {2: ("cylinder", "pipe"), 3: ("cube",)}
_DEFAULT_STEPS = {2: 2000, 3: 200}
_RACED_STEPS = {2: 24, 3: 2}
_BENCHMARK_INFLOW = 0.5
# A wake whose cross-flow varies by less than this share of the inflow sheds nothing.
_FAINTEST_STREET = 0.02
_FROZEN_EVERY = 10
# No built-in scene has bodies across more of the channel.
_MOST_BLOCKAGE = 0.55


class _WakeYardstick(Yardstick):
    """A race is short, so that the frames can still be compared point by point."""

    def race_states(self, problem: Any, report: Any, seed: int, truth: Any) -> Tensor | None:
        if truth is not None:
            return truth[:, 0]
        found = report["scenes"].items()
        return torch.cat(
            [_drawn(problem, name, x["runs"][0]["inflow"], 1, seed) for name, x in found]
        )

    def race_truth(self, solver: Candidate, states: Tensor, steps: int) -> tuple[int, Tensor]:
        # The implicit solver's error in time is larger than the explicit one's, so it cannot judge.
        problem, period = solver.problem, solver.model.temporal_factor
        steps = min(steps, math.ceil(_RACED_STEPS[problem.dims] / period) * period)
        fine = problem.methods().get("explicit-fine", problem)
        return steps, next(fine.frames_at(states, [steps]))


def _drawn(problem: Any, name: str, inflow: float | None, count: int, seed: int) -> Tensor:
    speeds = problem.inflow if inflow is None else (inflow, inflow)
    chosen = dataclasses.replace(problem, scenes=(name,), inflow=speeds)
    return chosen.sample(count, unseen_seed(seed))


class WakeJudge(Judge):
    yardstick = _WakeYardstick()
    readings_name = "forces"

    def assess(
        self, solver: Candidate, count: int | None, seed: int, steps: int | None, **options: Any
    ) -> Report:
        """Residuals and shedding frequencies. The options are ``inflow`` and ``classical``."""
        inflow, compared = options.pop("inflow", None), options.pop("classical", None) is not False
        self.refuse(options)
        return evaluate_scenes(solver, count, seed, steps, inflow=inflow, classical=compared)

    def gauge(self, state: Tensor) -> Gauge | None:
        problem = self.problem
        inflow, has_body = inflow_of(self.problem, state), _blockage(problem, state) > 0
        forces.warn_of_walls(state[problem.flow_channels], problem.dims)
        return forces.Balance(problem._scheme, state, inflow) if has_body and inflow else None

    def unfamiliar(self, states: Tensor) -> list[str]:
        low, high = sorted(self.problem.inflow)
        speeds = [inflow_of(self.problem, state) for state in states]
        outside = [u for u in speeds if not low - 1e-6 <= u <= high + 1e-6]
        found = [
            f"the inflow is {u:.3g}, outside this solver's {low:g} to {high:g}" for u in outside
        ]
        if (blocked := max(_blockage(self.problem, state) for state in states)) > _MOST_BLOCKAGE:
            return [*found[:1], f"the bodies block {blocked:.0%} of the channel's cross-section"]
        if (narrowed := max(_narrowing(self.problem, state) for state in states)) > _MOST_BLOCKAGE:
            return [*found[:1], f"the solids narrow the channel by {narrowed:.0%}"]
        return found[:1]


def _blockage(problem: Any, state: Tensor) -> float:
    return forces.frontal_size(state[problem.flow_channels])[1] / math.prod(problem.grid[1:])


def _narrowing(problem: Any, state: Tensor) -> float:
    """At its narrowest, against its width at the inlet. Walls count too."""
    kinds = state[problem.flow_channels][geometry.interior(state.shape[1:])]
    widths = (kinds == geometry.FLUID).flatten(1).sum(1)
    return 1 - (widths.min() / widths[0].clamp(min=1)).item()


def inflow_of(problem: Any, state: Tensor) -> float:
    inlet = state[problem.flow_channels + 1, 0].flatten()
    return inlet[inlet.abs().argmax()].item()


def wake_probe(problem: Any, state: Tensor) -> tuple[slice, ...] | None:
    """A square of the body's height, a little more than that behind it. None without a body."""
    points = (state[problem.flow_channels] == geometry.BODY).nonzero()
    if not len(points):
        return None
    low, high = points.amin(0).tolist(), (points.amax(0) + 1).tolist()
    height = high[1] - low[1]
    gap = 5 * height // 4
    start = high[0] + gap if inflow_of(problem, state) >= 0 else low[0] - gap - height
    start = max(geometry.FRAME[0], min(start, problem.grid[0] - geometry.FRAME[0] - height))
    return slice(start, start + height), *map(slice, low[1:], high[1:])


def cross_flow(problem: Any, states: Tensor, probe: tuple[slice, ...]) -> Tensor:
    """The mean of ``v_y`` in the probe."""
    return problem.velocity(states)[:, 1][(slice(None), *probe)].flatten(1).mean(1)


def shedding_frequency(signal: Sequence[float], inflow: float) -> float | None:
    """The spectrum's peak, in cycles a step. None for a steady wake, or under two cycles."""
    values = torch.tensor(signal, dtype=torch.float64)
    if len(values) < 8 or values.std() < _FAINTEST_STREET * abs(inflow):
        return None
    windowed = (values - values.mean()) * torch.hann_window(len(values), dtype=torch.float64)
    padded = 32 * len(values)
    peak = int(torch.fft.rfft(windowed, padded).abs().argmax()) / padded
    return peak if peak * len(values) >= 2 else None


def watch(
    problem: Any, frames: Iterable[Tensor], probe: tuple[slice, ...] | None
) -> dict[str, Any]:
    """Per step: both losses and the probe. Now and then, the loss of a frozen frame."""
    seen: dict[str, Any] = {"losses": [], "frozen": [], "probe": [], "seconds": 0.0}
    previous, began = None, time.perf_counter()
    for step, frame in enumerate(frames):
        seen["seconds"] += time.perf_counter() - began
        if previous is not None:
            seen["losses"].append(problem.losses(torch.stack([previous, frame], 1))[0, 0].tolist())
            if step % _FROZEN_EVERY == 1:
                frozen = problem.losses(torch.stack([frame, frame], 1))[0, 0, 0].item()
            seen["frozen"].append(frozen)
            seen["probe"].append(cross_flow(problem, frame, probe).item() if probe else 0.0)
        previous, began = frame, time.perf_counter()
    return seen


def scene_report(
    solver: Candidate, state: Tensor, steps: int, warm_up: int, classical: bool
) -> dict[str, Any]:
    problem: Any = solver.problem
    inflow, probe = inflow_of(problem, state[0]), wake_probe(problem, state[0])
    seen = watch(problem, solver.stream(state, steps), probe)
    losses = torch.tensor(seen["losses"])
    report = {
        "inflow": inflow,
        "momentum": losses[warm_up:, 0].mean().item(),
        "boundary": losses[warm_up:, 1].mean().item(),
        "worst momentum": losses[:, 0].max().item(),
        "frozen momentum": torch.tensor(seen["frozen"][warm_up:]).mean().item(),
        "seconds a step": seen["seconds"] / steps,
        "curve": losses[:, 0].tolist(),
    }
    if probe is None or problem.dims == 3:
        return report
    window = slice(warm_up, 2 * warm_up)
    report["frequency"] = shedding_frequency(seen["probe"][window], inflow)
    if classical and warm_up:
        truth = watch(problem, preferred(problem).frames_at(state, range(2 * warm_up + 1)), probe)
        report["classical frequency"] = shedding_frequency(truth["probe"][window], inflow)
        report["classical seconds a step"] = truth["seconds"] / (2 * warm_up)
    return report


def evaluate_scenes(
    solver: Candidate,
    count: int | None = None,
    seed: int = 0,
    steps: int | None = None,
    *,
    inflow: float | None = None,
    classical: bool = True,
) -> Report:
    """On the paper's kinds of scene. The first quarter of the steps is warm-up.

    Losses are means over the rest. Frequencies come from the second quarter, which is as far as
    the classical solver is run.

    Args:
        inflow: By default drawn from the problem's range, and 0.5 for the cube.
    """
    problem: Any = solver.problem
    steps = _DEFAULT_STEPS[problem.dims] if steps is None else steps
    count = 5 if count is None else count
    require_count("steps", steps, most=10**7)
    found: dict[str, Any] = {}
    for name in PAPERS_SCENES[problem.dims]:
        is_fixed = name == scenes.BENCHMARK[problem.dims]
        speed = _BENCHMARK_INFLOW if is_fixed and inflow is None else inflow
        states = _drawn(problem, name, speed, 1 if is_fixed else count, seed)
        rows = [
            scene_report(solver, state, steps, steps // 4, classical)
            for state in states.to(solver.device).split(1)
        ]
        means = {key: sum(row[key] for row in rows) / len(rows) for key in ("momentum", "boundary")}
        found[name] = {**means, "runs": rows}
    report = Report(steps=steps, warm_up=steps // 4, scenes=found)
    report.headline = {name: scene["momentum"] for name, scene in found.items()}
    report.tables = _tables(report)
    for name, scene in found.items():
        lines = {
            f"{i}: inflow {run['inflow']:.2f}": (range(1, steps + 1), run["curve"])
            for i, run in enumerate(scene["runs"], 1)
        }
        report.charts.append(Chart(name, "step", "momentum loss", lines))  # type: ignore[arg-type]
    return report


def cycles(run: dict[str, Any], key: str) -> str:
    """A scene report's frequency, per 200 steps."""
    return "" if key not in run else "none" if run[key] is None else f"{200 * run[key]:.2f}"


def _tables(report: Report) -> list[Table]:
    rows, warm_up = [], report["warm_up"]
    for name, found in report["scenes"].items():
        for run in found["runs"]:
            losses = (f"{run[key]:.2e}" for key in ("momentum", "boundary", "frozen momentum"))
            frequencies = cycles(run, "frequency"), cycles(run, "classical frequency")
            rows.append((name, f"{run['inflow']:.2f}", *losses, *frequencies))
        rows.append((f"{name}, mean", "", f"{found['momentum']:.2e}", f"{found['boundary']:.2e}"))
    title = (
        f'Losses are means over steps {warm_up + 1} to {report["steps"]}; "frozen" is the '
        "momentum loss of a step that changes nothing.\nShedding is in cycles per 200 steps, over "
        f"steps {warm_up + 1} to {2 * warm_up}."
    )
    header = ["", "inflow", "momentum", "boundary", "frozen", "shedding", "classical"]
    times = [run["seconds a step"] for found in report["scenes"].values() for run in found["runs"]]
    return [
        Table(title, header, rows),
        Table(f"Solver: {1e3 * sum(times) / len(times):.3g} ms a step"),
    ]
