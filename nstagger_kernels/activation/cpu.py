"""Launcher of csrc/cpu/gelu.h."""

from torch import Tensor

from .. import memory, native


def forward(x: Tensor) -> Tensor:
    y = memory.empty(x, x.shape)
    native.call("gelu_forward", x, (x.numel(),), (x.contiguous(), y))
    return y


def backward(grad: Tensor, x: Tensor) -> Tensor:
    result = memory.empty(x, x.shape)
    native.call("gelu_backward", x, (x.numel(),), (x.contiguous(), grad.contiguous(), result))
    return result
