"""Launcher of csrc/cpu/mac.h."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import memory, native
from ..residuals import native_cotangent
from .reference import Scheme


def _launch(
    direction: str, fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, **others: Any
) -> None:
    def with_middle_axis(sizes: Sequence[int]) -> tuple[int, ...]:
        return sizes[0], sizes[1] if len(sizes) == 3 else 1, sizes[-1]

    lanes, weights, _ = fields
    native.call(
        f"mac_{direction}", lanes, lanes=lanes.contiguous(), weights=weights.contiguous(),
        batch=len(lanes), frames=lanes.shape[1], dims=len(factors),
        grid=with_middle_axis(weights.shape[3:]), factors=with_middle_axis(factors),
        dt=float(scheme.dt), density=float(scheme.density), viscosity=float(scheme.viscosity),
        conservative=bool(scheme.conservative), **others,
    )  # fmt: skip


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    lanes, weights, walls = fields
    residual, losses = memory.empty(lanes, weights.shape), lanes.new_empty(*weights.shape[:2], 2)
    results = {"residual": residual, "losses": losses}
    _launch("forward", fields, factors, scheme, wall_velocity=walls.contiguous(), **results)
    return residual, losses


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> list[Tensor]:
    gradient = memory.empty(fields[0], fields[0].shape)
    _launch("backward", fields, factors, scheme, grad_lanes=gradient, **native_cotangent(cotangent))
    return [gradient]
