"""Launcher of the linear layer in csrc/cpu/pointwise.h."""

from torch import Tensor

from .. import memory, native


def weights(weight: Tensor, bias: Tensor | None = None) -> native.Struct:
    sizes = {"inputs": weight.shape[1], "outputs": weight.shape[0]}
    return sizes | {"weight": weight.contiguous(), "bias": native.dense(bias)}


def _call(kernel: str, x: Tensor, layer: native.Struct, **others: Tensor) -> None:
    points = x.numel() // x.shape[1]
    native.call(kernel, x, layer=layer, points=points, x=native.cpu_field(x), **others)


def forward(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    y = memory.empty_channels_last(x, len(weight))
    _call("linear_forward", x, weights(weight, bias), y=y)
    return y


def backward(grad: Tensor, x: Tensor, weight: Tensor, needs_x: bool) -> tuple[Tensor, ...]:
    found = {
        "grad_x": memory.empty_channels_last(x, x.shape[1]) if needs_x else x.new_empty(0),
        "grad_weight": x.new_empty(weight.shape),
        "grad_bias": x.new_empty(len(weight)),
    }
    _call("linear_backward", x, weights(weight), grad=native.cpu_field(grad), **found)
    return tuple(found.values())
