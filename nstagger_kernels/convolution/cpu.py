"""Launcher of csrc/cpu/convolution.h."""

from collections.abc import Sequence

from torch import Tensor

from .. import memory, native


def _call(kernel: str, x: Tensor, weight: Tensor, **others: Tensor) -> None:
    native.call(
        kernel, x, batch=len(x), dims=x.dim() - 2, grid=native.three_axes(x.shape[2:]),
        inputs=x.shape[1], outputs=len(weight), x=native.cpu_field(x), weight=weight.contiguous(),
        **others,
    )  # fmt: skip


def forward(x: Tensor, weight: Tensor) -> Tensor:
    y = memory.empty_channels_last(x, len(weight))
    _call("convolution_forward", x, weight, y=y)
    return y


def backward(
    grad: Tensor, x: Tensor, weight: Tensor, needs: Sequence[bool]
) -> tuple[Tensor, Tensor]:
    grad_x = memory.empty_channels_last(x, x.shape[1]) if needs[0] else x.new_empty(0)
    grad_weight = x.new_empty(weight.shape if needs[1] else (0,))
    grad = native.cpu_field(grad)
    _call("convolution_backward", x, weight, grad=grad, grad_x=grad_x, grad_weight=grad_weight)
    return grad_x, grad_weight
