"""Launcher of csrc/cpu/convolution.h."""

from collections.abc import Sequence

from torch import Tensor

from .. import memory, native


def _call(kernel: str, x: Tensor, weight: Tensor, *others: Tensor) -> None:
    sizes = len(x), x.dim() - 2, *(1, *x.shape[2:])[-3:], x.shape[1], len(weight)
    native.call(kernel, x, sizes, (native.cpu_field(x), weight.contiguous(), *others))


def forward(x: Tensor, weight: Tensor) -> Tensor:
    y = memory.empty_channels_last(x, len(weight))
    _call("convolution_forward", x, weight, y)
    return y


def backward(
    grad: Tensor, x: Tensor, weight: Tensor, needs: Sequence[bool]
) -> tuple[Tensor, Tensor]:
    grad_x = memory.empty_channels_last(x, x.shape[1]) if needs[0] else x.new_empty(0)
    grad_weight = x.new_empty(weight.shape if needs[1] else (0,))
    _call("convolution_backward", x, weight, native.cpu_field(grad), grad_x, grad_weight)
    return grad_x, grad_weight
