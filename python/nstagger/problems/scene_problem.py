"""Equations whose state carries a scene, and whose lanes exchange data at each step."""

from collections.abc import Callable, Collection, Iterator
from typing import ClassVar, NamedTuple

from torch import Tensor

from .base import Layout, Problem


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


class SceneProblem(Problem, abstract=True):
    """A state's first :attr:`flow_channels` are predicted. The rest, its scene, is prescribed.

    The network's inputs read neighbouring points, so lanes meet on the fine grid before each call.
    The generic loss and classical solver know nothing of scenes, so a subclass defines its own.
    """

    stepper_kind: ClassVar[str] = "exchange"
    default_source: ClassVar[str] = "pool"

    @property
    def flow_channels(self) -> int:
        raise self._missing("flow_channels")

    def march(self, states: Tensor) -> Iterator[Tensor]:
        raise self._missing("march(states)")

    def lane_loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        raise self._missing("lane_loss(lanes, layout, smoothing)")

    def correct(self, states: Tensor, guess: Tensor, iterations: int | None) -> Tensor:
        raise self._missing("correct(states, guess, iterations)")

    def first_change(self, states: Tensor) -> Tensor:
        return self.unchanged(states) - states  # the flow's own change is among :meth:`scales`

    def unchanged(self, states: Tensor) -> Tensor:
        states = states.clone()
        states[:, self.flow_channels :] = self.next_scene(states[:, self.flow_channels :])
        return states

    def carried(self, flow: Tensor, scenes: Tensor, steps: range) -> Tensor:
        """What each of these steps adds its change to: ``(B, steps or 1, channels, *shape)``."""
        return flow[:, None]

    def next_scene(self, scenes: Tensor) -> Tensor:
        """The scene channels ``(B, channels, *shape)`` one step later."""
        raise self._missing("next_scene(scenes)")

    def network_inputs(self, flow: Tensor, scenes: Tensor, extra: Collection[str]) -> Tensor:
        """Channels of order one, from a flow and the scenes ``(B, K, ...)`` to predict it in."""
        raise self._missing("network_inputs(flow, scenes, extra)")

    def input_count(self, scenes: int, extra: Collection[str]) -> int:
        """How many channels :meth:`network_inputs` gives."""
        raise self._missing("input_count(scenes, extra)")

    def reviewer(
        self, flow: Tensor, scenes: Tensor, extra: Collection[str]
    ) -> Callable[[Tensor], Review]:
        """For ``model.passes``: reviews guesses ``(B, K, ...)`` of the flow in those scenes."""
        raise self._missing("reviewer(flow, scenes, extra)")

    def review_count(self, scenes: int, extra: Collection[str]) -> int:
        """How many channels a review gives."""
        raise self._missing("review_count(scenes, extra)")

    def free_entries(self, scenes: Tensor) -> Tensor:
        """Shaped as the flow: zero where it never changes, else one."""
        raise self._missing("free_entries(scenes)")

    def complete(self, flow: Tensor, scenes: Tensor) -> Tensor:
        """The states made of a predicted flow and its scenes."""
        raise self._missing("complete(flow, scenes)")

    def scales(self) -> tuple[list[float], list[float]]:
        """A step's typical change per flow channel, and the largest usual value per channel."""
        raise self._missing("scales()")

    def steepness(self, states: Tensor) -> Tensor:
        """Per state, its largest gradient as a share of the largest usual one."""
        raise self._missing("steepness(states)")
