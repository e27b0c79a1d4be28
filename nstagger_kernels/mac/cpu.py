"""Launcher of csrc/cpu/mac.h."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from .reference import Scheme


def _launch(direction: str, factors: Sequence[int], scheme: Scheme, tensors: Sequence[Any]) -> None:
    """``tensors`` are dense, and begin with the lanes and the weights."""
    lanes, weights = tensors[:2]

    def with_middle_axis(sizes: Sequence[int]) -> tuple[int, ...]:
        return sizes[0], sizes[1] if len(sizes) == 3 else 1, sizes[-1]

    kernels = native.typed(native.cpu_extension(), lanes.dtype)
    getattr(kernels, f"mac_{direction}")(
        (*lanes.shape[:2], len(factors)),
        with_middle_axis(weights.shape[3:]),
        with_middle_axis(factors),
        scheme,
        torch.get_num_threads(),
        native.addresses(*tensors),
    )


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    lanes, weights, _ = fields
    results = memory.empty(lanes, weights.shape), lanes.new_empty(*weights.shape[:2], 2)
    _launch("forward", factors, scheme, [*map(native.dense, fields), *results])
    return results


def backward(
    lanes: Tensor, weights: Tensor, factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> Tensor:
    """``cotangent`` is the residual, its gradient and the gradient of its losses."""
    gradient = memory.empty(lanes, lanes.shape)
    inputs = map(native.dense, (lanes, weights, *cotangent))
    _launch("backward", factors, scheme, [*inputs, gradient])
    return gradient
