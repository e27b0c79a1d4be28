"""Launcher of csrc/cpu/vorticity.h."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from .reference import Scheme


def _launch(
    direction: str,
    fields: Sequence[Any],
    factors: Sequence[int],
    scheme: Scheme,
    buffers: Sequence[Tensor | None],
) -> None:
    batch, frames, _, x, y = fields[0].shape
    inputs = [native.dense(field) for field in fields]
    kernels = native.typed(native.cpu_extension(), fields[0].dtype)
    getattr(kernels, f"vorticity_{direction}")(
        (batch, frames, x * factors[0], y * factors[1], *factors),
        (*scheme[:3], scheme.lid_speed or 0.0),
        scheme.lid_speed is not None,
        torch.get_num_threads(),
        native.addresses(*inputs),
        native.addresses(*buffers),
    )


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    psi = fields[0]
    batch, frames, _, x, y = psi.shape
    residual = memory.empty(psi, (batch, frames - 1, x * factors[0], y * factors[1]))
    mean_square = psi.new_empty(batch, frames - 1)
    if frames == 2 and all(field is None or field.stride(1) == 0 for field in fields[:2]):
        fields = [*(None if field is None else field[:, :1] for field in fields[:2]), fields[2]]
    _launch("forward", fields, factors, scheme, (residual, mean_square))
    return residual, mean_square


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    """``cotangent`` is the residual, its gradient and the gradient of its mean square."""
    psi, omega, _ = fields
    gradients = (
        memory.empty(psi, psi.shape),
        memory.empty(psi, (0,) if omega is None else psi.shape),
    )
    _launch("backward", fields, factors, scheme, [*map(native.dense, cotangent), *gradients])
    return gradients
