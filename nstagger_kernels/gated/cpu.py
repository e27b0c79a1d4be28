"""Launcher of csrc/cpu/block.h with its MLP."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..pointwise import cpu as pointwise
from ..spectral import cpu as spectral


def forward(
    operands: Sequence[Any], inner: bool, outer: bool, shifts: Sequence[int], save: bool
) -> tuple[Tensor, ...]:
    x, weight, skip, bias, *layers, gate = operands
    mlp = pointwise.weights(layers, gate, outer)
    return spectral.forward(x, weight, skip, bias, inner, shifts, save, mlp)


def backward(
    grad: Tensor,
    z: Tensor,
    spectra: Tensor,
    operands: Sequence[Any],
    inner: bool,
    outer: bool,
    shifts: Sequence[int],
) -> list[Tensor]:
    x, weight, skip, _, *layers, gate = operands
    mlp = pointwise.weights(layers, gate, outer)
    found, needs = pointwise.empty_gradients(mlp), (True,) * 4
    first = spectral.backward(grad, x, weight, skip, z, spectra, inner, shifts, needs, mlp, found)
    return [*first, *found.values()]
