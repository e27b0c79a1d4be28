"""A trained network together with its equation."""

import functools
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..classical.frames import collect, frame_numbers
from ..io.checkpoint import write_checkpoint
from ..limits import require_count
from ..nn import Stagger
from ..problems import Problem
from ..problems.registry import describe, with_settings
from ..problems.yardsticks import UNFAMILIAR
from ..stepping import Stepper
from ..stepping.stepper import stacked
from . import audit as auditing
from .executors import GraphReplay, gpu_for, make_executor, on_ranks
from .rollout import Advance, carries

# Reading a size makes the host wait for a GPU, so there this many frames are checked together.
_CHECKED_TOGETHER = 16
# In units of the largest value in the training states.
_DIVERGED = 20.0


class RolloutError(ValueError):
    """A rollout diverged, or began from a state that its network cannot handle.

    Attributes:
        step: The first that was wanted and found unsound.
        frames: From :meth:`Solver.rollout`, those before it.
    """

    step = 0
    frames: Tensor | None = None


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

    @functools.cached_property
    def _sampled_in_training(self) -> Problem:
        return with_settings(
            self.problem, self.info.get("config", {}).get("data", {}).get("problem")
        )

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
        With the setting ``reseed_every``, the later offsets start afresh after so many calls, from
        the first one's frames.

        Args:
            subgrid: Offsets such as ``(0, 1)``: run and return that coarse sub-grid alone.
            executor: ``batched``, or ``streams`` for one CUDA stream per sub-grid.
            cuda_graph: Replay each call as a CUDA graph, which the solver keeps.
            group: Spread the lanes over these ranks. All pass the same arguments.

        Raises:
            RolloutError: A frame is not finite, or is 20 times the largest usual state. From
                twice that size, past the horizon, or for a start unlike those of training, an
                :class:`OutOfRangeWarning` is given. :meth:`audit` looks closer.
        """
        frames = self._frames(states, steps, every, subgrid, executor, cuda_graph, group)
        kept: list[Tensor] = []
        try:
            return collect(frames, len(frame_numbers(steps, every)), kept.append)
        except RolloutError as error:
            error.frames = kept[0][:, : error.step // every] if kept else None
            raise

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
        # Copies, since the caller may change the start or a frame while later ones depend on it.
        start = states.clone() if isinstance(states, Tensor) else states
        frames = self._frames(start, steps, every, subgrid, executor, cuda_graph, group)
        return (frame.clone() for frame in frames)

    def _frames(
        self,
        states: Tensor,
        steps: int,
        every: int,
        subgrid: Sequence[int] | None,
        executor: str,
        cuda_graph: bool,
        group: dist.ProcessGroup | None,
    ) -> Iterator[Tensor]:
        """They may be views of the states, and of the carries."""
        wanted = frame_numbers(steps, every)
        self.problem.check_states(states)
        stepper, start, chosen = (
            self.stepper,
            self.stepper.in_own_dtype(states),
            self._subgrid(subgrid),
        )
        if states.requires_grad and torch.is_grad_enabled():
            message = "a rollout keeps no gradient; for one, call solver.stepper in a loop"
            warnings.warn(message, stacklevel=2)
        reasons = self._warn_if_unfamiliar(start.detach(), wanted[-1])
        alone = stepper.lanes_are_independent
        advance = self._advance(executor, cuda_graph, None if alone else group)
        subgrids = [chosen] if chosen is not None and alone else None
        frames = carries(stepper, advance, start, wanted, subgrids, group if alone else None)
        return (
            stepper.decode(frame, chosen).to(states.dtype)
            for frame in self._checked(frames, wanted, reasons)
        )

    def audit(self, states: Tensor, steps: int) -> Tensor:
        """``(B,)``: whether each state's rollout is about as good as the solver's :attr:`errors`.

        It estimates the error from the equation's residual along the rollout, and sets that beside
        the estimate on ordinary states. A solver that does not yet know this finds it on first
        use, and :meth:`save` keeps it. A rollout that diverges is false, and so is every rollout of
        a solver that does not beat the trivial answers. Nothing warns.
        """
        require_count("steps", steps, least=0, most=10**9)
        self.problem.check_states(states)
        start, known = self.stepper.in_own_dtype(states).detach(), self._calibration()
        found = auditing.excess(self.stepper, known, start, steps, self.horizon)
        return (found <= known.margin) & (not auditing.unbeaten(self.errors))

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """Its error per field up to the horizon, as ``"solver"``, beside each trivial answer's.

        It is measured on up to four unseen states, once. For a chaotic flow, or where no classical
        method gives the truth, it is the residual's rms.
        """
        if "errors" not in self.info:
            try:
                self.info["errors"] = auditing.measure(self)
            except RolloutError:
                self.info["errors"] = {"solver": {"error": math.inf}, "no answer": {"error": 1.0}}
        return self.info["errors"]

    def _calibration(self) -> auditing.Calibration:
        if "audit" not in self.info:
            self.info["audit"] = auditing.calibrate(self.stepper, self.horizon)._asdict()
        return auditing.Calibration(**self.info["audit"])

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

    def _warn_if_unfamiliar(self, states: Tensor, steps: int) -> list[str]:
        reasons = self.problem.judge.yardstick.doubts(self, states, steps)
        for reason in reasons:
            warnings.warn(f"{reason}; do not trust the rollout", OutOfRangeWarning, stacklevel=4)
        return reasons

    def _checked(
        self, frames: Iterator[Tensor], numbers: range, reasons: list[str]
    ) -> Iterator[Tensor]:
        waiting, warned = [], False
        for number, frame in zip(numbers, frames, strict=True):
            waiting.append((number, self.stepper.size(frame).max()))
            if frame.is_cpu or len(waiting) == _CHECKED_TOGETHER or number == numbers[-1]:
                sizes = stacked([size for _, size in waiting]).tolist()
                for (earlier, _), size in zip(waiting, sizes, strict=True):
                    warned = _check_size(earlier, size, warned, reasons)
                waiting.clear()
            yield frame


def _check_size(number: int, size: float, warned: bool, reasons: list[str]) -> bool:
    """Returns whether a warning has been given by now."""
    comparison = f"is {size:.3g} times the largest state seen in training"
    if not size <= _DIVERGED:
        if number == 0:
            raise RolloutError(f"the initial state {comparison}; train on such states")
        what = comparison if np.isfinite(size) else "is not finite"
        cause = " and ".join(reasons) or "the flow is unlike those of training"
        error = RolloutError(
            f"the rollout diverged: frame {number} {what}, probably since {cause}; "
            "take fewer steps, or train on such flows"
        )
        error.step = number
        raise error
    if size > UNFAMILIAR and not warned:
        message = f"frame {number} {comparison}; do not trust the rollout from there on"
        warnings.warn(message, OutOfRangeWarning, stacklevel=4)
    return warned or size > UNFAMILIAR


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
