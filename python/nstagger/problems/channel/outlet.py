"""The open outlet: the flow in the frame's last columns is the flow that has drifted there.

The potential is carried downstream at the inflow's usual speed (Orlanski, 1976), so the flux stays
exact. Those columns are known before a step, as a prescribed outflow's are.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nstagger_kernels.constants import constant

from .geometry import FRAME, NO_WEIGHT, Scheme


def speed(scenes: Tensor) -> Tensor:
    """Per scene, the inflow's mean speed, weighed by the flux."""
    inlet = scenes[:, 1, 0].flatten(1)
    return inlet.square().sum(1) / inlet.sum(1).clamp(min=1e-30)


def drifted(flow: Tensor, scenes: Tensor, times: Sequence[float]) -> Tensor:
    """The outlet's potential after each time: ``(B, times, parts, columns, ...)``."""
    length, usual = flow.shape[2], speed(scenes.detach())
    columns = torch.arange(length - FRAME[0], length, device=flow.device)
    places = torch.stack([columns - usual[:, None] * time for time in times], 1).clamp(min=0)
    near = (places[..., None] - torch.arange(length, device=flow.device)).abs()
    return torch.einsum("btkx,bcx...->btck...", (1 - near).clamp(min=0).to(flow), flow[:, :-1])


def with_potential(flow: Tensor, outlet: Tensor) -> Tensor:
    """Flows ``(B, times, channels, *grid)`` with this potential in their outlet."""
    flow = flow.expand(*outlet.shape[:2], *flow.shape[2:]).clone()
    flow[:, :, :-1, -FRAME[0] :] = outlet
    return flow


def left_open(weights: Tensor, scheme: Scheme) -> Tensor:
    """Boundary weights ``(B, dims, *grid)`` that prescribe no velocity in an open outlet."""
    if not scheme.open_outlet:
        return weights
    return weights * _grip(weights.shape[2:], weights.dtype, weights.device)


@constant
def _grip(grid: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    grip = torch.ones(grid[0], *[1] * (len(grid) - 1), dtype=dtype, device=device)
    grip[-FRAME[0] :] = NO_WEIGHT
    return grip
