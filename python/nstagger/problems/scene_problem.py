"""Equations whose state carries a scene, and whose lanes exchange data at each step."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from torch import Tensor

from ..classical.implicit import Implicit
from ..classical.method import Method
from . import legacy
from .base import Problem
from .parts import Adapter, Layout


class Review(NamedTuple):
    """What is wrong with a guess of the next frames.

    Attributes:
        residual: ``(B, ...)``, zero where the guess is right.
        error: Per state, the size of its residual, without units.
        unit: Per state, the size of the correction that it needs, as a share of a usual step's.
        inputs: Gives the network's channels, in which the residual has that unit.
    """

    residual: Tensor
    error: Tensor
    unit: Tensor
    inputs: Callable[[], Tensor]


class SceneAdapter(Adapter):
    """The network's inputs read neighbouring points, so lanes meet before each call.

    Scenes are given channels, ``(B, K, G, *shape)`` for the ``K`` frames of a call.
    """

    stepper_kind = "exchange"
    default_source = "pool"

    def loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        raise self.missing("its adapter's loss(lanes, layout, smoothing)")

    def first_change(self, states: Tensor) -> Tensor:
        return self.unchanged(states) - states  # the flow's own change is among :meth:`scales`

    def first_guess(self, flow: Tensor, scenes: Tensor, steps: range) -> Tensor:
        """What each of these steps adds its change to: ``(B, steps or 1, channels, *shape)``."""
        return flow[:, None]

    def network_inputs(self, flow: Tensor, scenes: Tensor, extra: Collection[str]) -> Tensor:
        """Channels of order one, from a flow and the scenes ``(B, K, ...)`` to predict it in."""
        raise self.missing("network_inputs(flow, scenes, extra)")

    def input_count(self, scenes: int, extra: Collection[str]) -> int:
        """How many channels :meth:`network_inputs` gives."""
        raise self.missing("input_count(scenes, extra)")

    def reviewer(
        self, flow: Tensor, scenes: Tensor, extra: Collection[str]
    ) -> Callable[[Tensor], Review]:
        """For ``model.passes``: reviews guesses ``(B, K, ...)`` of the flow in those scenes."""
        raise self.missing("reviewer(flow, scenes, extra)")

    def review_count(self, scenes: int, extra: Collection[str]) -> int:
        """How many channels a review gives."""
        raise self.missing("review_count(scenes, extra)")

    def free_entries(self, scenes: Tensor) -> Tensor:
        """Shaped as the flow: zero where it never changes, else one."""
        raise self.missing("free_entries(scenes)")

    def scales(self) -> tuple[list[float], list[float]]:
        """A step's typical change per flow channel, and the largest usual value per channel."""
        raise self.missing("scales()")

    def steepness(self, states: Tensor) -> Tensor:
        """Per state, its largest gradient as a share of the largest usual one."""
        raise self.missing("steepness(states)")


class _Unsolved(Implicit):
    def march(self, states: Tensor) -> Iterator[Tensor]:
        return Method.march(self, states)

    def correct(self, states: Tensor, guess: Tensor, iterations: int | None) -> Tensor:
        raise self.problem.adapter.missing("correct(states, guess, iterations)")


class SceneProblem(Problem, abstract=True):
    """A problem whose given channels decide where its equation holds, as obstacles do.

    The generic loss and method know nothing of that, so a subclass brings its own.
    """

    def methods(self) -> dict[str, Method]:
        return {"implicit": _Unsolved(self)}

    @property
    def adapter(self) -> Adapter:
        return SceneAdapter(self)


legacy.forward_scenes(SceneProblem, SceneAdapter)
