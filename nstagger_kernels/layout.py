"""Handing channels-last fields, and their gradients, to code that expects contiguous ones."""

from typing import Any

import torch
from torch import Tensor

from . import memory, native, registration


def contiguous(x: Tensor) -> Tensor:
    """As the tensor's method, which on a CPU is slow for a wide channels-last field."""
    if x.dim() < 3 or x.is_contiguous() or not x.movedim(1, -1).is_contiguous():
        return x.contiguous()
    if not registration.runs_directly("layout", x.detach()):
        return x.contiguous()
    return _ChannelsFirst.apply(x)


class _ChannelsFirst(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        y = memory.empty(x, x.shape)
        native.call("to_channels_first", x, (*x.shape[:2], x.shape[2:].numel()), (x, y))
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        return grad


def with_contiguous_gradient(x: Tensor) -> Tensor:
    """An alias of ``x``. If it could be an instance norm's result, its gradient arrives contiguous.

    On a CPU, torch's backward pass of that norm misreads a channels-last gradient of one sample
    with two or three grid axes, and returns wrong numbers. Our ops make such gradients.
    """
    is_at_risk = x.is_cpu and x.dim() > 3 and len(x) == 1 and x.is_contiguous()
    if is_at_risk and registration.wants_gradient(x):
        return x.flatten().view_as(x)
    return x
