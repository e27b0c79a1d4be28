"""Launcher of csrc/cpu/mac.h."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import memory, native
from .reference import Scheme


def _launch(direction: str, factors: Sequence[int], scheme: Scheme, tensors: Sequence[Any]) -> None:
    """``tensors`` are dense, and begin with the lanes and the weights."""
    lanes, weights = tensors[:2]

    def with_middle_axis(sizes: Sequence[int]) -> tuple[int, ...]:
        return sizes[0], sizes[1] if len(sizes) == 3 else 1, sizes[-1]

    grid, padded = with_middle_axis(weights.shape[3:]), with_middle_axis(factors)
    sizes = *lanes.shape[:2], len(factors), *grid, *padded
    native.call(f"mac_{direction}", lanes, sizes, tensors, scheme)


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    lanes, weights, _ = fields
    results = memory.empty(lanes, weights.shape), lanes.new_empty(*weights.shape[:2], 2)
    _launch("forward", factors, scheme, [*map(native.dense, fields), *results])
    return results


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> list[Tensor]:
    lanes, weights, _ = fields
    gradient = memory.empty(lanes, lanes.shape)
    inputs = map(native.dense, (lanes, weights, *cotangent))
    _launch("backward", factors, scheme, [*inputs, gradient])
    return [gradient]
