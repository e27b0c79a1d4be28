"""What an error is: a gap to the true frames or, where a flow is chaotic, the residual's size."""

import math
from collections.abc import Callable, Container
from typing import Any

import torch
from torch import Tensor

from ..classical.frames import collect, even_spacing, frame_numbers
from ..classical.iteration import norms
from ..classical.method import quick_frames, true_frames
from ..report import percent
from .assessment import Candidate, relative_errors, relative_gaps
from .statistics import is_chaotic, statistical_errors

# In units of the largest in training.
UNFAMILIAR = 2.0
_EARLY_ALLOWANCE = 2.0
_MEASURED_FRAMES = 10
_RESIDUAL = "residual"

# From a call's number, its states and its frames, to the estimate ``(B, fields)`` after it.
Estimator = Callable[[int, Tensor, Tensor], Tensor]
# By the answer, ``"solver"`` or a trivial one, and then by the field.
Errors = dict[str, dict[str, float]]


class Yardstick:
    """By the residual, which any problem has. A chaotic flow has nothing else to be held to.

    Attributes:
        headlines: The figures of an assessment that a solver which diverges lacks.
    """

    headlines: tuple[str, ...] = ()

    def estimator(self, stepper: Any, checked: Container[int]) -> Estimator:
        """For an audit, which may take classical steps at the ``checked`` calls alone."""
        squares: Any = 0.0

        def estimate(call: int, states: Tensor, frames: Tensor) -> Tensor:
            nonlocal squares
            squares = squares + _mean_square(stepper.problem, states, frames)
            return (squares / (call + 1)).sqrt()

        return estimate

    def allowance(self, mean: Tensor) -> Tensor:
        """What a rollout may reach at each call, from the mean estimates ``(calls, fields)``."""
        return torch.maximum(mean, mean[-1])

    def measure(self, solver: Candidate, states: Tensor) -> Errors:
        """The solver's error up to its horizon, and that of each trivial answer."""
        problem, total = solver.problem, torch.zeros(2, device=states.device)
        frames = solver.stream(states, solver.horizon)
        previous = next(frames)
        for frame in frames:
            answers = frame, problem.adapter.unchanged(previous)
            total += torch.stack(
                [_mean_square(problem, previous, x[:, None]).mean() for x in answers]
            )
            previous = frame
        own, frozen = (total / solver.horizon).sqrt().tolist()
        return {"solver": {_RESIDUAL: own}, "a step that changes nothing": {_RESIDUAL: frozen}}

    def doubts(self, solver: Any, states: Tensor, steps: int) -> list[str]:
        """Cheap reasons to distrust a rollout before it runs.

        A wake settles into a pattern that training has seen, however long it runs. The margin that
        ``data.problem`` adds to the range of states is no promise.
        """
        return solver.problem.judge.unfamiliar(states) + _too_steep(solver, states)

    def companion(self, problem: Any) -> Any:
        """What draws the truth beside a solver's frames, unless the user says otherwise."""
        return None

    def differences(self, found: Any, truth: Any) -> dict[str, Any]:
        """By title, what to draw beside a film and the true one."""
        return {}

    def race_states(self, problem: Any, report: Any, seed: int, truth: Any) -> Tensor | None:
        """The states of this assessment on which a solver can be raced at equal error."""
        return None

    def race_truth(self, solver: Candidate, states: Tensor, steps: int) -> tuple[int, Tensor]:
        """Where a race ends, of an assessment's steps, and the true frame there."""
        return steps, true_frames(solver.problem, states, steps, steps)[:, -1]


