"""Handing channels-last fields, and their gradients, to code that expects contiguous ones."""

from typing import Any

import torch
from torch import Tensor

from . import memory, native, registration, torch_state

__all__ = ["contiguous", "taken_over", "with_contiguous_gradient"]

_WIDE = 4


def _is_last(x: Tensor) -> bool:
    return x.movedim(1, -1).is_contiguous()


def _is_native(x: Tensor) -> bool:
    return (
        x.dim() >= 3
        and not torch.compiler.is_compiling()
        and not torch_state.is_batched(x)  # it cannot be detached
        and registration.runs_directly("layout", x.detach())
    )


def contiguous(x: Tensor) -> Tensor:
    """As the tensor's method, which on a CPU is slow for a wide channels-last field."""
    if x.is_contiguous() or not (_is_native(x) and x.shape[1] >= _WIDE and _is_last(x)):
        return x.contiguous()
    return _ChannelsFirst.apply(x)


def taken_over(x: Tensor) -> Tensor:
    """For the kernels, a field that other code made. Its gradient goes back in its own layout."""
    if x.is_contiguous() and _is_native(x) and not _is_last(x):
        return _ChannelsLast.apply(x)
    return with_contiguous_gradient(x)


class _ChannelsFirst(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        y = memory.empty(x, x.shape)
        native.move_channels("to_channels_first", x, y)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        return grad


class _ChannelsLast(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return native.cpu_field(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        return contiguous(grad)


def with_contiguous_gradient(x: Tensor) -> Tensor:
    """An alias of ``x``. If it could be an instance norm's result, its gradient arrives contiguous.

    On a CPU, torch's backward pass of that norm misreads a channels-last gradient of one sample
    with two or three grid axes, and returns wrong numbers. Our ops make such gradients.
    """
    is_at_risk = x.is_cpu and x.dim() > 3 and x.shape[0] == 1 and x.is_contiguous()
    if is_at_risk and registration.wants_gradient(x):
        return x.flatten().view_as(x)
    return x
