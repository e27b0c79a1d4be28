"""Launcher of the linear layer in csrc/cpu/pointwise.h."""

from torch import Tensor

from .. import memory, native


def _sizes(x: Tensor, weight: Tensor) -> tuple[int, ...]:
    return x.numel() // x.shape[1], *weight.shape[::-1]


def forward(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    y = memory.empty_channels_last(x, len(weight))
    tensors = weight.contiguous(), native.dense(bias), native.cpu_field(x), y
    native.call("linear_forward", x, _sizes(x, weight), tensors)
    return y


def backward(grad: Tensor, x: Tensor, weight: Tensor, needs_x: bool) -> tuple[Tensor, ...]:
    grad_x = memory.empty_channels_last(x, x.shape[1]) if needs_x else x.new_empty(0)
    found = grad_x, x.new_empty(weight.shape), x.new_empty(len(weight))
    tensors = weight.contiguous(), native.cpu_field(x), native.cpu_field(grad), *found
    native.call("linear_backward", x, _sizes(x, weight), tensors)
    return found
