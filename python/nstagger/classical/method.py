"""``Method``: one classical way to solve a problem, and choosing among a problem's."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from .. import schema
from ..limits import require_memory
from .frames import collect, frame_numbers

# A method holds about this many float64 copies of each state.
_WORKING_COPIES = 24
# Of the longest stable step, for an explicit method whose frames serve as the truth.
FINE_SHARE = 0.25


class Rival(NamedTuple):
    """A classical method at one setting. ``run`` maps states to those at the last step."""

    label: str
    run: Callable[[Tensor], Tensor]


class Method:
    """A classical solver. Define :meth:`march`, or :meth:`land_on` for steps of your own length.

    Attributes:
        is_truth: Errors are measured against it, and not against the problem's first method.
        is_preferred: The ``solve`` command takes it by default.
        is_differentiable: Its frames, and its rivals' results, carry gradients.
    """

    is_truth = is_preferred = is_differentiable = False

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def march(self, states: Tensor) -> Iterator[Tensor]:
        """The frames after ``states``, ``dt`` apart and without end."""
        raise NotImplementedError(f"{type(self.problem).__name__} must define march(states)")

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        """The frames with these ascending step numbers, in any dtype."""
        yield from landed(states, self.march(states.clone()), wanted)

    def is_shortcut(self, states: Tensor, wanted: Sequence[int]) -> bool:
        """Whether it gives these frames sooner than the first method, and as truly."""
        return False

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        """For the race: series of its settings that reach this step, each from the cheapest up."""
        return iter(())

    def feeding(self, gauge: Any) -> "Method | None":
        """A copy that feeds this gauge from its own steps, so that no frame is made for it."""
        return None

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        """:meth:`land_on`, with the states checked, and each frame a copy in their dtype."""
        self.problem.check_states(states)
        require_room(self.problem, len(states))
        tracked = states.requires_grad and torch.is_grad_enabled()
        if tracked and not self.is_differentiable:
            message = "this method keeps no gradient; for one, take another, or a solver's stepper"
            warnings.warn(message, stacklevel=2)
        tracked = tracked and self.is_differentiable
        copies = (torch.enable_grad() if tracked else torch.no_grad())(self._copies)
        yield from copies(states if tracked else states.detach(), wanted)

    def _copies(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        for frame in self.land_on(states, wanted):
            yield frame.to(states.dtype, copy=True)


def landed(states: Tensor, later: Iterator[Tensor], wanted: Iterable[int]) -> Iterator[Tensor]:
    """Of the states and the frames after them, those with these ascending step numbers."""
    reached = 0
    for step in wanted:
        if step > reached:
            states, reached = next(itertools.islice(later, step - reached - 1, None)), step
        yield states


def require_room(problem: Any, count: int) -> None:
    size = 8 * _WORKING_COPIES * count * problem.channels * math.prod(problem.shape)
    what = f"solving {count:,} state(s) on grid {format_shape(problem.shape)}"
    require_memory(size, what, "use a coarser grid or fewer states at once")


def method_of(problem: Any, name: str | None = None) -> Any:
    """By default the first, whose frames zero the residual."""
    methods = problem.methods()
    if name is not None and name not in methods:
        raise schema.unknown("method", name, methods)
    return methods[name or next(iter(methods))]


def preferred(problem: Any) -> Any:
    """The method that says so, or else the problem itself, which stands for its first."""
    return next((method for method in problem.methods().values() if method.is_preferred), problem)


def quick_frames(problem: Any, states: Tensor, wanted: Sequence[int]) -> Iterator[Tensor]:
    """By the last method that is a shortcut, else by the first."""
    shortcuts = (m for m in reversed(problem.methods().values()) if m.is_shortcut(states, wanted))
    return next(shortcuts, problem).frames_at(states, wanted)


def true_frames(problem: Any, states: Tensor, steps: int, every: int = 1) -> Tensor:
    """What errors are measured against, shaped as ``problem.solve`` gives it."""
    for method in reversed(problem.methods().values()):
        if method.is_truth:
            wanted = frame_numbers(steps, every)
            return collect(method.frames_at(states, wanted), len(wanted))
    return problem.solve(states, steps, every)


def all_rivals(problem: Any, steps: int) -> Iterator[Iterable[Rival]]:
    for method in problem.methods().values():
        yield from method.rivals(steps)
