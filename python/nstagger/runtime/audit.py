"""Whether to trust a rollout, without its true solution.

The problem's yardstick estimates the error from the residual, and that is set beside the estimates
of ordinary rollouts. Those are only as good as the solver, so its measured error counts too.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problems.seeds import CALIBRATION_SEED
from ..problems.yardsticks import Errors, roughness
from ..stepping import Stepper

# Ordinary rollouts err by up to about twice their mean, and a bad one by five times or more.
_LEAST_MARGIN, _ABOVE_THE_WORST = 3.5, 1.1
_CHECKS_A_HORIZON = 4
_CURVE_POINTS = 50
_FEWEST_STATES, _MOST_STATES, _POINTS_FOR_CALIBRATION = 4, 32, 1 << 26
_POINTS_AT_ONCE = 1 << 17
# In units of the largest state in training. Beyond it, no estimate is needed.
_HOPELESS = 4.0
# An untrained network changes almost nothing, and so ties a trivial answer.
_CLEARLY_BETTER = 0.9
# A field that stands still leaves a trivial answer nothing to be beaten by.
_ROUNDING = 1e-6


class Calibration(NamedTuple):
    """What ordinary rollouts give. A checkpoint holds it as ``info["audit"]``.

    Attributes:
        usual: The mean estimate per field, for each ``stride`` calls up to the horizon.
        margin: How many times that a trusted rollout may reach.
        roughness: The largest :func:`roughness` of their first and last frames.
    """

    usual: list[list[float]]
    stride: int
    margin: float
    roughness: float


def call_count(stepper: Stepper, steps: int) -> int:
    return -(-steps // stepper.steps) if stepper.joint_frames else steps // stepper.steps


def _affordable_states(stepper: Stepper, horizon: int) -> int:
    points = math.prod(stepper.problem.shape) * call_count(stepper, horizon)
    return max(1, _POINTS_FOR_CALIBRATION // points)


def calibration_size(stepper: Stepper, horizon: int) -> int:
    return min(max(_affordable_states(stepper, horizon), _FEWEST_STATES), _MOST_STATES)


def calibrate(stepper: Stepper, horizon: int) -> Calibration:
    count, calls = calibration_size(stepper, horizon), call_count(stepper, horizon)
    states = stepper.problem.sample(count, CALIBRATION_SEED).to(stepper.largest_state)
    stride, curves, roughest = -(-calls // _CURVE_POINTS), [], roughness(states).max().item()
    for piece in _pieces(states):
        curve = []
        for estimate, frames in _estimates(stepper, piece, calls, calls):  # noqa: B007
            curve.append(estimate)
        curves.append(torch.stack([part.amax(0) for part in torch.stack(curve).split(stride)], 1))
        roughest = max(roughest, roughness(frames).nan_to_num(0, 0).max().item())
    found = torch.cat(curves).double()
    sound = found[found.isfinite().flatten(1).all(1)]
    if 2 * len(sound) < count:  # it fails on its own states, so it is never to be trusted
        return Calibration([[1.0] * found.shape[2]], stride, 0.0, roughest)
    usual = stepper.problem.judge.yardstick.allowance(sound.mean(0)).clamp(min=1e-30)
    margin = max(_LEAST_MARGIN, _ABOVE_THE_WORST * (sound / usual).max().item())
    return Calibration(usual.tolist(), stride, margin, roughest)


def measure(solver: Any) -> Errors:
    """On states that training never saw. A checkpoint holds the result as ``info["errors"]``."""
    problem, stepper = solver.problem, solver.stepper
    count = min(_affordable_states(stepper, solver.horizon), _FEWEST_STATES)
    states = problem.sample(count, CALIBRATION_SEED).to(stepper.largest_state)
    with warnings.catch_warnings(action="ignore"):
        return problem.judge.yardstick.measure(solver, states)


def unbeaten(errors: Errors) -> list[str]:
    """The trivial answers that it does not clearly beat.

    It must beat the first, which changes nothing, in every field. A further one knows the flow, and
    may be the better in one field; it must lose in the geometric mean over the fields.
    """
    own, lost = errors["solver"], []
    for index, name in enumerate(name for name in errors if name != "solver"):
        shares = [own[k] / max(_CLEARLY_BETTER * e, _ROUNDING) for k, e in errors[name].items()]
        if not all(share < 1 for share in ([math.prod(shares)] if index else shares)):
            lost.append(name)
    return lost


def excess(
    stepper: Stepper, known: Calibration, states: Tensor, steps: int, horizon: int
) -> Tensor:
    """Per state, the most that its estimate reaches, as a multiple of the usual one."""
    usual, found = states.new_tensor(known.usual), []
    calls = call_count(stepper, steps), call_count(stepper, horizon)
    for piece in _pieces(states):
        worst = piece.new_zeros(len(piece))
        for call, (estimate, _) in enumerate(_estimates(stepper, piece, *calls)):
            share = estimate / usual[min(call // known.stride, len(usual) - 1)]
            worst = torch.maximum(worst, share.amax(1))
        found.append(worst)
    return torch.cat(found)


def _pieces(states: Tensor) -> tuple[Tensor, ...]:
    return states.split(max(1, _POINTS_AT_ONCE // math.prod(states.shape[2:])))


@torch.no_grad()
def _estimates(
    stepper: Stepper, states: Tensor, calls: int, usual_calls: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """After each call, the estimate ``(B, fields)``, infinite once all is lost, and the states."""
    problem, lost = stepper.problem, states.new_zeros(len(states), 1, dtype=torch.bool)
    # Where a call skips frames, its residual takes a short classical run, so few are checked.
    checks = max(1, min((calls + 1) // 3, math.ceil(_CHECKS_A_HORIZON * calls / usual_calls)))
    checked = {calls * i // checks for i in range(checks)}
    start, estimator = states, problem.judge.yardstick.estimator(stepper, checked)
    for call in range(calls):
        frames = stepper.frames(states)
        later, estimate = frames[:, -1], estimator(call, states, frames)
        lost |= ~(stepper.size(later)[:, None] <= _HOPELESS) | ~estimate.isfinite().all(1, True)
        # A lost flow must not hand NaN to the classical solver, which the others share.
        states = torch.where(lost.view(-1, *[1] * (states.dim() - 1)), start, later)
        yield estimate.masked_fill(lost, math.inf), states
