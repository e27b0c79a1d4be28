"""``Simulation``: one loop for networks and classical methods."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..classical.frames import frame_numbers
from ..classical.method import Method
from ..problems import Problem
from ..problems.judge import Gauge
from ..report import Report
from .solver import Solver

_ENDLESS = 10**9


class Simulation:
    """An iterator over the frames ``0, every, 2 * every, ...``, whose scene can change on the way.

    Args:
        engine: A solver, a classical method, or a problem for its first method.
        steps: By default it does not end.
        options: Those of :meth:`Solver.stream`.

    Attributes:
        step, states: The frame that it gave last.
    """

    step: int
    states: Tensor
    _gauge: Gauge | None
    _is_new: bool
    _is_fed: bool

    def __init__(
        self,
        engine: Solver | Method | Problem,
        states: Tensor,
        steps: int | None = None,
        every: int = 1,
        **options: Any,
    ) -> None:
        self.problem: Problem = engine if isinstance(engine, Problem) else engine.problem
        self.wanted = frame_numbers(_ENDLESS if steps is None else steps, every)
        self._engine, self._options = engine, options
        if not isinstance(engine, Solver):
            self.problem.judge.refuse(options)
        self._begin(0, states)

    def __iter__(self) -> Iterator[Tensor]:
        return self

    def __next__(self) -> Tensor:
        for step, frame in self._frames:
            if self._gauge is not None and not self._is_fed:
                self._gauge.see(frame[0].clone())
            if step % self.wanted.step == 0 and (step > self.step or self._is_new):
                self.step, self.states, self._is_new = step, frame, False
                return frame
        raise StopIteration

    def change(self, given: Tensor) -> None:
        """Go on from the last frame with other given channels ``(B or 1, G, *shape)``.

        If they are refused, it goes on as it was.
        """
        problem, count = self.problem, self.problem.flow_channels
        if self._options.get("subgrid") is not None:
            raise ValueError("one sub-grid alone cannot take a change; leave subgrid out")
        if count == problem.channels:
            raise ValueError(f"{type(problem).__name__} has no given channels to change")
        given, shape = torch.as_tensor(given), self.states[:, count:].shape
        if given.shape not in (shape, (1, *shape[1:])):
            raise ValueError(f"the given channels have shape {(*shape,)}; got {tuple(given.shape)}")
        is_new, given = self._is_new, given.to(self.states).expand(shape)
        self._begin(self.step, problem.adapter.as_states(self.states[:, :count], given))
        self._is_new = is_new

    def readings(self) -> Report:
        """What the problem's gauge has measured of the first state, since the last change."""
        return Report() if self._gauge is None else self._gauge.report()

    def _begin(self, step: int, states: Tensor) -> None:
        self.problem.check_states(states)
        is_whole = self._options.get("subgrid") is None
        gauge = self.problem.judge.gauge(states[0]) if is_whole else None
        fed = self._engine.feeding(gauge) if isinstance(self._engine, Method) else None
        is_sparse = gauge is None or fed is not None
        left = range(0, self.wanted[-1] - step + 1, self.wanted.step if is_sparse else 1)
        if isinstance(self._engine, Solver):
            frames = self._engine.stream(states, left[-1], left.step, **self._options)
        else:
            frames = (fed or self._engine).frames_at(states, left)
            frames = itertools.chain([next(frames)], frames)  # so that it refuses the scene now
        self._is_fed = fed is not None
        self._frames = zip((step + taken for taken in left), frames, strict=True)
        self.step, self.states, self._gauge, self._is_new = step, states, gauge, True
