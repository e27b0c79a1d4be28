"""Launcher of csrc/cpu/vorticity.h."""

from collections.abc import Sequence
from typing import Any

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
    walls = scheme.lid_speed is not None
    native.call(
        f"vorticity_{direction}",
        fields[0],
        (batch, frames, x * factors[0], y * factors[1], *factors, walls),
        [*map(native.dense, fields), *buffers],
        (*scheme[:3], scheme.lid_speed or 0.0),
    )


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    psi = fields[0]
    batch, frames, _, x, y = psi.shape
    residual = memory.empty(psi, (batch, frames - 1, x * factors[0], y * factors[1]))
    mean_square = psi.new_empty(batch, frames - 1)
    _launch("forward", fields, factors, scheme, (residual, mean_square))
    return residual, mean_square


def tendency(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> Tensor:
    """Of the first frame, in one lane."""
    psi, omega = (None if field is None else field[:, :1] for field in fields[:2])
    batch, _, _, x, y = fields[0].shape
    results = memory.empty(fields[0], (batch, x, y)), fields[0].new_empty(batch)
    _launch("still", (psi, omega, fields[2]), factors, scheme, results)
    return results[0].neg_()


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    psi, omega, _ = fields
    gradients = (
        memory.empty(psi, psi.shape),
        memory.empty(psi, (0,) if omega is None else psi.shape),
    )
    _launch("backward", fields, factors, scheme, [*map(native.dense, cotangent), *gradients])
    return gradients
