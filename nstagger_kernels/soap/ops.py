"""``usual_step``. Its reference is ``nstagger.training.soap``, which takes all other steps."""

from collections.abc import Sequence
from typing import TypeGuard

import torch
from torch import Tensor

from .. import backends, registration
from . import cpu


def usual_step(
    weights: Sequence[Tensor],
    grads: Sequence[Tensor],
    state: dict[str, Tensor],
    stride: Tensor,
    decays: tuple[float, float],
) -> bool:
    """Update one stack of weights and its state in place, with the bases that it has.

    Returns:
        Whether the C++ kernel did so. If not, nothing has changed.
    """
    first = weights[0]
    if not registration.runs_directly("soap", first, *weights, *grads):
        return False
    expected = [(state.get(name), shape) for name, shape in _state_shapes(weights, "rows" in state)]
    expected += [(weight, first.shape if "rows" in state else weight.shape) for weight in weights]
    for tensor, shape in expected:
        if not (_is_like(tensor, first, shape) and tensor.is_contiguous()):
            return False
    if not all(
        _is_like(grad, first, weight.shape) for grad, weight in zip(grads, weights, strict=True)
    ):
        return False
    backends.record("soap_step", "cpu")
    cpu.step(weights, grads, state, (stride.item(), *decays))
    torch.autograd.graph.increment_version(weights)
    return True


def _is_like(tensor: Tensor | None, first: Tensor, shape: Sequence[int]) -> TypeGuard[Tensor]:
    return (
        tensor is not None
        and tensor.shape == shape
        and tensor.dtype == first.dtype
        and tensor.is_cpu
    )


def _state_shapes(weights: Sequence[Tensor], is_rotated: bool) -> list[tuple[str, tuple[int, ...]]]:
    if not is_rotated:
        return [(name, (sum(weight.numel() for weight in weights),)) for name in ("mean", "square")]
    count, (rows, columns) = len(weights), weights[0].shape[-2:]
    moments = count, rows, weights[0].shape[:-2].numel(), columns
    sides = {"rows": rows, "columns": columns, "rows_basis": rows, "columns_basis": columns}
    return [
        ("mean", moments),
        ("square", moments),
        *((name, (count, n, n)) for name, n in sides.items()),
    ]
