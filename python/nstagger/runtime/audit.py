"""Estimating a rollout's error from the equation's residual, without the true solution.

The residual of a call gives the error that the call adds. A second rollout is corrected by those
errors, so the network itself carries them forward, damped or amplified as the flow has it. The gap
between the two rollouts is the estimate. A chaotic flow has no pointwise error to estimate, so its
figure is the residual's rms.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problems import Problem
from ..problems.assessment import relative_gaps
from ..problems.seeds import CALIBRATION_SEED
from ..stepping import Stepper

# Ordinary rollouts err by up to about twice their mean, and a bad one by five times or more.
_LEAST_MARGIN, _ABOVE_THE_WORST = 3.5, 1.1
_EARLY_ALLOWANCE = 2.0
_CHECKS_A_HORIZON = 4
_CURVE_POINTS = 50
_FEWEST_STATES, _MOST_STATES, _POINTS_FOR_CALIBRATION = 4, 32, 1 << 26
_POINTS_AT_ONCE = 1 << 17
# In units of the largest state in training. Beyond it, no estimate is needed.
_HOPELESS = 4.0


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


def roughness(states: Tensor) -> Tensor:
    """Per state, the rms of its second differences."""
    bends = (states.diff(2, axis).square().flatten(1).mean(1) for axis in range(2, states.dim()))
    return torch.stack(list(bends)).sum(0).sqrt()


def call_count(stepper: Stepper, steps: int) -> int:
    return -(-steps // stepper.steps) if stepper.joint_frames else steps // stepper.steps


def calibration_size(stepper: Stepper, horizon: int) -> int:
    points = math.prod(stepper.problem.shape) * call_count(stepper, horizon)
    return min(max(_POINTS_FOR_CALIBRATION // points, _FEWEST_STATES), _MOST_STATES)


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
    mean = sound.mean(0)
    # The published error is that at the horizon, so earlier calls may err as much. But the estimate
    # of a steady bias grows with each call, and that must not excuse a bad start.
    cap = _EARLY_ALLOWANCE * mean.cummax(0).values if stepper.problem.predictable else mean[-1]
    usual = torch.maximum(mean, torch.minimum(mean[-1], cap)).clamp(min=1e-30)
    margin = max(_LEAST_MARGIN, _ABOVE_THE_WORST * (sound / usual).max().item())
    return Calibration(usual.tolist(), stride, margin, roughest)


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
    start, corrected = states, states
    added: Any = 0.0
    squares: Any = 0.0
    for call in range(calls):
        frames = stepper.frames(states)
        later = frames[:, -1]
        if problem.predictable:
            if stepper.joint_frames or call in checked:
                added = _added_error(stepper, states, frames)
            elif call == 1:
                added = 0.0  # a flow's start says little of the calls that follow
            corrected = (stepper(corrected) if call else later) - added
            gaps = relative_gaps(problem, later[:, None], corrected[:, None])
            estimate = torch.cat(list(gaps.values()), 1).to(states)
        else:
            residual = problem.residual(torch.cat([states[:, None], frames], 1))
            squares = squares + residual.square().flatten(1).mean(1, keepdim=True)
            estimate = (squares / (call + 1)).sqrt()
        lost |= ~(stepper.size(later)[:, None] <= _HOPELESS) | ~estimate.isfinite().all(1, True)
        # A lost flow must not hand NaN to the classical solver, which the others share.
        gone = lost.view(-1, *[1] * (states.dim() - 1))
        states, corrected = (torch.where(gone, start, x) for x in (later, corrected))
        yield estimate.masked_fill(lost, math.inf), states


def _added_error(stepper: Stepper, states: Tensor, frames: Tensor) -> Tensor:
    problem = stepper.problem
    before = _frame_at(problem, states, stepper.steps - stepper.frames_per_call)
    residuals = problem.residual(torch.cat([before[:, None], frames], 1))
    return problem.state_change(residuals.sum(1, keepdim=True), states)


def _frame_at(problem: Problem, states: Tensor, step: int) -> Tensor:
    """NaN for a state that is too wild for the classical solver."""
    try:
        return next(problem.quick_frames_at(states, [step])) if step else states
    except ValueError:
        if len(states) == 1:
            return torch.full_like(states, math.nan)
        return torch.cat([_frame_at(problem, state, step) for state in states.split(1)])
