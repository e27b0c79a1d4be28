"""``Stepper``: what all kinds of time step have in common."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..limits import require_count
from ..nn import Stagger
from ..problems import Problem, legacy

# Runs :meth:`Stepper.on_lanes`: directly, on streams, or shared among ranks.
Executor = Callable[[Tensor, Sequence[int] | None], Tensor]


def stacked(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """As ``torch.stack``, but a single part is not copied."""
    return torch.stack(list(parts), dim) if len(parts) > 1 else parts[0].unsqueeze(dim)


@dataclass
class WholeGrid:
    """The layout of a single lane."""

    spatial_factors: tuple[int, ...]

    def split(self, x: Tensor) -> Tensor:
        return x.unsqueeze(1)

    def merge(self, lanes: Tensor) -> Tensor:
        return lanes.squeeze(1)


class Stepper(nn.Module):
    """A module from states ``(B, C, *grid)`` to the states :attr:`steps` time steps later.

    It is differentiable in the states and in its weights, uses no classical solver, and does not
    check its result. A solver's is ``solver.stepper``.

    Attributes:
        model: The staggered network.
        problem: Its equation.
        reseed_every: After so many calls a rollout starts the later time offsets afresh, from
            the first one's frames. At 0 they run free.
    """

    # The [model] settings that the constructor takes. A checkpoint stores their values.
    settings: ClassVar[tuple[str, ...]] = ("joint_frames",)
    # Those of ``RunSettings`` that it takes too.
    run_settings: ClassVar[tuple[str, ...]] = ()
    # Whether a sub-grid can be advanced without the others.
    lanes_are_independent: bool
    increment_scale: Tensor
    largest_state: Tensor

    def __init__(
        self, model: Stagger, problem: Problem, joint_frames: bool = False, reseed_every: int = 0
    ) -> None:
        super().__init__()
        require_count("reseed_every", reseed_every, least=0, most=10**9)
        self.model, self.problem, self.joint_frames = model, problem, joint_frames
        self.reseed_every = reseed_every

    @property
    def steps(self) -> int:
        """The time steps that one call stands for, ``s_T``."""
        return self.model.temporal_factor

    @property
    def frames_per_call(self) -> int:
        """How many frames :meth:`frames` gives: ``s_T`` if they are predicted jointly, else 1."""
        return self.steps if self.joint_frames else 1

    def forward(self, states: Tensor) -> Tensor:
        """The states :attr:`steps` time steps later."""
        return self.frames(states)[:, -1]

    def frames(self, states: Tensor) -> Tensor:
        """``(B, frames_per_call, C, *grid)``: the last frames up to that of :meth:`forward`."""
        self.problem.check_shape(states, "batch")
        later = self.advance(self.on_lanes, self.encode(self.in_own_dtype(states), None), None)
        return self.decode(later.flatten(0, 1), None).unflatten(0, later.shape[:2]).to(states.dtype)

    # The rest serves rollouts and training. A *carry* is a batch of states in whichever layout the
    # stepper keeps between calls. ``subgrids`` lists those that are wanted, or is None for all.

    @classmethod
    def network_channels(
        cls, problem: Any, factors: Sequence[int], frames: int, **settings: Any
    ) -> tuple[int, int]:
        """The network's inputs and outputs, when each call predicts this many frames."""
        raise NotImplementedError

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self.settings, *self.run_settings)}

    def in_own_dtype(self, states: Tensor) -> Tensor:
        """In this stepper's dtype; an error if they are on another device."""
        if states.device != self.largest_state.device:
            raise ValueError(
                f"the states are on {states.device} but the solver is on "
                f"{self.largest_state.device}; move one with .to()"
            )
        return states.to(self.largest_state.dtype)

    def for_problem(self, problem: Problem) -> "Stepper":
        """The same network and scales on another grid or range of the same equation."""
        return self if problem == self.problem else self._rebuilt(problem, self.options)

    def with_settings(self, **settings: Any) -> "Stepper":
        """The same network and scales, with other settings of a run."""
        for name in settings.keys() - set(self.run_settings):
            raise ValueError(f"{name} does not apply to this solver; leave it out")
        if settings.get("reseed_every") and self.frames_per_call == self.steps:
            raise ValueError(
                "reseed_every does not apply to a solver that predicts every frame in turn, and so "
                "has one time offset; leave it out"
            )
        return self._rebuilt(self.problem, self.options | settings) if settings else self

    def _rebuilt(self, problem: Problem, options: dict[str, Any]) -> "Stepper":
        other = type(self)(self.model, problem, **options).to(self.largest_state.device)
        if self.largest_state.dtype == torch.float64:
            other.double()  # `to` would make complex weights real
        other.load_state_dict(self.state_dict())
        return other

    def encode(self, states: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        """States as a carry."""
        raise NotImplementedError

    def advance(self, run: Executor, carry: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        """One call: the carries of its frames, ``(B, frames_per_call, ...)``."""
        raise NotImplementedError

    def with_flow(self, carry: Tensor, flow: Tensor, steps: int) -> Tensor:
        """The carry so many time steps later, if its predicted channels are these by then."""
        raise NotImplementedError

    def interpolated(self, carries: Sequence[Tensor], steps: int) -> Tensor:
        """From four carries a call apart, the one so many time steps after the second.

        The flow is their cubic in time, point by point. Given channels move as the problem says.
        """
        axis, x = -1 - len(self.problem.shape), steps / self.steps
        before, flow, *after = (c.narrow(axis, 0, self.problem.flow_channels) for c in carries)
        weights = -x * (x - 1) * (x - 2) / 6, -(x + 1) * x * (x - 2) / 2, (x + 1) * x * (x - 1) / 6
        # As changes, so that a fixed point keeps its value to the last bit.
        change = sum(w * (other - flow) for w, other in zip(weights, (before, *after), strict=True))
        return self.with_flow(carries[1], flow + change, steps)

    def decode(self, carry: Tensor, subgrid: int | None) -> Tensor:
        """The states, or the one sub-grid of them that was asked for. May be a view."""
        raise NotImplementedError

    def on_lanes(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """The part of a call in which no lane sees another."""
        raise NotImplementedError

    def predictions(self, run: Executor, lanes: Tensor) -> Iterator[Tensor]:
        """For the loss: from lanes ``(B, S, C, ...)`` to ``(B, frames_per_call, S, C, ...)``.

        There is one for each pass of the network, and the last is the call's result.
        """
        raise NotImplementedError

    def states_of(self, lanes: Tensor) -> Tensor:
        """The states that predicted lanes ``(B, S, C, ...)`` stand for."""
        return self.model.merge(lanes)

    def training_lanes(self, states: Tensor) -> Tensor:
        """States in the lanes that :meth:`predictions` takes with the fewest copies."""
        return self.model.split(states)

    def layout_of(self, lanes: Tensor) -> Stagger | WholeGrid:
        """That of lanes ``(B, S, C, ...)`` which :meth:`predictions` takes, and of its results."""
        return self.model

    def size(self, fields: Tensor) -> Tensor:
        """Per state or carry, its largest value as a share of the largest in training."""
        return (self._extremes(fields) / self.largest_state).abs_().flatten(1).amax(1)

    def _extremes(self, fields: Tensor) -> Tensor:
        grid = tuple(range(-len(self.problem.shape), 0))
        return torch.cat([fields.amin(grid, True), fields.amax(grid, True)], -1)

    def steepness(self, states: Tensor) -> Tensor:
        """Per state, its largest gradient as a share of the largest in training."""
        raise NotImplementedError

    def fit_scales(self, state: Tensor, increment: Tensor) -> None:
        """Take the training data's rms per channel, and that of its change over one call."""

    @torch.no_grad()
    def fit_range(self, states: Tensor, memory: float) -> None:
        """Count these states as usual, beside this share of the range known so far."""


legacy.forward_stepper(Stepper)
