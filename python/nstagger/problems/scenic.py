"""Equations whose state carries a scene, and whose lanes exchange data at each step."""

from collections.abc import Collection
from typing import ClassVar

from torch import Tensor

from .base import Layout, Problem


class SceneProblem(Problem):
    """A state's first :attr:`flow_channels` are predicted. The rest, its scene, is prescribed.

    The network's inputs read neighbouring points, so lanes meet on the fine grid before each call.
    Such a problem is trained from a pool of the model's own predictions.
    """

    # What `model.extra_inputs` may name.
    extra_inputs: ClassVar[tuple[str, ...]] = ()
    # The fields that `data.problem` may set: they change the scenes, and not the equation.
    training_may_change: ClassVar[tuple[str, ...]] = ()

    @property
    def flow_channels(self) -> int:
        raise NotImplementedError

    def next_scene(self, scenes: Tensor) -> Tensor:
        """The scene channels ``(B, channels, *shape)`` one step later."""
        raise NotImplementedError

    def network_inputs(self, flow: Tensor, scenes: Tensor, extra: Collection[str]) -> Tensor:
        """Channels of order one, from a flow and the scenes ``(B, K, ...)`` to predict it in."""
        raise NotImplementedError

    def input_count(self, scenes: int, extra: Collection[str]) -> int:
        """How many channels :meth:`network_inputs` gives."""
        raise NotImplementedError

    def free_entries(self, scenes: Tensor) -> Tensor:
        """Shaped as the flow: zero where it never changes, else one."""
        raise NotImplementedError

    def complete(self, flow: Tensor, scenes: Tensor) -> Tensor:
        """The states made of a predicted flow and its scenes."""
        raise NotImplementedError

    def flow_loss(self, lanes: Tensor, scenes: Tensor, layout: Layout) -> Tensor:
        """``(B, T - 1)`` for the flow's lanes ``(B, T, S, ...)``, and all scenes but the first."""
        raise NotImplementedError

    def correct(self, states: Tensor, guess: Tensor, iterations: int) -> Tensor:
        """A guess at the frames after ``states``, improved by the classical solver."""
        raise NotImplementedError

    def perturbed(self, states: Tensor, noise: Tensor) -> Tensor:
        """The states with white noise, shaped as their flow, turned into a relative disturbance."""
        raise NotImplementedError

    def scales(self) -> tuple[list[float], list[float]]:
        """A step's typical change per flow channel, and the largest usual value per channel."""
        raise NotImplementedError

    def steepness(self, states: Tensor) -> Tensor:
        """Per state, its largest gradient as a share of the largest usual one."""
        raise NotImplementedError
