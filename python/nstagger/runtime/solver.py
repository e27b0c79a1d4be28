"""A trained network together with its equation."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..io.checkpoint import write_checkpoint
from ..nn import Stagger
from ..nn.description import describe_model
from ..nn.stepper import Stepper
from ..problems import Problem
from ..problems.base import collect, describe, frame_numbers
from .exchange import ExchangeStepper
from .exchange_rollout import exchanged_frames
from .executors import make_executor
from .rollout import staggered_frames

# In units of the largest value in the training states.
_UNFAMILIAR, _DIVERGED = 2.0, 20.0


class RolloutError(ValueError):
    """A rollout diverged, or began from a state that its network cannot handle."""


class OutOfRangeWarning(UserWarning):
    """A state is well outside what the network was trained on."""


class Solver:
    """Made by :func:`nstagger.load` and :func:`nstagger.train`.

    Attributes:
        model: The staggered network.
        problem: Its equation.
        info: How it was trained: config, seed, steps, seconds, versions.
    """

    def __init__(
        self, stepper: Stepper | ExchangeStepper, problem: Problem, info: dict[str, Any]
    ) -> None:
        self._stepper, self.problem, self.info = stepper.eval(), problem, info

    @property
    def model(self) -> Stagger:
        return self._stepper.model

    def to(self, device: str | torch.device) -> "Solver":
        self._stepper.to(device)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for :func:`nstagger.load`, without the optimiser's state."""
        write_checkpoint(Path(path), *checkpoint_contents(self._stepper, self.problem, self.info))

    def rollout(
        self,
        states: Tensor,
        steps: int,
        every: int = 1,
        *,
        subgrid: Sequence[int] | None = None,
        executor: str = "batched",
        cuda_graph: bool = False,
        group: dist.ProcessGroup | None = None,
    ) -> Tensor:
        """Frames ``0, every, 2 * every, ...`` up to ``steps``, as ``problem.solve`` gives them.

        Only the lanes that those frames lie on are run. Each time offset starts from a frame
        below ``s_T``, which the classical solver supplies; it never runs if ``s_T`` divides
        ``every``, or if the solver predicts its frames jointly. Where lanes exchange data, as in a
        channel, all sub-grids run.

        Args:
            subgrid: Offsets such as ``(0, 1)``: run and return that coarse sub-grid alone.
            executor: ``batched``, or ``streams`` for one CUDA stream per sub-grid.
            cuda_graph: Replay each step as a CUDA graph.
            group: Spread the lanes over these ranks. All pass the same arguments.

        Raises:
            RolloutError: A frame is not finite, or is 20 times the largest training state. From
                twice that size, or twice its steepness at the start, an
                :class:`OutOfRangeWarning` is given.
        """
        frames = self.stream(
            states,
            steps,
            every,
            subgrid=subgrid,
            executor=executor,
            cuda_graph=cuda_graph,
            group=group,
        )
        return collect(frames, len(frame_numbers(steps, every)))

    def stream(
        self,
        states: Tensor,
        steps: int,
        every: int = 1,
        *,
        subgrid: Sequence[int] | None = None,
        executor: str = "batched",
        cuda_graph: bool = False,
        group: dist.ProcessGroup | None = None,
    ) -> Iterator[Tensor]:
        """The frames of :meth:`rollout` one at a time, so that none need be kept."""
        wanted = frame_numbers(steps, every)
        self.problem.check_states(states)
        scale = self._stepper.largest_state
        if states.device != scale.device:
            raise ValueError(
                f"the states are on {states.device} but the solver is on {scale.device}; "
                "move one with .to()"
            )
        self._warn_if_rough(states)
        step = make_executor(executor, self._stepper, cuda_graph)
        chosen = self._subgrids(subgrid)
        if isinstance(self._stepper, ExchangeStepper):
            frames = exchanged_frames(step, self._stepper, states.to(scale.dtype), wanted, group)
            return (
                (frame if subgrid is None else self.model.split(frame)[:, chosen[0]]).to(
                    states.dtype
                )
                for frame in self._checked(frames, wanted)
            )
        lanes = staggered_frames(
            step, self.model, self.problem, states.to(scale.dtype), wanted, chosen, group
        )
        return (
            (self.model.merge(frame) if subgrid is None else frame[:, 0]).to(states.dtype)
            for frame in self._checked(lanes, wanted)
        )

    def _subgrids(self, subgrid: Sequence[int] | None) -> list[int]:
        if subgrid is None:
            return list(range(self.model.subgrid_count))
        factors = self.model.spatial_factors
        try:
            return [int(np.ravel_multi_index(tuple(subgrid), factors))]
        except (ValueError, TypeError):
            raise ValueError(
                f"subgrid must give one offset below each of spatial_factors {factors}; "
                f"got {subgrid!r}"
            ) from None

    def _warn_if_rough(self, states: Tensor) -> None:
        steepness = (self._stepper.steepness(states) / self._stepper.steepest_state).item()
        if steepness > _UNFAMILIAR:
            message = (
                f"the initial state is {steepness:.3g} times as steep as any seen in training; "
                "do not trust the rollout"
            )
            warnings.warn(message, OutOfRangeWarning, stacklevel=4)

    def _checked(self, frames: Iterator[Tensor], numbers: range) -> Iterator[Tensor]:
        warned = False
        for number, frame in zip(numbers, frames, strict=True):
            size = (frame / self._stepper.largest_state).abs_().max().item()
            comparison = f"is {size:.3g} times the largest state seen in training"
            if not size <= _DIVERGED:
                if number == 0:
                    raise RolloutError(f"the initial state {comparison}; train on such states")
                what = comparison if np.isfinite(size) else "is not finite"
                raise RolloutError(
                    f"the rollout diverged: frame {number} {what}; "
                    "take fewer steps, or train on a longer horizon"
                )
            if size > _UNFAMILIAR and not warned:
                warned = True
                message = f"frame {number} {comparison}; do not trust the rollout from there on"
                warnings.warn(message, OutOfRangeWarning, stacklevel=3)
            yield frame


def checkpoint_contents(
    stepper: Stepper | ExchangeStepper, problem: Problem, info: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = {
        "problem": describe(problem),
        "model": describe_model(stepper.model),
        "stepper": stepper.options,
        "info": info,
    }
    return description, {f"solver.{name}": value for name, value in stepper.state_dict().items()}
