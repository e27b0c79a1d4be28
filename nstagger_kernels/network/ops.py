"""``fno_network``. Its reference is the ops that it stands for."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends, registration
from ..gated.ops import gated_block
from ..pointwise.ops import pointwise_mlp
from ..shapes import check_field, mode_capacity
from ..spectral import routes
from ..spectral.ops import fno_block

Block = tuple[Tensor, Tensor, Tensor, int, Sequence[Tensor] | None, bool]


def fno_network(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    *,
    shifts: Sequence[int] | None = None,
) -> Tensor:
    """:func:`pointwise_mlp`, then :func:`fno_block` or :func:`gated_block` each, then another MLP.

    On the CPU, without gradients and with blocks of one shape, it is a single native call.

    Args:
        lifting, head: ``w1``, ``b1``, ``w2`` and ``b2``.
        blocks: Each is ``(weight, skip, bias, activations, mlp, activate_mlp)``. Its ``mlp`` is
            None, or those four and the gate.
    """
    check_field(x)
    shifts = [0] * (x.dim() - 2) if shifts is None else shifts
    if _is_one_call(x, lifting, blocks, head, shifts):
        # Counted as the ops that it stands for.
        for op in ["fno_block"] * len(blocks) + ["pointwise_mlp"] * sum(bool(b[4]) for b in blocks):
            backends.record(op, "cpu")
        backends.record("pointwise_mlp", "cpu")
        kernels = registration.launcher("network", "pointwise_mlp", "cpu", x)
        return kernels.forward(x, lifting, blocks, head, shifts)
    x = pointwise_mlp(x, *lifting)
    for weight, skip, bias, activations, mlp, activate in blocks:
        if not mlp:
            x = fno_block(x, weight, skip, bias, activations=activations, shifts=shifts)
        elif activations in (0, 1):
            halves = bool(activations), activate
            x = gated_block(x, weight, skip, bias, mlp[:4], mlp[4], activate=halves, shifts=shifts)
        else:
            raise ValueError(f"before an MLP, activations must be 0 or 1; got {activations!r}")
    return pointwise_mlp(x, *head)


def _is_one_call(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    shifts: Sequence[int],
) -> bool:
    """Whatever does not fit is left to the single ops, which run it or say what is wrong."""
    dtype, grid = x.dtype, x.shape[2:]
    if not (x.is_cpu and blocks and dtype in (torch.float32, torch.float64)):
        return False
    modes, tensors = blocks[0][0].shape[:-3], [x]
    for tensor, shape in _expected_shapes(x.shape[1], modes, lifting, blocks, head):
        if tensor is None or tensor.shape != shape or tensor.dtype != dtype or not tensor.is_cpu:
            return False
        tensors.append(tensor)
    return (
        not (registration.needs_dispatcher(*tensors) or registration.wants_gradient(*tensors))
        and len(modes) == len(grid) == len(shifts)
        and all(0 < m <= most for m, most in zip(modes, mode_capacity(grid), strict=True))
        and all(block[3] in ((0, 1) if block[4] else (0, 1, 2)) for block in blocks)
        and shifts[-1] == 0
        and backends.choose("spectral", routes.covering(x, modes), x) == "cpu"
    )


def _expected_shapes(
    inputs: int,
    modes: torch.Size,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
) -> Iterator[tuple[Any, tuple[int, ...]]]:
    def layers(mlp: Sequence[Tensor], first: int, last: int) -> Iterator[tuple[Any, Any]]:
        hidden = max(1, mlp[1].numel())
        return zip(mlp, ((hidden, first), (hidden,), (last, hidden), (last,)), strict=True)

    width = max(1, lifting[3].numel())
    yield from layers(lifting, inputs, width)
    yield from layers(head, width, max(1, head[3].numel()))
    for weight, skip, bias, _, mlp, _ in blocks:
        yield from ((weight, (*modes, 2, width, width)), (skip, (width, width)), (bias, (width,)))
        if mlp:
            yield from layers(mlp[:4], width, width)
            yield mlp[4], (width,)
