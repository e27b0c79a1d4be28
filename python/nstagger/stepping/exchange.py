"""Time steps whose lanes meet on the fine grid before each call."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

import nstagger_kernels as nk
from nstagger_kernels.constants import constant
from nstagger_kernels.inputs import surroundings

from .. import schema
from ..limits import require_count, require_positive
from ..nn.positions import positional_encoding
from ..nn.stagger import Stagger
from .stepper import Executor, Stepper, WholeGrid

# Extra inputs that every problem with a scene has.
_GENERAL_INPUTS = ("positional_encoding", "neighbours", "averages")
_MOST_PASSES = 100
OF_PASSES = ("passes", "tolerance", "line_search", "spare_passes")
# A network that has lost a flow must still diverge, and not freeze it unnoticed.
_LEAST_SHARE = 0.25


def _best_share(before: Tensor, after: Tensor) -> Tensor:
    """Per state, the share of a correction that leaves the least residual, were that linear."""
    before, fall = before.flatten(1), (before - after).flatten(1)
    share = (before * fall).sum(1) / fall.square().sum(1).clamp(min=1e-20)
    return share.clamp(_LEAST_SHARE, 1)


@constant
def _encoding(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return positional_encoding(shape[1:], shape[0]).to(device, dtype)


class ExchangeStepper(Stepper):
    """Adds the network's increments to a flow, and moves its scene along. Its carries are states.

    Args:
        extra_inputs: Names of further input channels.
        passes: Above 1, the network sees the residual of its guess and mends it, up to so often.
        tolerance: A state whose review finds no larger error takes no further pass.
        line_search: Outside training, a pass that overshoots is shortened.
        spare_passes: Outside training, so many more may follow. A GPU waits to see if they must.
    """

    settings: ClassVar[tuple[str, ...]] = ("extra_inputs", "joint_frames", "passes", "tolerance")
    run_settings: ClassVar[tuple[str, ...]] = (*OF_PASSES, "reseed_every")
    lanes_are_independent = False
    problem: Any

    def __init__(
        self,
        model: Stagger,
        problem: Any,
        extra_inputs: Sequence[str] = (),
        joint_frames: bool = False,
        passes: int = 1,
        tolerance: float = 0.0,
        line_search: bool = False,
        spare_passes: int = 0,
        reseed_every: int = 0,
    ) -> None:
        super().__init__(model, problem, joint_frames, reseed_every)
        require_count("passes", passes, most=_MOST_PASSES)
        require_count("spare_passes", spare_passes, least=0, most=_MOST_PASSES)
        require_positive("tolerance", tolerance, or_zero=True)
        if passes > 1 and self.frames_per_call < self.steps:
            raise ValueError(
                "model.passes needs the residual of each frame of a call; set model.joint_frames"
            )
        self.extra_inputs, self.passes, self.tolerance = tuple(extra_inputs), passes, tolerance
        self.line_search, self.spare_passes = line_search, spare_passes
        increments, largest = (
            torch.tensor(x, dtype=torch.float32).view(-1, *[1] * len(problem.shape))
            for x in problem.adapter.scales()
        )
        self.register_buffer("increment_scale", increments)
        self.register_buffer("largest_state", largest, persistent=False)

    @classmethod
    def network_channels(
        cls, problem: Any, factors: Sequence[int], frames: int, **settings: Any
    ) -> tuple[int, int]:
        extra, known = settings["extra_inputs"], (*problem.adapter.extra_inputs, *_GENERAL_INPUTS)
        for name in set(extra) - set(known):
            raise schema.unknown("extra input", name, known)
        copies = 1 + ("averages" in extra)
        if "neighbours" in extra:
            copies += 2 * sum(factor > 1 for factor in factors)
        count = (
            problem.adapter.review_count if settings["passes"] > 1 else problem.adapter.input_count
        )
        return copies * count(frames, extra), frames * problem.flow_channels

    def with_settings(self, **settings: Any) -> Stepper:
        if self.passes == 1 and (idle := [name for name in settings if name in OF_PASSES]):
            raise ValueError(
                f"{', '.join(idle)} does not apply to a network that was trained to run once "
                "a call; leave it out"
            )
        require_count("passes", settings.get("passes", 2), least=2)  # with one, it has other inputs
        return super().with_settings(**settings)

    def encode(self, states: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        return states

    def advance(self, run: Executor, carry: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        flow, scenes = self._flow_and_scenes(carry)
        *_, flows = self._guesses(run, flow, scenes, for_loss=False)
        states = self.problem.adapter.as_states(flows.flatten(0, 1), scenes.flatten(0, 1))
        return states.unflatten(0, flows.shape[:2])

    def with_flow(self, carry: Tensor, flow: Tensor, steps: int) -> Tensor:
        scene = self.problem.given_after(carry[:, self.problem.flow_channels :], steps)
        return self.problem.adapter.as_states(flow, scene)

    def decode(self, carry: Tensor, subgrid: int | None) -> Tensor:
        return carry if subgrid is None else self.model.split(carry)[:, subgrid]

    def on_lanes(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """From lanes of the network's inputs to lanes of its outputs."""
        return self.model.forward_lanes(lanes, subgrids)

    def predictions(self, run: Executor, lanes: Tensor) -> Iterator[Tensor]:
        layout = self.layout_of(lanes)
        flow, scenes = self._flow_and_scenes(layout.merge(lanes))
        for flows in self._guesses(run, flow, scenes, for_loss=True):
            states = torch.cat([flows, scenes], 2).flatten(0, 1)
            yield layout.split(states).unflatten(0, flows.shape[:2])

    def states_of(self, lanes: Tensor) -> Tensor:
        states = self.layout_of(lanes).merge(lanes)
        return self.problem.adapter.as_states(*states.tensor_split([self.problem.flow_channels], 1))

    def training_lanes(self, states: Tensor) -> Tensor:
        return states.unsqueeze(1)  # each pass begins and ends on the fine grid

    def layout_of(self, lanes: Tensor) -> Stagger | WholeGrid:
        return self.model if lanes.shape[1] > 1 else WholeGrid((1,) * (lanes.dim() - 3))

    def steepness(self, states: Tensor) -> Tensor:
        return self.problem.adapter.steepness(states)

    def _flow_and_scenes(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The flow, and the scenes ``(B, frames, channels, *grid)`` to predict it in."""
        flow, scene = states.tensor_split([self.problem.flow_channels], 1)
        ahead = [scene := self.problem.given_after(scene, 1) for _ in range(self.steps)]
        return flow, torch.stack(ahead[-self.frames_per_call :], 1)

    def _guesses(
        self, run: Executor, flow: Tensor, scenes: Tensor, for_loss: bool
    ) -> Iterator[Tensor]:
        """The flows of those scenes after each pass. The loss judges each, whole and on its own."""
        adapter, extra, scene = self.problem.adapter, self.extra_inputs, scenes[:, -1]
        scale = (adapter.free_entries(scene.detach()) * self.increment_scale)[:, None]
        guess = adapter.first_guess(flow, scene, range(1, self.steps + 1)[-self.frames_per_call :])
        if self.passes == 1:
            inputs = adapter.network_inputs(flow, scenes, extra)
            yield torch.addcmul(guess, self._increments(run, inputs), scale)
            return
        review, per_state = adapter.reviewer(flow, scenes, extra), (-1, *[1] * flow.dim())
        guess = guess.expand(*scenes.shape[:2], *flow.shape[1:])
        for done in range(self.passes + (0 if for_loss else self.spare_passes)):
            found = review(guess)
            unit = found.unit
            if done:
                is_rough = found.error > self.tolerance
                if self._may_ask(flow, done) and not is_rough.any():
                    return
                unit = unit * is_rough
            size = scale * unit.view(per_state)
            mended = torch.addcmul(guess, self._increments(run, found.inputs()), size)
            if self.line_search and not for_loss:
                share = _best_share(found.residual, review(mended).residual)
                mended = torch.lerp(guess, mended, share.view(per_state))
            yield mended
            guess = mended.detach() if for_loss else mended

    def _may_ask(self, flow: Tensor, passes_done: int) -> bool:
        """Asking a GPU makes the host wait, which only the spare passes are worth."""
        if not nk.is_eager() or (flow.is_cuda and torch.cuda.is_current_stream_capturing()):
            return False
        return flow.is_cpu or passes_done >= self.passes

    def _increments(self, run: Executor, inputs: Tensor) -> Tensor:
        outputs = self.model.merge(run(self._input_lanes(inputs), None))
        return outputs.unflatten(1, (self.frames_per_call, -1))

    def _input_lanes(self, own: Tensor) -> Tensor:
        extra, factors = self.extra_inputs, self.model.spatial_factors
        wanted = "averages" in extra, "neighbours" in extra
        lanes = surroundings(own, factors, *wanted) if any(wanted) else self.model.split(own)
        if "positional_encoding" in extra:
            shape = torch.Size((lanes.shape[2], *own.shape[2:]))
            lanes = lanes + self.model.split(_encoding(shape, own.dtype, own.device)[None])
        return lanes
