"""The methods of a problem that states its right-hand side."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import iteration
from .clock import Clock, Timing
from .dividing import Steps, checked_steps, converged_halves
from .frames import last_of
from .implicit import Implicit
from .method import Method, Rival
from .probing import Probe
from .rivals import stepped_rivals
from .splitting import Split


def checked_tendency(problem: Any, states: Tensor) -> Tensor:
    rates, expected = problem.tendency(states), states[:, : problem.flow_channels].shape
    if getattr(rates, "shape", None) != expected:
        found = tuple(rates.shape) if isinstance(rates, Tensor) else type(rates).__name__
        raise ValueError(
            f"tendency must give a rate for each predicted channel and none for given ones, "
            f"{tuple(expected)}; got {found}"
        )
    return rates


class Midpoint(Implicit):
    """Zeroes the residual, with the linear part as a preconditioner.

    Args:
        source: Has ``split``, ``on_grid`` and ``timing``, for a problem that knows them.
    """

    def __init__(self, problem: Any, source: Any = None) -> None:
        super().__init__(problem)
        self.source = source

    def tendency(self, states: Tensor) -> Tensor:
        return checked_tendency(self.problem, states)

    def split(self, states: Tensor, h: float = math.inf) -> Split:
        return self.source.split(states, h) if self.source else super().split(states, h)

    def on_grid(self, shape: tuple[int, ...]) -> Any:
        return self.source.on_grid(shape) if self.source else super().on_grid(shape)

    def clock(self, states: Tensor) -> Clock:
        return Clock(self.problem, states, self.source.timing if self.source else Timing())

    def events(self, states: Tensor) -> Iterator[str | None]:
        return map(self.clock(states).event, itertools.count())

    def half_steps(self, states: Tensor, is_sudden: bool) -> list[Tensor] | None:
        """Half steps of the midpoint rule may miss a pulse just as the whole one does."""
        if is_sudden:
            split = self.split(states, self.problem.dt)
            steps = Steps(split, self.clock(states), states[:, : self.problem.flow_channels])
            with contextlib.suppress(ValueError):  # it may be too stiff for that method
                return list(map(split.basis.to_fields, converged_halves(steps)))
        return super().half_steps(states, is_sudden)

    def defect(self, states: Tensor, given: Tensor) -> iteration.Map:
        plain, split = super().defect(states, given), self.split(states, self.problem.dt)

        def gain(linear: Tensor) -> Tensor:
            return 1 / (1 - self.problem.dt / 2 * (linear - linear.real.relu()))

        return lambda flow: split.apply(gain, plain(flow))

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        return iter(())


class RungeKutta(Midpoint):
    """Of fourth order, in the states' dtype. It divides a step that halving shows is too long."""

    is_differentiable, is_exponential = True, False

    def march(self, states: Tensor) -> Iterator[Tensor]:
        return self.land_on(states, itertools.count(1))

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        problem, reached = self.problem, 0
        given = states[:, problem.flow_channels :]
        steps, probe = self._steps(states), None
        if states.requires_grad and torch.is_grad_enabled():
            probe = Probe(problem, states, steps, self._steps).accepts
        later = checked_steps(steps, probe, last_of(wanted))
        for step in wanted:
            if step > reached:
                modes = next(itertools.islice(later, step - reached - 1, None))
                flow = steps.split.basis.to_fields(modes)
                states, reached = torch.cat([flow, problem.given_after(given, step)], 1), step
            yield states

    def _steps(self, states: Tensor) -> Steps:
        split = self.split(states, self.problem.dt * self.is_exponential)
        return Steps(split, self.clock(states), states[:, : self.problem.flow_channels])

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        return stepped_rivals(self, steps, self.is_exponential)


class Exponential(RungeKutta):
    """The linear part is integrated exactly, where a basis takes it."""

    is_exponential = True


def methods_for_tendency(problem: Any, source: Any = None) -> dict[str, Method]:
    kinds = {"exponential": Exponential, "explicit": RungeKutta, "implicit": Midpoint}
    return {name: kind(problem, source) for name, kind in kinds.items()}
