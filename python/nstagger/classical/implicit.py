"""``Implicit``: the method that needs nothing but a problem's residual."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import iteration
from .frames import divisors, last_of
from .halving import Doubts, Trigger, flaw_of, flaw_of_a_step, sizes
from .method import Method, Rival, landed
from .rivals import stepped_rivals
from .splitting import Split, probed

# A step whose estimated error is under this share of what is allowed need not be halved.
_HARMLESS = 0.25
_CONSEQUENCE = "These frames are off, and so is what a network learns from the residual"


def shaped_as_flow(problem: Any, residual: Tensor, flow: Tensor) -> Tensor:
    """The residual of one step, without any entries for the given channels."""
    if residual.shape[2:] == (problem.channels, *problem.shape):
        residual = residual[:, :, : problem.flow_channels]
    if residual.numel() != flow.numel():
        raise ValueError(
            "the default classical solver needs one residual per state entry, but predicting "
            f"{tuple(flow.shape)} gave {tuple(residual.shape)}; pad it with zeros or cut it, or "
            "define state_change() or methods()"
        )
    return residual.reshape(flow.shape)


class Implicit(Method):
    """Zeroes the residual in float64: by fixed-point iteration, or Newton-Krylov if it is stiff.

    A problem's first method is one of these. A subclass may bring a faster :meth:`march`.
    """

    def march(self, states: Tensor) -> Iterator[Tensor]:
        problem, tolerance = self.problem, iteration.relative_tolerance(states.dtype)
        states, stiff = states.double(), False
        history = [states[:, : problem.flow_channels]]
        while True:
            given = problem.given_after(states[:, problem.flow_channels :], 1)
            defect, converged = self.defect(states, given), False
            if not stiff:
                guess = iteration.extrapolated(history)
                # From rest, only the first change gives a size to go by.
                size = iteration.norms(guess) + iteration.norms(change := defect(guess))
                iterates = iteration.fixed_point(defect, guess - change)
                most = iteration.MOST_ITERATIONS
                flow, converged = iteration.settle(iterates, most, tolerance * size)
            if stiff := not converged:
                flow, converged = iteration.newton_krylov(defect, history[0], 10 * tolerance)
            if not converged:
                raise iteration.not_converged(problem.dt)
            history, states = [flow, *history[:2]], torch.cat([flow, given], 1)
            yield states

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        """The generic march checks ``dt``, unless one frame alone is wanted, as in the race."""
        if getattr(self.march, "__func__", None) is Implicit.march:
            doubts = Doubts(self.problem.dt, _CONSEQUENCE, last_of(wanted))
            first = list(itertools.islice(wanted := iter(wanted), 2))
            wanted = itertools.chain(first, wanted)
            if len(first) > 1:
                return landed(states, self._checked_march(states.clone(), doubts), wanted)
        return super().land_on(states, wanted)

    def _checked_march(self, states: Tensor, doubts: Doubts) -> Iterator[Tensor]:
        """Halves the first step, and any that is sudden or whose estimated error has grown."""
        count, frames, trigger = self.problem.flow_channels, self.march(states), Trigger()
        history, events = [states[:, :count].double()], self.events(states)
        for step, (later, event) in enumerate(zip(frames, events, strict=True)):
            flow = later[:, :count]
            # The rule's error is about a twelfth of the third difference.
            error = (flow - iteration.extrapolated(history)) / 12
            estimate = flaw_of(error, sizes(flow - history[0]), flow).excess
            if event or trigger.is_due(estimate):
                if (halves := self.half_steps(states.double(), bool(event))) is None:
                    break
                doubts.add(step, flaw := flaw_of_a_step(history[0], flow, *halves), flow, event)
                trigger.checked(estimate, estimate.new_tensor(_HARMLESS), estimate / flaw.excess)
            trigger.follow(estimate)
            if doubts.open:
                doubts.review(step, flow)
            if doubts.has_warned:
                break
            history, states = [flow, *history[:2]], later
            yield later
        yield later
        yield from frames

    def events(self, states: Tensor) -> Iterator[str | None]:
        """For each step, when it is known to hold a switch or the peak of a pulse, in words."""
        return itertools.repeat(None)

    def half_steps(self, states: Tensor, is_sudden: bool) -> list[Tensor] | None:
        """The flow after each of two, or None if this problem's step cannot be halved."""
        problem, finer, count = self.problem, copy.copy(self), self.problem.flow_channels
        if "dt" not in getattr(problem, "__dataclass_fields__", ()):
            return None
        finer.problem = dataclasses.replace(problem, dt=problem.dt / 2)
        frames = list(itertools.islice(finer.march(states), 2))
        if not torch.allclose(frames[1][:, count:], problem.given_after(states[:, count:], 1)):
            return None  # they move by the step, and not by the time
        return [frame[:, :count] for frame in frames]

    def correct(self, states: Tensor, guess: Tensor, iterations: int | None) -> Tensor:
        """A guess at the frames after ``states``, improved by so many iterations, or fully."""
        if iterations is None:
            return next(self.problem.frames_at(states, [1]))
        flow, given = guess.tensor_split([self.problem.flow_channels], 1)
        iterates = iteration.fixed_point(self.defect(states, given), flow)
        return torch.cat([iteration.settle(iterates, iterations, while_gaining=True)[0], given], 1)

    def defect(self, states: Tensor, given: Tensor) -> iteration.Map:
        """From a flow to, roughly, its error as the one after ``states``."""
        problem, free = self.problem, self.problem.space.on_free_points

        def defect(flow: Tensor) -> Tensor:
            later = torch.cat([flow, given], 1) if given.numel() else flow
            residual = problem.residual(torch.stack([states, later], 1))
            return free(problem.state_change(free(residual), flow))

        return defect

    def tendency(self, states: Tensor) -> Tensor:
        """The flow's rate of change, from the residual of standing still."""
        residual = self.problem.residual(torch.stack([states, states], 1))
        return -shaped_as_flow(self.problem, residual, states[:, : self.problem.flow_channels])

    def split(self, states: Tensor, h: float = math.inf) -> Split:
        """The equation from these states on, with a linear part if steps of ``h`` gain by one."""
        return probed(self.problem, self.tendency, states, h)

    def on_grid(self, shape: tuple[int, ...]) -> Any:
        """The same method for the same equation on other points."""
        grid = shape[0] if isinstance(self.problem.grid, int) else shape
        return type(self)(dataclasses.replace(self.problem, grid=grid))

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        problem = self.problem

        def run(times: int, states: Tensor) -> Tensor:
            longer = dataclasses.replace(problem, dt=problem.dt * times) if times > 1 else problem
            return next(longer.frames_at(states, [steps // times]))

        factors = divisors(steps)[::-1] if dataclasses.is_dataclass(problem) else [1]
        yield [Rival(f"implicit, dt x {times}", partial(run, times)) for times in factors]
        if type(self) is Implicit or len(problem.methods()) == 1:  # else it brings its own
            for is_exponential in (True, False):
                yield from stepped_rivals(self, steps, is_exponential)
