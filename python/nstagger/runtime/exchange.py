"""Time steps whose lanes meet on the fine grid before each call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import schema
from ..nn.positions import positional_encoding
from ..nn.stagger import Stagger
from ..problems.scenic import SceneProblem

# Extra inputs that every problem with a scene has.
_GENERAL_INPUTS = ("positional_encoding", "neighbours", "averages")


def input_count(
    problem: SceneProblem, factors: Sequence[int], frames: int, extra: Sequence[str]
) -> int:
    """The network's input channels, when each call predicts this many frames."""
    known = (*problem.extra_inputs, *_GENERAL_INPUTS)
    for name in set(extra) - set(known):
        raise schema.unknown("extra input", name, known)
    copies = 1 + ("averages" in extra)
    if "neighbours" in extra:
        copies += 2 * sum(factor > 1 for factor in factors)
    return copies * problem.input_count(frames, extra)


def _averaged(x: Tensor, factors: Sequence[int]) -> Tensor:
    """Over a centred window as wide as the stride, so that every lane feels every point."""
    for axis, factor in enumerate(factors, 2):
        total = x
        for step in range(1, factor // 2 + 1):
            both = x.roll(step, axis).add_(x.roll(-step, axis))
            total = total.add(both, alpha=0.5 if 2 * step == factor else 1)
        x = total / factor
    return x


@functools.lru_cache(maxsize=4)
def _encoding(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return positional_encoding(shape[1:], shape[0]).to(device, dtype)


class ExchangeStepper(nn.Module):
    """Adds the network's increments to a flow, and moves its scene along.

    Args:
        extra_inputs: Names of further input channels.
        joint_frames: One call gives all of the next ``s_T`` frames. Otherwise it gives the last of
            them alone, and each time offset is a sequence of its own.
    """

    increment_scale: Tensor
    largest_state: Tensor
    steepest_state = 1.0

    def __init__(
        self,
        model: Stagger,
        problem: SceneProblem,
        extra_inputs: Sequence[str] = (),
        joint_frames: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.problem = model, problem
        self.extra_inputs, self.joint_frames = tuple(extra_inputs), joint_frames
        self.options: dict[str, Any] = {"extra_inputs": extra_inputs, "joint_frames": joint_frames}
        self.frames_per_call = model.temporal_factor if joint_frames else 1
        per_channel = -1, *[1] * len(problem.shape)
        increments, largest = (torch.tensor(x).float().view(per_channel) for x in problem.scales())
        self.register_buffer("increment_scale", increments)
        self.register_buffer("largest_state", largest, persistent=False)

    def on(self, problem: SceneProblem) -> "ExchangeStepper":
        """The same network on another grid."""
        return ExchangeStepper(self.model, problem, **self.options).to(self.largest_state)

    def steepness(self, states: Tensor) -> Tensor:
        return self.problem.steepness(states).max()

    def forward(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """The part of a step that an executor runs: from lanes of inputs to lanes of outputs."""
        return self.model.forward_lanes(lanes, subgrids)

    def predict(self, step: Callable[..., Tensor], states: Tensor) -> tuple[Tensor, Tensor]:
        """The flow's lanes ``(B, K, S, channels, *coarse)`` and its scenes ``(B, K, ...)``.

        ``K`` is :attr:`frames_per_call`.
        """
        problem, model = self.problem, self.model
        flow, scene = states.tensor_split([problem.flow_channels], 1)
        ahead = []
        for _ in range(model.temporal_factor):
            ahead.append(scene := problem.next_scene(scene))
        scenes = torch.stack(ahead[-self.frames_per_call :], 1)
        outputs = step(model.split(self._inputs(flow, scenes)), None)
        increments = outputs.unflatten(2, (scenes.shape[1], -1)).transpose(1, 2)
        scale = model.split(problem.free_entries(scene.detach()) * self.increment_scale)
        return torch.addcmul(model.split(flow)[:, None], increments, scale[:, None]), scenes

    def frames(self, lanes: Tensor, scenes: Tensor) -> Tensor:
        """The states ``(B, K, C, *grid)`` that :meth:`predict` stands for."""
        flow = self.model.merge(lanes.flatten(0, 1))
        return self.problem.complete(flow, scenes.flatten(0, 1)).unflatten(0, lanes.shape[:2])

    def advance(self, step: Callable[..., Tensor], states: Tensor) -> Tensor:
        return self.frames(*self.predict(step, states))

    def _inputs(self, flow: Tensor, scenes: Tensor) -> Tensor:
        extra, factors = self.extra_inputs, self.model.spatial_factors
        own = self.problem.network_inputs(flow, scenes, extra)
        parts = [own, _averaged(own, factors)] if "averages" in extra else [own]
        if "neighbours" in extra:
            split_axes = [axis for axis, factor in enumerate(factors, 2) if factor > 1]
            parts += [own.roll(step, axis) for axis in split_axes for step in (1, -1)]
        inputs = torch.cat(parts, 1) if len(parts) > 1 else own
        if "positional_encoding" in extra:
            inputs = inputs + _encoding(inputs.shape[1:], inputs.dtype, inputs.device)
        return inputs
