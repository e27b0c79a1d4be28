"""Launcher of csrc/cpu/soap.h."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import native

_ROTATION = "rows", "columns", "rows_basis", "columns_basis"


def step(
    weights: Sequence[Tensor],
    grads: Sequence[Tensor],
    state: dict[str, Tensor],
    numbers: Sequence[float],
) -> None:
    if "rows" in state:
        _, rows, count, columns = state["mean"].shape
        sizes = [count, rows, columns] * len(weights)
        parts = [state[name].unbind() for name in ("mean", "square", *_ROTATION)]
    else:
        lengths = [weight.numel() for weight in weights]
        sizes = [size for length in lengths for size in (length, 1, 1)]
        absent: list[Any] = [[None] * len(weights)] * len(_ROTATION)
        parts = [state["mean"].split(lengths), state["square"].split(lengths), *absent]
    tensors = [
        t for own in zip(weights, map(native.dense, grads), *parts, strict=True) for t in own
    ]
    native.call("soap_step", weights[0], [len(weights), *sizes], tensors, numbers)
