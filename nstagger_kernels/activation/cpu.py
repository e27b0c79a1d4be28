"""Launcher of csrc/cpu/gelu.h."""

from torch import Tensor

from .. import memory, native


def _gelu(x: Tensor, grad: Tensor | None) -> Tensor:
    result = memory.empty(x, x.shape)
    native.call("gelu", x, size=x.numel(), x=x.contiguous(), grad=native.dense(grad), result=result)
    return result


def forward(x: Tensor) -> Tensor:
    return _gelu(x, None)


def backward(grad: Tensor, x: Tensor) -> Tensor:
    return _gelu(x, grad)
