"""A loss in which every field, and every wavelength, counts as its error does."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..classical.splitting import split_of
from ..problems import Problem
from ..problems.parts import Adapter, is_ours


def preconditioner(problem: Problem, state: Tensor) -> Callable[[Tensor], Tensor]:
    """From residuals ``(B, predicted channels, *shape)`` to about their frames' errors over ``dt``.

    It is a user's ``state_change``, or else the midpoint rule's for the linear part at this state.
    """
    dt = problem.dt
    if not is_ours(type(problem).state_change):
        return lambda residual: problem.state_change(residual[:, None], residual) / dt
    split = split_of(problem, state)
    if split.linear is None:
        return lambda residual: residual
    gains = 1 / (1 - dt / 2 * split.linear).abs().clamp(min=1)
    return partial(split.apply, lambda _: gains)


def possible_weightings(problem: Problem) -> list[str]:
    """The values of ``training.weighting`` that a problem's own code allows."""
    found = ["none"]
    if getattr(problem.adapter.loss, "__func__", None) is not Adapter.loss:
        return found
    frames = torch.ones(1, 2, problem.channels, *problem.shape, requires_grad=True)
    with torch.enable_grad():
        residual = problem.residual(frames)
        if residual.shape[2:] != (problem.flow_channels, *problem.shape):
            return found
        found.append("fields")
        with contextlib.suppress(RuntimeError):  # a state_change may leave torch
            if problem.state_change(residual, residual[:, 0]).requires_grad:
                found += ["preconditioned"] * (problem.space.neighbours() is None)
    return found


class Weighting:
    """
    Attributes:
        weights: Per field, the inverse of its usual change. Their product is 1.
    """

    def __init__(self, stepper: Any, kind: str) -> None:
        problem = self._problem = stepper.problem
        if kind not in (possible := possible_weightings(problem)):
            raise ValueError(
                f"training.weighting = {kind!r} needs the default loss, and a residual shaped as "
                f"the predicted fields; {type(problem).__name__} allows {', '.join(possible)}"
            )
        changes = stepper.increment_scale[: problem.flow_channels]
        self.weights = changes.log().mean().exp() / changes
        usual = stepper.mean_state if stepper.centred else stepper.state_scale
        state = usual.expand(1, -1, *problem.shape).contiguous()
        self._precondition = preconditioner(problem, state) if kind == "preconditioned" else None

    def loss(self, frames: Tensor) -> Tensor:
        """``(B, T - 1)`` of sequences of states."""
        residual = self._problem.adapter.free_residual(frames).flatten(0, 1)
        if self._precondition is not None:
            residual = self._precondition(residual)
        return (residual * self.weights).square().flatten(1).mean(1).view(len(frames), -1)
