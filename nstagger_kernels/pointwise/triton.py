"""``pointwise_mlp`` on rows ``(points, channels)``. The hidden layer never leaves a program.

Weight gradients are summed per chunk of rows and then over chunks, without atomics, so they repeat.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .. import memory, native
from ..triton_support import dot, gelu_slope, normal_cdf, product, product_options, tile, totals

_ROWS_PER_CHUNK = 256


@triton.jit
def _hidden(
    x: tl.tensor, w1: tl.tensor, b1: tl.tensor, row: tl.tensor, has_row: tl.tensor, h: tl.tensor,
    SIZES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Before its GELU. ``SIZES`` is ``(in, hidden, out)``."""
    has = h < SIZES[1]
    z = product(
        x + row * SIZES[0], 1, has_row, w1 + h * SIZES[0], 1, has, SIZES[0], STEP, PRECISION
    )
    return z + tl.load(b1 + h, has, 0.0)


@triton.jit
def _output(
    x: tl.tensor, w1: tl.tensor, b1: tl.tensor, w2: tl.tensor, b2: tl.tensor, residual: tl.tensor,
    gate: tl.tensor, row: tl.tensor, has_row: tl.tensor, o: tl.tensor,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Before its GELU. ``TILES`` is a tile's ``(in, hidden, out, rows)``."""
    has = o < SIZES[2]
    z = tl.zeros((row.shape[0], o.shape[1]), x.dtype.element_ty)
    for start in range(0, SIZES[1], TILES[1]):
        h = start + tl.arange(0, TILES[1])
        hidden = _hidden(x, w1, b1, row, has_row, h[None, :], SIZES, STEP, PRECISION)
        weights = tl.load(w2 + o * SIZES[1] + h[:, None], has & (h[:, None] < SIZES[1]), 0.0)
        z += dot(hidden * normal_cdf(hidden), weights, PRECISION)
    z += tl.load(b2 + o, has, 0.0)
    if gate is not None:
        z += tl.load(gate + o, has, 0.0) * tl.load(
            residual + row * SIZES[2] + o, has_row & has, 0.0
        )
    return z


@triton.jit
def mlp_kernel(
    x: tl.tensor, w1: tl.tensor, b1: tl.tensor, w2: tl.tensor, b2: tl.tensor, residual: tl.tensor,
    gate: tl.tensor, y: tl.tensor, rows: tl.tensor, ACTIVATE: tl.constexpr,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    row = (tl.program_id(0).to(tl.int64) * TILES[3] + tl.arange(0, TILES[3]))[:, None]
    o = (tl.program_id(1) * TILES[2] + tl.arange(0, TILES[2]))[None, :]
    z = _output(
        x, w1, b1, w2, b2, residual, gate, row, row < rows, o, SIZES, TILES, STEP, PRECISION
    )
    if ACTIVATE:
        z *= normal_cdf(z)
    tl.store(y + row * SIZES[2] + o, z, (row < rows) & (o < SIZES[2]))


@triton.jit
def _hidden_and_gradient(
    x: tl.tensor, w1: tl.tensor, b1: tl.tensor, w2: tl.tensor, grad_z: tl.tensor, row: tl.tensor,
    has_row: tl.tensor, h: tl.tensor,
    SIZES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The hidden layer after its GELU, and the gradient before it."""
    z = _hidden(x, w1, b1, row, has_row, h, SIZES, STEP, PRECISION)
    cdf = normal_cdf(z)
    grad = product(
        grad_z + row * SIZES[2], 1, has_row, w2 + h, SIZES[1], h < SIZES[1], SIZES[2], STEP,
        PRECISION,
    )  # fmt: skip
    return z * cdf, grad * gelu_slope(z, cdf)


@triton.jit
def mlp_backward_kernel(
    x: tl.tensor, w1: tl.tensor, b1: tl.tensor, w2: tl.tensor, b2: tl.tensor, residual: tl.tensor,
    gate: tl.tensor, grad: tl.tensor, grad_z: tl.tensor, grad_x: tl.tensor,
    grad_residual: tl.tensor, sums: tl.tensor, rows: tl.tensor, ACTIVATE: tl.constexpr,
    CHUNK: tl.constexpr, SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Three passes over one chunk of rows, which stays in cache. Each holds few tiles at any width.

    A row of ``sums`` has the gradients of w1, b1, w2, b2 and the gate, end to end.
    """
    IN: tl.constexpr = SIZES[0]
    HIDDEN: tl.constexpr = SIZES[1]
    OUT: tl.constexpr = SIZES[2]
    INS: tl.constexpr = TILES[0]
    UNITS: tl.constexpr = TILES[1]
    OUTS: tl.constexpr = TILES[2]
    ROWS: tl.constexpr = TILES[3]
    dtype = x.dtype.element_ty
    chunk = tl.program_id(0).to(tl.int64)
    first_rows = (chunk * CHUNK + tl.arange(0, ROWS))[:, None]
    size: tl.constexpr = HIDDEN * (IN + 1 + OUT) + (OUT if gate is None else 2 * OUT)
    for_w1 = sums + chunk * size
    for_b1 = for_w1 + HIDDEN * IN
    for_w2 = for_b1 + HIDDEN
    for_b2 = for_w2 + OUT * HIDDEN

    for o_start in range(0, OUT, OUTS):
        o = (o_start + tl.arange(0, OUTS))[None, :]
        to_b2, to_gate = tl.zeros((1, OUTS), dtype), tl.zeros((1, OUTS), dtype)
        for offset in range(0, CHUNK, ROWS):
            row = first_rows + offset
            at, inside = row * OUT + o, (row < rows) & (o < OUT)
            if ACTIVATE:
                z = _output(
                    x, w1, b1, w2, b2, residual, gate, row, row < rows, o, SIZES, TILES, STEP,
                    PRECISION,
                )  # fmt: skip
                g = gelu_slope(z, normal_cdf(z)) * tl.load(grad + at, inside, 0.0)
                tl.store(grad_z + at, g, inside)
            else:
                g = tl.load(grad + at, inside, 0.0)
            to_b2 += tl.sum(g, 0)[None, :]
            if gate is not None:
                tl.store(grad_residual + at, g * tl.load(gate + o, o < OUT, 0.0), inside)
                to_gate += tl.sum(g * tl.load(residual + at, inside, 0.0), 0)[None, :]
        tl.store(for_b2 + o, to_b2, o < OUT)
        if gate is not None:
            tl.store(for_b2 + OUT + o, to_gate, o < OUT)
    tl.debug_barrier()  # other threads of this program read grad_z next

    if grad_x is not None:
        for offset in range(0, CHUNK, ROWS):
            x_row = first_rows + offset
            for i_start in range(0, IN, INS):
                i = (i_start + tl.arange(0, INS))[None, :]
                to_x = tl.zeros((ROWS, INS), dtype)
                for h_start in range(0, HIDDEN, UNITS):
                    h = h_start + tl.arange(0, UNITS)
                    _, to_hidden = _hidden_and_gradient(
                        x, w1, b1, w2, grad_z, x_row, x_row < rows, h[None, :], SIZES, STEP,
                        PRECISION,
                    )  # fmt: skip
                    weights = tl.load(
                        w1 + h[:, None] * IN + i, (h[:, None] < HIDDEN) & (i < IN), 0.0
                    )
                    to_x += dot(to_hidden, weights, PRECISION)
                tl.store(grad_x + x_row * IN + i, to_x, (x_row < rows) & (i < IN))

    for h_start in range(0, HIDDEN, UNITS):
        units = (h_start + tl.arange(0, UNITS))[None, :]
        for part in range(0, max((IN - 1) // INS, (OUT - 1) // OUTS) + 1):
            ins = (part * INS + tl.arange(0, INS))[:, None]
            outs = (part * OUTS + tl.arange(0, OUTS))[:, None]
            to_w1 = tl.zeros((INS, UNITS), dtype)
            to_w2 = tl.zeros((OUTS, UNITS), dtype)
            to_b1 = tl.zeros((1, UNITS), dtype)
            for offset in range(0, CHUNK, ROWS):
                down = first_rows + offset
                hidden, to_unit = _hidden_and_gradient(
                    x, w1, b1, w2, grad_z, down, down < rows, units, SIZES, STEP, PRECISION
                )
                across = (chunk * CHUNK + offset + tl.arange(0, ROWS))[None, :]
                inputs = tl.load(x + across * IN + ins, (across < rows) & (ins < IN), 0.0)
                to_w1 += dot(inputs, to_unit, PRECISION)
                grads = tl.load(grad_z + across * OUT + outs, (across < rows) & (outs < OUT), 0.0)
                to_w2 += dot(grads, hidden, PRECISION)
                to_b1 += tl.sum(to_unit, 0)[None, :]
            tl.store(for_w1 + units * IN + ins, to_w1, (units < HIDDEN) & (ins < IN))
            tl.store(for_w2 + outs * HIDDEN + units, to_w2, (units < HIDDEN) & (outs < OUT))
            tl.store(for_b1 + units, to_b1, units < HIDDEN)


def _prepare(operands: Sequence[Any], most_rows: int) -> tuple[int, list[Any], dict[str, Any]]:
    x, w1, b1, w2, b2, residual, gate = operands
    rows, sizes = x.numel() // x.shape[1], (x.shape[1], w1.shape[0], w2.shape[0])
    tiles = tile(x, sizes[0]), tile(x, sizes[1], 32), tile(x, sizes[2]), tile(x, rows, most_rows)
    residual = None if residual is None else native.channels_last(residual)
    inputs = [native.channels_last(x), *map(native.dense, (w1, b1, w2, b2)), residual]
    options = {"SIZES": sizes, "TILES": tiles, **product_options(x, tiles[3] * sum(tiles[:3]))}
    return rows, [*inputs, native.dense(gate)], options


def forward(operands: Sequence[Any], activate: bool) -> Tensor:
    x = operands[0]
    with native.on_device(x):
        rows, inputs, options = _prepare(operands, 64)
        y, tiles = memory.empty_channels_last(x, options["SIZES"][2]), options["TILES"]
        programs = triton.cdiv(rows, tiles[3]), triton.cdiv(y.shape[1], tiles[2])
        mlp_kernel[programs](*inputs, y, rows, activate, **options)
    return y


def backward(
    grad: Tensor, operands: Sequence[Any], activate: bool, needs_x: bool
) -> tuple[Tensor, ...]:
    x, gate, nothing = operands[0], operands[6], operands[0].new_empty
    with native.on_device(x):
        rows, inputs, options = _prepare(operands, 32)
        chunk = max(options["TILES"][3], min(_ROWS_PER_CHUNK, triton.next_power_of_2(rows)))
        shapes = [(0,) if t is None else t.shape for t in (*operands[1:5], gate)]
        size = sum(t.numel() for t in (*operands[1:5], gate) if t is not None)
        sums = x.new_empty(triton.cdiv(rows, chunk), size)
        grad_x = memory.empty_channels_last(x, x.shape[1]) if needs_x else None
        grad_residual = None if gate is None else memory.empty_channels_last(x, len(gate))
        grad = native.channels_last(grad)
        grad_z = x.new_empty(grad.shape) if activate else grad
        mlp_backward_kernel[(len(sums),)](
            *inputs, grad, grad_z, grad_x, grad_residual, sums, rows, activate, chunk, **options
        )
        *layers, grad_gate = totals(sums, shapes)
    return (
        nothing(0) if grad_x is None else grad_x,
        *layers,
        nothing(0) if grad_residual is None else grad_residual,
        grad_gate,
    )
