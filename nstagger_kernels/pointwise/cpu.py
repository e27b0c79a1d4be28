"""Launcher of csrc/cpu/pointwise.h."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import memory, native
from .reference import BUILT_IN

NO_MLP: native.Arguments = (0,) * 5, (None,) * 5


def weights(
    layers: Sequence[Any], gate: Tensor | None, activate: bool, kind: str = "gelu"
) -> native.Arguments:
    """As ``Reader::mlp`` takes them."""
    hidden, inputs = layers[0].shape
    sizes = inputs, hidden, layers[2].shape[0], activate, BUILT_IN.index(kind)
    return sizes, [*map(native.dense, (*layers, gate))]


def empty_gradients(layers: Sequence[Any], gate: Tensor | None) -> list[Tensor]:
    """As ``Reader::mlp_gradients`` takes them."""
    shapes = *(t.shape for t in layers), (0,) if gate is None else gate.shape
    return [layers[0].new_empty(shape) for shape in shapes]


def _call(kernel: str, operands: Sequence[Any], activate: bool, kind: str, *others: Tensor) -> None:
    x, *layers, residual, gate = operands
    sizes, tensors = weights(layers, gate, activate, kind)
    fields = native.cpu_field(x), None if residual is None else native.cpu_field(residual)
    native.call(kernel, x, (*sizes, x.numel() // x.shape[1]), (*tensors, *fields, *others))


def forward(operands: Sequence[Any], activate: bool, kind: str = "gelu") -> Tensor:
    y = memory.empty_channels_last(operands[0], operands[3].shape[0])
    _call("mlp_forward", operands, activate, kind, y)
    return y


def backward(
    grad: Tensor, operands: Sequence[Any], activate: bool, needs_x: bool, kind: str = "gelu"
) -> tuple[Tensor, ...]:
    x, *layers, _, gate = operands
    grad_x = memory.empty_channels_last(x, x.shape[1]) if needs_x else x.new_empty(0)
    grad_residual = x.new_empty(0) if gate is None else memory.empty_channels_last(x, len(gate))
    found = empty_gradients(layers, gate)
    fields = native.cpu_field(grad), grad_x, grad_residual
    _call("mlp_backward", operands, activate, kind, *fields, *found)
    return grad_x, *found[:4], grad_residual, found[4]
