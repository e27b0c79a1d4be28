"""A trained network together with its equation."""

import functools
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
from ..problems import Problem
from ..problems.frames import collect, frame_numbers
from ..problems.registry import describe
from ..stepping import Stepper
from .executors import GraphReplay, gpu_for, make_executor, on_ranks
from .rollout import Advance, carries

# Reading a size makes the host wait for a GPU, so there this many frames are checked together.
_CHECKED_TOGETHER = 16
# In units of the largest value in the training states.
_UNFAMILIAR, _DIVERGED = 2.0, 20.0


class RolloutError(ValueError):
    """A rollout diverged, or began from a state that its network cannot handle."""


class OutOfRangeWarning(UserWarning):
    """A state is well outside what the network was trained on."""


class Solver:
    """Made by :func:`nstagger.load` and :func:`nstagger.train`.

    Attributes:
        stepper: The time step, a differentiable module.
        problem: Its equation.
        info: How it was trained: config, seed, steps, seconds, versions.
    """

    def __init__(self, stepper: Stepper, problem: Problem, info: dict[str, Any]) -> None:
        self.stepper, self.problem, self.info = stepper.eval(), problem, info
        self._graphs: dict[tuple[Any, ...], Advance] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graphs": {}}

    @property
    def model(self) -> Stagger:
        """The staggered network."""
        return self.stepper.model

    @property
    def device(self) -> torch.device:
        """Where its weights are."""
        return self.stepper.largest_state.device

    @property
    def horizon(self) -> int:
        """The number of time steps that it was trained to be good for."""
        return self.info["config"]["data"]["horizon"]

    def to(self, device: str | torch.device) -> "Solver":
        """Move it, in place."""
        self.stepper.to(device)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for :func:`nstagger.load`, without the optimiser's state."""
        write_checkpoint(Path(path), *checkpoint_contents(self.stepper, self.problem, self.info))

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
        channel, all sub-grids run. No gradient is kept; for one, call :attr:`stepper` in a loop.

        Args:
            subgrid: Offsets such as ``(0, 1)``: run and return that coarse sub-grid alone.
            executor: ``batched``, or ``streams`` for one CUDA stream per sub-grid.
            cuda_graph: Replay each call as a CUDA graph, which the solver keeps.
            group: Spread the lanes over these ranks. All pass the same arguments.

        Raises:
            RolloutError: A frame is not finite, or is 20 times the largest usual state. From
                twice that size, or for a start unlike those of training, an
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
        stepper, start, chosen = self.stepper, self.stepper.own(states), self._subgrid(subgrid)
        if states.requires_grad and torch.is_grad_enabled():
            message = "a rollout keeps no gradient; for one, call solver.stepper in a loop"
            warnings.warn(message, stacklevel=2)
        self._warn_if_unfamiliar(start.detach())
        alone = stepper.lanes_are_independent
        advance = self._advance(executor, cuda_graph, None if alone else group)
        subgrids = [chosen] if chosen is not None and alone else None
        frames = carries(stepper, advance, start, wanted, subgrids, group if alone else None)
        return (
            stepper.decode(frame, chosen).to(states.dtype, copy=True)
            for frame in self._checked(frames, wanted)
        )

    def _advance(self, executor: str, cuda_graph: bool, group: dist.ProcessGroup | None) -> Advance:
        run = make_executor(executor, self.stepper)
        run = run if group is None else on_ranks(run, self.stepper, group)
        advance = functools.partial(self.stepper.advance, run)
        if not cuda_graph:
            return advance
        # A graph reads the weights where they were at its capture.
        places = tuple(t.data_ptr() for t in (*self.stepper.parameters(), *self.stepper.buffers()))
        self._graphs = {key: kept for key, kept in self._graphs.items() if key[0] == places}
        replay = GraphReplay(advance, gpu_for("CUDA-graph replay", self.stepper))
        return self._graphs.setdefault((places, executor, group), replay)

    def _subgrid(self, subgrid: Sequence[int] | None) -> int | None:
        if subgrid is None:
            return None
        factors = self.model.spatial_factors
        try:
            return int(np.ravel_multi_index(tuple(subgrid), factors))
        except (ValueError, TypeError):
            raise ValueError(
                f"subgrid must give one offset below each of spatial_factors {factors}; "
                f"got {subgrid!r}"
            ) from None

    def _warn_if_unfamiliar(self, states: Tensor) -> None:
        reasons = self.problem.unfamiliar(states)
        if (steepness := self.stepper.steepness(states).max().item()) > _UNFAMILIAR:
            reasons.append(
                f"the initial state is {steepness:.3g} times as steep as any in training"
            )
        for reason in reasons:
            warnings.warn(f"{reason}; do not trust the rollout", OutOfRangeWarning, stacklevel=4)

    def _checked(self, frames: Iterator[Tensor], numbers: range) -> Iterator[Tensor]:
        waiting, warned = [], False
        for number, frame in zip(numbers, frames, strict=True):
            waiting.append((number, self.stepper.size(frame).max()))
            if frame.is_cpu or len(waiting) == _CHECKED_TOGETHER or number == numbers[-1]:
                sizes = torch.stack([size for _, size in waiting]).tolist()
                for (earlier, _), size in zip(waiting, sizes, strict=True):
                    warned = _check_size(earlier, size, warned)
                waiting.clear()
            yield frame


def _check_size(number: int, size: float, warned: bool) -> bool:
    """Returns whether a warning has been given by now."""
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
        message = f"frame {number} {comparison}; do not trust the rollout from there on"
        warnings.warn(message, OutOfRangeWarning, stacklevel=4)
    return warned or size > _UNFAMILIAR


def checkpoint_contents(
    stepper: Stepper, problem: Problem, info: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = {
        "problem": describe(problem),
        "model": stepper.model.description,
        "stepper": stepper.options,
        "info": info,
    }
    return description, {f"solver.{name}": value for name, value in stepper.state_dict().items()}
