"""Time steps whose lanes meet on the fine grid before each call."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import schema
from ..nn.positions import positional_encoding
from ..nn.stagger import Stagger
from ..problems import SceneProblem
from .stepper import Executor, Stepper

# Extra inputs that every problem with a scene has.
_GENERAL_INPUTS = ("positional_encoding", "neighbours", "averages")


def _averaged(x: Tensor, factors: Sequence[int]) -> Tensor:
    """Over a centred window as wide as the stride, so that every lane feels every point."""
    scale = 1
    for axis, factor in enumerate(factors, 2):
        if not (reach := factor // 2):
            continue
        windows = _shifted(x, axis, reach)
        # An even window has an odd number of points, so its two ends count half.
        x, weight = windows[0] + windows[-1], 2 - factor % 2
        for window in windows[1:-1]:
            x.add_(window, alpha=weight)
        scale *= weight * factor
    return x if scale == 1 else x.div_(scale)


def _shifted(x: Tensor, axis: int, reach: int) -> list[Tensor]:
    """``x`` rolled by ``reach`` down to ``-reach``, as views of one copy."""
    wrapped = torch.cat([x.narrow(axis, -reach, reach), x, x.narrow(axis, 0, reach)], axis)
    return [wrapped.narrow(axis, first, x.shape[axis]) for first in range(2 * reach + 1)]


def _joined_lanes(parts: Sequence[Tensor], factors: Sequence[int]) -> Tensor:
    """The lanes of these fields' concatenation, in a single copy."""
    dims, (batch, _, *grid) = len(factors), parts[0].shape
    sides = [
        side for n, factor in zip(grid, factors, strict=True) for side in (n // factor, factor)
    ]
    order = 0, *range(3, 2 * dims + 2, 2), 1, *range(2, 2 * dims + 2, 2)
    views = [part.view(batch, part.shape[1], *sides).permute(order) for part in parts]
    return torch.cat(views, dims + 1).flatten(1, dims)


@functools.lru_cache(maxsize=4)
def _encoding(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return positional_encoding(shape[1:], shape[0]).to(device, dtype)


class ExchangeStepper(Stepper):
    """Adds the network's increments to a flow, and moves its scene along. Its carries are states.

    Args:
        extra_inputs: Names of further input channels.
    """

    settings: ClassVar[tuple[str, ...]] = ("extra_inputs", "joint_frames")
    lanes_are_independent = False
    problem: SceneProblem

    def __init__(
        self,
        model: Stagger,
        problem: SceneProblem,
        extra_inputs: Sequence[str] = (),
        joint_frames: bool = False,
    ) -> None:
        super().__init__(model, problem, joint_frames)
        self.extra_inputs = tuple(extra_inputs)
        increments, largest = (
            torch.tensor(x, dtype=torch.float32).view(-1, *[1] * len(problem.shape))
            for x in problem.scales()
        )
        self.register_buffer("increment_scale", increments)
        self.register_buffer("largest_state", largest, persistent=False)

    @classmethod
    def network_channels(
        cls, problem: Any, factors: Sequence[int], frames: int, **settings: Any
    ) -> tuple[int, int]:
        extra, known = settings["extra_inputs"], (*problem.extra_inputs, *_GENERAL_INPUTS)
        for name in set(extra) - set(known):
            raise schema.unknown("extra input", name, known)
        copies = 1 + ("averages" in extra)
        if "neighbours" in extra:
            copies += 2 * sum(factor > 1 for factor in factors)
        return copies * problem.input_count(frames, extra), frames * problem.flow_channels

    def encode(self, states: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        return states

    def advance(self, run: Executor, carry: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        lanes, scenes = self._flow_and_scenes(run, carry)
        flow = self.model.merge(lanes.flatten(0, 1))
        return self.problem.complete(flow, scenes.flatten(0, 1)).unflatten(0, lanes.shape[:2])

    def decode(self, carry: Tensor, subgrid: int | None) -> Tensor:
        return carry if subgrid is None else self.model.split(carry)[:, subgrid]

    def on_lanes(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """From lanes of the network's inputs to lanes of its outputs."""
        return self.model.forward_lanes(lanes, subgrids)

    def predict(self, run: Executor, lanes: Tensor) -> Tensor:
        flow, scenes = self._flow_and_scenes(run, self.model.merge(lanes))
        prescribed = self.model.split(scenes.flatten(0, 1)).unflatten(0, scenes.shape[:2])
        return torch.cat([flow, prescribed], 3)

    def states_of(self, lanes: Tensor) -> Tensor:
        flow, scenes = self.model.merge(lanes).tensor_split([self.problem.flow_channels], 1)
        return self.problem.complete(flow, scenes)

    def steepness(self, states: Tensor) -> Tensor:
        return self.problem.steepness(states)

    def _flow_and_scenes(self, run: Executor, states: Tensor) -> tuple[Tensor, Tensor]:
        """The flow's lanes ``(B, frames, S, channels, *coarse)``, and its scenes."""
        problem, model = self.problem, self.model
        flow, scene = states.tensor_split([problem.flow_channels], 1)
        ahead = []
        for _ in range(self.steps):
            ahead.append(scene := problem.next_scene(scene))
        scenes = torch.stack(ahead[-self.frames_per_call :], 1)
        outputs = run(self._input_lanes(flow, scenes), None)
        increments = outputs.unflatten(2, (scenes.shape[1], -1)).transpose(1, 2)
        scale = model.split(problem.free_entries(scene.detach()) * self.increment_scale)
        carried = problem.carried(flow, scene, range(1, self.steps + 1)[-self.frames_per_call :])
        kept = model.split(carried.flatten(0, 1)).unflatten(0, carried.shape[:2])
        return torch.addcmul(kept, increments, scale[:, None]), scenes

    def _input_lanes(self, flow: Tensor, scenes: Tensor) -> Tensor:
        extra, factors = self.extra_inputs, self.model.spatial_factors
        own = self.problem.network_inputs(flow, scenes, extra)
        parts = [own, _averaged(own, factors)] if "averages" in extra else [own]
        for axis, factor in enumerate(factors if "neighbours" in extra else (), 2):
            parts += _shifted(own, axis, 1)[::2] if factor > 1 else []
        lanes = self.model.split(own) if len(parts) == 1 else _joined_lanes(parts, factors)
        if "positional_encoding" in extra:
            shape = torch.Size((lanes.shape[2], *own.shape[2:]))
            lanes = lanes + self.model.split(_encoding(shape, own.dtype, own.device)[None])
        return lanes
