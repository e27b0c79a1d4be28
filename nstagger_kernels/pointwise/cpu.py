"""Launcher of csrc/cpu/pointwise.h."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native


def _prepare(operands: Sequence[Any]) -> tuple[tuple[int, ...], list[Tensor | None]]:
    x, w1, b1, w2, b2, residual, gate = operands
    sizes = x.numel() // x.shape[1], x.shape[1], w1.shape[0], w2.shape[0]
    return sizes, [
        native.channels_last(x),
        *[native.dense(t) for t in (w1, b1, w2, b2)],
        None if residual is None else native.channels_last(residual),
        native.dense(gate),
    ]


def forward(operands: Sequence[Any], activate: bool) -> Tensor:
    x = operands[0]
    sizes, inputs = _prepare(operands)
    y = memory.empty_channels_last(x, sizes[3])
    native.call("mlp_forward", x, (*sizes, activate), (*inputs, y))
    return y


def backward(
    grad: Tensor, operands: Sequence[Any], activate: bool, needs_x: bool
) -> tuple[Tensor, ...]:
    x, gated = operands[0], operands[5] is not None
    sizes, inputs = _prepare(operands)
    _, width_in, hidden, width_out = sizes
    grad = native.channels_last(grad)
    gradients = [
        memory.empty_channels_last(x, width_in) if needs_x else x.new_empty(0),
        x.new_empty(width_in, hidden),
        x.new_empty(hidden),
        x.new_empty(width_out, hidden),
        x.new_empty(width_out),
        memory.empty_channels_last(x, width_out) if gated else x.new_empty(0),
        x.new_empty(width_out if gated else 0),
    ]
    native.call("mlp_backward", x, (*sizes, activate), (*inputs, grad, *gradients))
    gradients[1] = gradients[1].T.clone(memory_format=torch.contiguous_format)
    return tuple(gradients)
