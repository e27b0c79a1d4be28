"""A staggered network as a time stepper."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .stagger import Stagger, select_lanes


def lane_derivatives(lanes: Tensor) -> Tensor:
    """Each channel's gradient and Laplacian on its own sub-grid, so lanes stay independent.

    From a stream function these are the velocity and the vorticity, which a network of few modes
    could hardly form itself. The field is taken as zero outside; a soft sign tames the walls.
    """
    axes, slopes = range(3, lanes.dim()), []
    padded = nn.functional.pad(lanes, (1, 1) * len(axes))
    curvature = torch.zeros_like(lanes)
    for axis in axes:
        n, inner = lanes.shape[axis], [slice(None) if a == axis else slice(1, -1) for a in axes]
        steps = padded[(..., *inner)].diff(dim=axis)
        slopes.append((steps.narrow(axis, 1, n) + steps.narrow(axis, 0, n)) * (n / 8))
        curvature.add_(steps.diff(dim=axis), alpha=n * n / 50)
    found = torch.cat([*slopes, curvature], 2)
    return found / (1 + found.abs() / 4)


class Stepper(nn.Module):
    """``u + increment_scale * model(u / state_scale, features)``, from lanes to lanes.

    Args:
        channels: Of the state.
        features: Fixed input channels, ``(F, *grid)``.
        free: ``(*grid,)``: zero where a boundary condition fixes the state.
        learned_channels: Further input channels that are trained point by point.
        derivative_channels: Also give the model :func:`lane_derivatives`.
    """

    features: Tensor
    free: Tensor | None
    state_scale: Tensor
    increment_scale: Tensor
    largest_state: Tensor
    steepest_state: Tensor

    def __init__(
        self,
        model: Stagger,
        channels: int,
        features: Tensor,
        free: Tensor | None,
        learned_channels: int = 0,
        derivative_channels: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.derivative_channels = model, derivative_channels
        self.options: dict[str, Any] = {
            "learned_channels": learned_channels,
            "derivative_channels": derivative_channels,
        }
        lanes = model.split(features[None].float())
        self.register_buffer("features", lanes, persistent=False)
        mask = None if free is None else model.split(free[None, None].float())
        self.register_buffer("free", mask, persistent=False)
        learned = torch.zeros(*lanes.shape[:2], learned_channels, *lanes.shape[3:])
        self.learned = nn.Parameter(learned) if learned_channels else None
        per_channel = (channels, *[1] * (features.dim() - 1))
        for name in ("state_scale", "increment_scale", "largest_state"):
            self.register_buffer(name, torch.ones(per_channel))
        self.register_buffer("steepest_state", torch.ones(()))

    def steepness(self, states: Tensor) -> Tensor:
        """The largest step between neighbouring points of ``(B, C, *grid)``, in scaled units."""
        scaled = states / self.state_scale.to(states.device)
        steps = [scaled.diff(dim=axis).abs_().max() for axis in range(2, states.dim())]
        return torch.stack(steps).max()

    def forward(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        def own(field: Tensor) -> Tensor:
            return field if subgrids is None else select_lanes(field, subgrids)

        fixed = [own(field) for field in (self.features, self.learned) if field is not None]
        inputs = [lanes / self.state_scale, *(f.expand(len(lanes), *f.shape[1:]) for f in fixed)]
        if self.derivative_channels:
            inputs.append(lane_derivatives(inputs[0]))
        increment = self.model.forward_lanes(torch.cat(inputs, 2), subgrids)
        if self.free is not None:
            increment = increment * own(self.free)
        return torch.addcmul(self.model.resolved(lanes, subgrids), increment, self.increment_scale)
