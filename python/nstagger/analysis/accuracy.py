"""A solver's error on unseen states, beside trivial answers and interpolation."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from ..limits import require_count
from ..problems import Channel, Problem
from ..runtime.solver import Solver
from ..training.windows import FIRST_TRAINING_SEED
from .wakes import evaluate_scenes

DEFAULT_COUNT = 16
_MOST_CURVE_POINTS = 50


def unseen_states(problem: Problem, count: int, seed: int) -> Tensor:
    """Training draws from seeds that are refused here."""
    require_count("seed", seed, least=0, most=FIRST_TRAINING_SEED - 1)
    return problem.sample(count, seed)


def trained_horizon(solver: Solver) -> int:
    return solver.info["config"]["data"]["horizon"]


def relative_errors(problem: Problem, found: Tensor, truth: Tensor) -> dict[str, list[float]]:
    """Per field and frame, the mean over samples of ``|found - truth| / |truth|`` in L2."""
    exact = problem.fields(truth.double())
    errors = {}
    for name, field in problem.fields(found.double()).items():
        missed, size = (x.flatten(2).norm(dim=2) for x in (field - exact[name], exact[name]))
        errors[name] = torch.where(missed > 0, missed / size, 0).mean(0).tolist()
    return errors


def even_spacing(steps: int, period: int, most_frames: int) -> int:
    """A divisor of ``steps`` that keeps few frames, on multiples of ``period`` where it can."""
    small = [d for d in range(1, math.isqrt(steps) + 1) if steps % d == 0]
    sparse = sorted(d for d in {*small, *(steps // d for d in small)} if steps // d <= most_frames)
    return next((d for d in sparse if d % period == 0), sparse[0]) if sparse else 1


def evaluate(
    solver: Solver,
    *,
    count: int | None = None,
    seed: int = 0,
    steps: int | None = None,
    truth: Tensor | None = None,
    every: int | None = None,
) -> dict[str, Any]:
    """Relative L2 errors of a rollout, per field, as plain lists and dicts.

    ``error_k`` is at the last step, and ``error_1`` after one network call, ``s_T`` steps.
    Without ``truth``, a channel solver gets its residuals and shedding frequencies instead.

    Args:
        count: How many unseen states to draw, with ``seed``: by default 16, or 5 per kind of scene.
        steps: By default, the horizon of training.
        truth: Trajectories ``(N, T, C, *grid)``, ``every`` steps apart, to use in place of drawn
            states and the classical solver.
    """
    problem, period = solver.problem, solver.model.temporal_factor
    device = next(solver.model.parameters()).device
    if truth is None:
        if isinstance(problem, Channel):
            return evaluate_scenes(solver, count, seed, steps)
        count = DEFAULT_COUNT if count is None else count
        steps = trained_horizon(solver) if steps is None else steps
        require_count("steps", steps, most=10**9)
        every = even_spacing(steps, period, _MOST_CURVE_POINTS)
        truth = problem.solve(unseen_states(problem, count, seed).to(device), steps, every)
    else:
        require_count("every", every)
        assert every is not None
        truth = truth[:, : None if steps is None else steps // every + 1].to(device)
        if truth.dim() < 4 or truth.shape[1] < 2 or not truth.isfinite().all():
            raise ValueError(
                f"truth needs two or more finite frames, (N, T, C, *grid); got {tuple(truth.shape)}"
            )
        steps = (truth.shape[1] - 1) * every
    states = truth[:, 0]
    curves = relative_errors(problem, solver.rollout(states, steps, every), truth)
    baselines = {
        name: relative_errors(problem, frames, truth)
        for name, frames in problem.baselines(states, steps, every).items()
    }
    return {
        "states": len(states),
        "steps": steps,
        "error_k": _last(curves),
        "baselines": {name: _last(errors) for name, errors in baselines.items()},
        **_first_calls(solver, states),
        "trajectory": {
            "steps": list(range(0, steps + 1, every)),
            "solver": curves,
            "baselines": baselines,
        },
    }


def _last(curves: dict[str, list[float]]) -> dict[str, float]:
    return {name: curve[-1] for name, curve in curves.items()}


def _first_calls(solver: Solver, states: Tensor) -> dict[str, Any]:
    """Error-1, and the paper's test that staggering gives more than interpolation would."""
    problem, model = solver.problem, solver.model
    period = model.temporal_factor
    every = next(d for d in range(max(1, period // 4), 0, -1) if period % d == 0)
    count = period // every
    found, truth = (
        run(states, 2 * period, every)[:, count:] for run in (solver.rollout, problem.solve)
    )

    def mean_error(guess: Tensor, frames: slice) -> dict[str, float]:
        errors = relative_errors(problem, guess[:, frames], truth[:, frames])
        return {name: sum(curve) / len(curve) for name, curve in errors.items()}

    first, between, comparisons = slice(0, 1), slice(1, -1), {}
    if model.subgrid_count > 1 and problem.neighbours() is None:
        filled = _fill_from_first_subgrid(found[:, :1], model.spatial_factors, problem.periodic)
        comparisons["space"] = {
            "solver": mean_error(found, first),
            "interpolation": mean_error(filled, first),
        }
    if count > 1:
        share = torch.linspace(0, 1, count + 1).to(found).view(-1, *[1] * (found.dim() - 2))
        line = torch.lerp(found[:, :1], found[:, -1:], share)
        comparisons["time"] = {
            "solver": mean_error(found, between),
            "interpolation": mean_error(line, between),
        }
    return {"error_1": mean_error(found, first), "interpolation": comparisons}


def _fill_from_first_subgrid(frames: Tensor, factors: tuple[int, ...], periodic: bool) -> Tensor:
    """Linear along each axis in turn. Past the last coarse point lies the first, or the wall."""
    for axis, factor in zip(itertools.count(3), factors):
        n = frames.shape[axis]
        index = torch.arange(n, device=frames.device)
        below = index // factor * factor
        above = below + factor if periodic else (below + factor).clamp(max=n - 1)
        share = ((index - below) / (above - below).clamp(min=1)).to(frames)
        ends = [frames.index_select(axis, at % n) for at in (below, above)]
        frames = torch.lerp(ends[0], ends[1], share.view(-1, *[1] * (frames.dim() - axis - 1)))
    return frames
