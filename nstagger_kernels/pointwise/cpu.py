"""Launcher of csrc/cpu/pointwise.h."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import memory, native
from .reference import BUILT_IN

_LAYERS = "w1", "b1", "w2", "b2"


def weights(
    layers: Sequence[Any], gate: Tensor | None, activate: bool, kind: str = "gelu"
) -> native.Struct:
    w1, b1, w2, b2 = layers
    return {
        "inputs": w1.shape[1],
        "hidden": w1.shape[0],
        "outputs": w2.shape[0],
        "activate": activate,
        "kind": BUILT_IN.index(kind),
        "w1": w1.contiguous(),
        "b1": b1.contiguous(),
        "w2": w2.contiguous(),
        "b2": b2.contiguous(),
        "gate": native.dense(gate),
    }


def empty_gradients(mlp: native.Struct) -> native.Struct:
    """Of the layers, and last of the gate, which is empty if there is none."""
    like, gate = mlp["w1"], mlp["gate"]
    found = {name: like.new_empty(mlp[name].shape) for name in _LAYERS}
    return found | {"gate": like.new_empty(0 if gate is None else len(gate))}


def _given(operands: Sequence[Any], activate: bool, kind: str) -> native.Struct:
    x, *layers, residual, gate = operands
    return {
        "mlp": weights(layers, gate, activate, kind),
        "points": x.numel() // x.shape[1],
        "x": native.cpu_field(x),
        "residual": None if residual is None else native.cpu_field(residual),
    }


def forward(operands: Sequence[Any], activate: bool, kind: str = "gelu") -> Tensor:
    y = memory.empty_channels_last(operands[0], operands[3].shape[0])
    native.call("mlp_forward", y, y=y, **_given(operands, activate, kind))
    return y


def backward(
    grad: Tensor, operands: Sequence[Any], activate: bool, needs_x: bool, kind: str = "gelu"
) -> tuple[Tensor, ...]:
    x, gate, given = operands[0], operands[6], _given(operands, activate, kind)
    grad_x = memory.empty_channels_last(x, x.shape[1]) if needs_x else x.new_empty(0)
    grad_residual = x.new_empty(0) if gate is None else memory.empty_channels_last(x, len(gate))
    found = empty_gradients(given["mlp"])
    fields = {"grad": native.cpu_field(grad), "grad_x": grad_x, "grad_residual": grad_residual}
    native.call("mlp_backward", x, gradients=found, **fields, **given)
    return grad_x, *(found[name] for name in _LAYERS), grad_residual, found["gate"]