class Pointwise(Yardstick):
    """By the relative L2 gap to the true frames, in each field."""

    headlines = ("error_1", "error_k")

    def estimator(self, stepper: Any, checked: Container[int]) -> Estimator:
        """A call's residual gives the error that it adds. A second rollout is corrected by those
        errors, so the network itself carries them forward, damped or amplified as the flow has it.
        The gap between the two rollouts is the estimate.
        """
        added: Any = 0.0
        corrected: Any = None

        def estimate(call: int, states: Tensor, frames: Tensor) -> Tensor:
            nonlocal added, corrected
            later = frames[:, -1]
            if stepper.joint_frames or call in checked:
                added = _added_error(stepper, states, frames)
            elif call == 1:
                added = 0.0  # a flow's start says little of the calls that follow
            corrected = stepper(corrected) if call else later.clone()
            corrected[:, : stepper.problem.flow_channels] -= added
            gaps = relative_gaps(stepper.problem, later[:, None], corrected[:, None])
            return torch.cat(list(gaps.values()), 1).to(states)

        return estimate

    def allowance(self, mean: Tensor) -> Tensor:
        # The published error is that at the horizon, so earlier calls may err as much. But the
        # estimate of a steady bias grows with each call, and that must not excuse a bad start.
        cap = _EARLY_ALLOWANCE * mean.cummax(0).values
        return torch.maximum(mean, torch.minimum(mean[-1], cap))

    def measure(self, solver: Any, states: Tensor) -> Errors:
        problem, period = solver.problem, solver.model.temporal_factor
        steps = solver.horizon // period * period
        every = even_spacing(steps, period, _MEASURED_FRAMES)
        if solver.stepper.reseed_every:  # the first offset's frames show nothing of a bad seed
            every -= period // 2
        wanted = frame_numbers(steps, every)
        try:
            truth = collect(quick_frames(problem, states, wanted), len(wanted))
        except (ValueError, NotImplementedError):  # training on a pool or a file needs no method
            return super().measure(solver, states)
        answers = {"solver": solver.rollout(states, steps, every)}
        answers |= problem.judge.baselines(states, steps, every)
        if is_chaotic(problem, answers["solver"], truth, steps):
            return {name: statistical_errors(problem, x, truth) for name, x in answers.items()}
        gaps = {
            name: relative_errors(problem, frames[:, None, 1:], truth[:, None, 1:])
            for name, frames in answers.items()
        }
        return {name: {k: curve[0] for k, curve in gap.items()} for name, gap in gaps.items()}

    def doubts(self, solver: Any, states: Tensor, steps: int) -> list[str]:
        info, reasons = solver.info, solver._sampled_in_training.judge.unfamiliar(states)
        usual, steep = info.get("audit", {}).get("roughness"), _too_steep(solver, states)
        if not steep and usual and (rough := roughness(states).max().item() / usual) > UNFAMILIAR:
            reasons.append(f"the initial state is {rough:.3g} times as rough as usual ones")
        reasons += steep
        if "config" in info and steps > solver.horizon:
            reasons.append(f"step {steps} is past the horizon of training, {solver.horizon}")
        return reasons

    def companion(self, problem: Any) -> Any:
        return problem

    def differences(self, found: Any, truth: Any) -> dict[str, Any]:
        return {
            "error": {up: {k: u - truth[up][k] for k, u in v.items()} for up, v in found.items()}
        }

    def race_states(self, problem: Any, report: Any, seed: int, truth: Any) -> Tensor | None:
        return problem.initial_states(report["states"], seed) if truth is None else truth[:, 0]


def in_words(errors: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {value:.2g}" if name == _RESIDUAL else f"{name} {percent(value)}"
        for name, value in errors.items()
    )


def _too_steep(solver: Any, states: Tensor) -> list[str]:
    steepness = solver.stepper.steepness(states).max().item()
    reason = f"the initial state is {steepness:.3g} times as steep as any in training"
    return [reason] * (steepness > UNFAMILIAR)


def _mean_square(problem: Any, states: Tensor, frames: Tensor) -> Tensor:
    residual = problem.residual(torch.cat([states[:, None], frames], 1))
    return residual.square().flatten(1).mean(1, keepdim=True)


def _added_error(stepper: Any, states: Tensor, frames: Tensor) -> Tensor:
    problem = stepper.problem
    before = _frame_at(problem, states, stepper.steps - stepper.frames_per_call)
    residuals = problem.residual(torch.cat([before[:, None], frames], 1))
    total = problem.space.on_free_points(residuals.sum(1, keepdim=True))
    return problem.state_change(total, states[:, : problem.flow_channels])


def _frame_at(problem: Any, states: Tensor, step: int) -> Tensor:
    """NaN for a state that is too wild for the classical solver, which the others share."""
    try:
        return next(quick_frames(problem, states, [step])) if step else states
    except ValueError:
        if len(states) == 1:
            return torch.full_like(states, math.nan)
        return torch.cat([_frame_at(problem, state, step) for state in states.split(1)])


def roughness(states: Tensor) -> Tensor:
    """Per state, the rms of its second differences."""
    bends = (states.diff(2, axis).flatten(1) for axis in range(2, states.dim()))
    return torch.stack([norms(b) / b.shape[1] ** 0.5 for b in bends]).norm(dim=0)
