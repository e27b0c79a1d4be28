"""Time steps that keep a state in lanes, each of which is given only its own points."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from nstagger_kernels.inputs import lane_derivatives
from nstagger_kernels.shapes import mode_capacity

from .. import schema
from ..nn.modes import irfftn
from ..nn.stagger import Stagger, select_lanes
from ..problems import Problem
from .stepper import Executor, Stepper, stacked

_ROUNDING = 1e-6


def _features(problem: Problem) -> Tensor:
    with torch.device("cpu"):  # where a problem keeps its fields, whatever the default device
        features = problem.adapter.features()
    return features.to(torch.empty(0).device)


class LocalStepper(Stepper):
    """``u + increment_scale * model(u / state_scale, features)``. Its carries are lanes.

    Args:
        learned_channels: Further input channels that are trained point by point.
        derivative_channels: Also give the model :func:`lane_derivatives`.
        extra_inputs: Names of the problem's ``fine_inputs``. For these the lanes meet before each
            call; without them, each lane runs alone.
        learned_filter: First scale each Fourier mode of the state by a trained factor: on each
            lane, or on the fine grid where the lanes meet. A network of few modes could not
            otherwise remove the fine detail that a rough state starts with.
        centred: The model sees each channel less its mean in training, over its spread.
        conserved: Channels whose sum over each lane a call keeps.
    """

    settings: ClassVar[tuple[str, ...]] = (
        "learned_channels",
        "derivative_channels",
        "joint_frames",
        "extra_inputs",
        "learned_filter",
        "centred",
        "conserved",
    )
    run_settings: ClassVar[tuple[str, ...]] = ("reseed_every",)
    lanes_are_independent = True
    features: Tensor
    free: Tensor | None
    mean_state: Tensor | None
    conserves: Tensor | None
    given_scale: Tensor | None
    state_scale: Tensor
    steepest_state: Tensor

    def __init__(
        self,
        model: Stagger,
        problem: Problem,
        learned_channels: int = 0,
        derivative_channels: bool = False,
        joint_frames: bool = False,
        extra_inputs: Sequence[str] = (),
        learned_filter: bool = False,
        centred: bool = False,
        conserved: Sequence[int] = (),
        reseed_every: int = 0,
    ) -> None:
        super().__init__(model, problem, joint_frames, reseed_every)
        self.extra_inputs = tuple(extra_inputs)
        self.lanes_are_independent = not (extra_inputs or self._given_may_travel)
        self.learned_channels, self.derivative_channels = learned_channels, derivative_channels
        lanes, free = model.split(_features(problem)[None].float()), problem.space.free_points()
        self.register_buffer("features", lanes, persistent=False)
        mask = None if free is None else model.split(free.float().reshape(1, -1, *problem.shape))
        self._keep("free", mask, persistent=False)
        learned = lanes.new_zeros(*lanes.shape[:2], learned_channels, *lanes.shape[3:])
        self.learned = nn.Parameter(learned) if learned_channels else None
        self.learned_filter = learned_filter
        grid = problem.shape if extra_inputs else lanes.shape[3:]
        modes = problem.channels * math.prod(mode_capacity(grid))
        self.gains = nn.Parameter(lanes.new_ones(modes)) if learned_filter else None
        for name in ("state_scale", "increment_scale", "largest_state"):
            self.register_buffer(name, lanes.new_ones(problem.channels, *[1] * len(problem.shape)))
        self.register_buffer("steepest_state", lanes.new_ones(()))
        self.centred, self.conserved = centred, tuple(conserved)
        self._keep("mean_state", torch.zeros_like(self.state_scale) if centred else None)
        count = problem.adapter.given_input_count * ("given" in extra_inputs)
        sizes = lanes.new_ones(count, *[1] * len(problem.shape))
        self._keep("given_scale", sizes if count else None)
        flags = torch.zeros_like(self.state_scale[: problem.flow_channels])
        flags[list(conserved)] = 1
        self._keep("conserves", flags if conserved else None, persistent=False)
        if problem.keeps_time:
            self.largest_state[-1] = math.inf  # a late frame has not diverged

    def _keep(self, name: str, value: Tensor | None, persistent: bool = True) -> None:
        if value is None:  # torch.export miscounts a buffer that is None
            setattr(self, name, None)
        else:
            self.register_buffer(name, value, persistent)

    @property
    def _given_may_travel(self) -> bool:
        """A problem's own ``given_after`` may read other points, so it needs the fine grid."""
        return type(self.problem).given_after is not Problem.given_after

    @classmethod
    def network_channels(
        cls, problem: Any, factors: Sequence[int], frames: int, **settings: Any
    ) -> tuple[int, int]:
        if settings["learned_filter"] and not problem.space.is_periodic:
            raise ValueError("model.learned_filter needs a periodic problem; leave it out")
        if not set(settings["conserved"]) <= set(range(problem.flow_channels)):
            raise ValueError(
                f"model.conserved lists predicted channels, from 0 to {problem.flow_channels - 1}; "
                f"got {list(settings['conserved'])}"
            )
        per_channel = len(problem.shape) + 2 if settings["derivative_channels"] else 1
        fixed = len(_features(problem)) + settings["learned_channels"]
        for name in set(settings["extra_inputs"]):
            if name not in problem.adapter.extra_inputs:
                raise schema.unknown("extra input", name, problem.adapter.extra_inputs)
            fixed += problem.adapter.extra_inputs[name]
        return problem.channels * per_channel + fixed, frames * problem.flow_channels

    def encode(self, states: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        lanes = self.model.split(states)
        return lanes if subgrids is None else select_lanes(lanes, subgrids)

    def advance(self, run: Executor, carry: Tensor, subgrids: Sequence[int] | None) -> Tensor:
        count, inputs = self.problem.flow_channels, carry
        shape = *carry.shape[:2], self.frames_per_call, count, *carry.shape[3:]
        if self.extra_inputs:
            inputs = self.model.split(self._with_extra_inputs(self.model.merge(carry)))
        flows = run(inputs, subgrids).view(shape).transpose(1, 2)
        if count == self.problem.channels:
            return flows
        steps = range(1, self.steps + 1)[-self.frames_per_call :]
        given = [self._given_after(carry[:, :, count:], step) for step in steps]
        return torch.cat([flows, stacked(given, 1)], 3)

    def _with_extra_inputs(self, states: Tensor) -> Tensor:
        adapter, parts, names = self.problem.adapter, [self._filtered(states)], self.extra_inputs
        if self.given_scale is not None:
            parts.append(adapter.given_inputs(states) / self.given_scale)
            names = tuple(name for name in names if name != "given")
        if names:
            parts.append(adapter.fine_inputs(self._scaled(parts[0]), names))
        return torch.cat(parts, 1)

    def with_flow(self, carry: Tensor, flow: Tensor, steps: int) -> Tensor:
        given = carry[:, :, self.problem.flow_channels :]
        return torch.cat([flow, self._given_after(given, steps)], 2) if given.numel() else flow

    def _given_after(self, lanes: Tensor, steps: int) -> Tensor:
        if self._given_may_travel:
            return self.model.split(self.problem.given_after(self.model.merge(lanes), steps))
        return self.problem.given_after(lanes.flatten(0, 1), steps).view(lanes.shape)

    def decode(self, carry: Tensor, subgrid: int | None) -> Tensor:
        if subgrid is None:
            return self.model.merge(carry)
        return carry[:, 0 if self.lanes_are_independent else subgrid]

    def predictions(self, run: Executor, lanes: Tensor) -> Iterator[Tensor]:
        yield self.advance(run, lanes, None)

    def on_lanes(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        """To ``(B, S, frames, predicted channels, *coarse)``."""

        def own(field: Tensor) -> Tensor:
            return field if subgrids is None else select_lanes(field, subgrids)

        fixed = [own(field) for field in (self.features, self.learned) if field is not None]
        fixed = [field.expand(lanes.shape[0], *field.shape[1:]) for field in fixed]
        if self.extra_inputs:
            lanes, extra = lanes.tensor_split([self.problem.channels], 2)
            fixed.append(extra)
        else:
            lanes = self._filtered(lanes)
        inputs = [self._scaled(lanes), *fixed]
        if self.derivative_channels:
            inputs.append(lane_derivatives(inputs[0]))
        increment = self.model.forward_lanes(torch.cat(inputs, 2), subgrids)
        count, frames, scale = (
            self.problem.flow_channels,
            self.frames_per_call,
            self.increment_scale,
        )
        increment = increment.unflatten(2, (-1, count))
        if count < lanes.shape[2]:
            lanes, scale = lanes[:, :, :count], scale[:count]
        if self.conserves is not None:
            drift = increment.mean(tuple(range(4, increment.dim())), keepdim=True)
            increment = increment - self.conserves * drift
        if self.free is not None:
            increment = increment * own(self.free)[:, :, None]
        if frames > 1:  # each output is one step's change, so a constant one is a steady drift
            increment = increment.cumsum(2) / frames
        kept = self.model.resolved(lanes, subgrids)[:, :, None]
        return torch.addcmul(kept, increment, scale)

    def size(self, fields: Tensor) -> Tensor:
        # Centring the extremes alone saves a copy of the fields.
        return super().size(self._centred(self._extremes(fields)) if self.centred else fields)

    def steepness(self, states: Tensor) -> Tensor:
        return self._largest_step(states) / self.steepest_state

    def fit_scales(self, state: Tensor, increment: Tensor) -> None:
        self.state_scale.copy_(state.view(self.state_scale.shape))
        self.increment_scale.copy_(increment.view(self.state_scale.shape))

    def fit_inputs(self, states: Tensor) -> None:
        """After :meth:`fit_scales`: centre on these states, and scale what follows from them."""
        if self.mean_state is not None:
            spread, mean = torch.std_mean(
                states.double(), (0, *range(2, states.dim())), keepdim=True
            )
            self.mean_state.copy_(mean[0])
            varies = spread[0] > _ROUNDING * self.state_scale
            self.state_scale.copy_(spread[0].where(varies, self.state_scale))
        if self.given_scale is not None:
            fields = self.problem.adapter.given_inputs(states)
            sizes = fields.square().mean((0, *range(2, states.dim())), keepdim=True).sqrt()[0]
            self.given_scale.copy_(sizes.where(sizes > 0, 1))

    @torch.no_grad()
    def fit_range(self, states: Tensor, memory: float) -> None:
        sizes = self._centred(states).transpose(0, 1).flatten(1).abs()
        largest = sizes.amax(1).view(self.largest_state.shape)
        if self.centred:  # a channel that never varied has nothing but rounding to go by
            largest = torch.maximum(largest, self.state_scale)
        if self.problem.keeps_time:
            largest[-1] = math.inf
        for known, found in (
            (self.largest_state, largest),
            (self.steepest_state, self._largest_step(states).max()),
        ):
            both = torch.maximum(memory * known, found)
            known.copy_(torch.where(both > 0, both, known))

    def _centred(self, fields: Tensor) -> Tensor:
        return fields if self.mean_state is None else fields - self.mean_state

    def _scaled(self, fields: Tensor) -> Tensor:
        return self._centred(fields) / self.state_scale

    def _filtered(self, fields: Tensor) -> Tensor:
        if self.gains is None:
            return fields
        dims = len(self.problem.shape)
        modes = torch.fft.rfftn(fields, dim=tuple(range(-dims, 0)))
        return irfftn(modes * self.gains.view(modes.shape[-dims - 1 :]), fields.shape[-dims:])

    def _largest_step(self, states: Tensor) -> Tensor:
        """Per state: between neighbouring points, in scaled units."""
        grid = tuple(range(2, states.dim()))
        steps = [states.diff(dim=axis).abs_().amax(grid) for axis in grid]
        return (torch.stack(steps) / self.state_scale.flatten()).amax((0, 2))
