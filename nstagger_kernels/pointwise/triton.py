"""The launches of ``pointwise_mlp``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..triton_support.launch import Launch, Target, kind_of, tile, tiles_in
from ..triton_support.settings import Settings
from ..triton_support.totals import Totals
from . import triton_kernels as kernels

# The inputs, hidden units and outputs, and whether the input still needs its GELU.
_Sizes = tuple[int, int, int, bool]


def _shared(
    target: Target, kernel: str, rows: int, sizes: _Sizes, activate: bool
) -> tuple[Settings, dict[str, Any]]:
    inputs, hidden, outputs, _ = sizes
    settings = target.settings(kernel, max(inputs, outputs))
    tiles = (
        tile(inputs, settings.columns),
        tile(hidden, settings.hidden),
        tile(outputs, settings.columns),
        tile(rows, settings.rows),
    )
    fixed = {"rows": rows, "ACTIVATE": activate, "SIZES": sizes, "TILES": tiles}
    arithmetic = {"STEP": settings.step, "PRECISION": target.on_fields}
    return settings, fixed | arithmetic | target.options(settings)


@constant
def _forward_plan(rows: int, sizes: _Sizes, activate: bool, *kind: Any) -> Launch:
    _, fixed = _shared(Target(*kind), "mlp", rows, sizes, activate)
    grid = tiles_in(rows, fixed["TILES"][3]), tiles_in(sizes[2], fixed["TILES"][2])
    return Launch(kernels.mlp_kernel, grid, **fixed)


@constant
def _backward_plan(
    rows: int, sizes: _Sizes, activate: bool, has_gate: bool, has_skip: bool, *kind: Any
) -> tuple[Launch, Totals]:
    settings, fixed = _shared(target := Target(*kind), "mlp_backward", rows, sizes, activate)
    (inputs, hidden, outputs, _), tiles = sizes, fixed["TILES"]
    shapes = [(hidden, inputs), (hidden,), (outputs, hidden), (outputs,)]
    shapes += [(outputs,)] * has_gate + [(inputs, outputs), (inputs,)] * has_skip
    totals = Totals(target, shapes, rows, tiles[3], settings.programs)
    parts = max(tiles_in(inputs, tiles[0]), tiles_in(outputs, tiles[2]))
    fixed |= {"SUMS": totals.size, "PARTS": parts, "CHUNK": totals.chunk}
    return Launch(kernels.mlp_backward_kernel, (totals.chunks,), **fixed), totals


def _prepared(operands: Sequence[Any], gelu_first: bool) -> tuple[int, _Sizes, tuple[Any, ...]]:
    x, w1, b1, w2, b2, residual, gate = operands
    hidden, inputs = w1.shape
    layers = w1.contiguous(), b1.contiguous(), w2.contiguous(), b2.contiguous()
    residual = None if residual is None else native.channels_last(residual)
    tensors = native.channels_last(x), layers, residual, native.dense(gate)
    return x.numel() // inputs, (inputs, hidden, w2.shape[0], gelu_first), tensors


def forward(operands: Sequence[Any], activate: bool, gelu_first: bool = False) -> Tensor:
    x, (rows, sizes, inputs) = operands[0], _prepared(operands, gelu_first)
    y = memory.empty_channels_last(x, sizes[2])
    with native.on_device(x):
        _forward_plan(rows, sizes, bool(activate), *kind_of(x))(*inputs, y)
    return y


def backward(
    grad: Tensor,
    operands: Sequence[Any],
    activate: bool,
    needs_x: bool,
    gelu_first: bool = False,
    skip: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """With ``skip``, as in a gated block, its gradient and its bias's follow the others."""
    x, (rows, sizes, inputs) = operands[0], _prepared(operands, gelu_first)
    has_gate, grad = operands[6] is not None, native.channels_last(grad)
    grad_x = so_far = memory.empty_channels_last(x, sizes[0]) if needs_x else None
    # First for the gradient before GELU, then for the residual's.
    spare = memory.empty_channels_last(x, sizes[2]) if activate or has_gate else None
    with native.on_device(x):
        variant = bool(activate), has_gate, skip is not None
        launch, totals = _backward_plan(rows, sizes, *variant, *kind_of(x))
        if needs_x and x.itemsize == 2 and sizes[1] > launch.fixed["TILES"][1]:
            so_far = x.new_empty(x.numel(), dtype=torch.float32)
        sums, grad_z = totals.empty(), spare if activate else grad
        launch(*inputs, native.dense(skip), grad, grad_z, grad_x, so_far, spare, sums)
        summed = totals(sums)
    gated = (spare, *summed[4:]) if has_gate else (x.new_empty(0), x.new_empty(0))
    return x.new_empty(0) if grad_x is None else grad_x, *summed[:4], *gated  # type: ignore[return-value]
