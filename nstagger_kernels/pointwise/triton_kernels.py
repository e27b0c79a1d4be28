"""``pointwise_mlp`` on rows ``(points, channels)``. The hidden layer never leaves a program.

``SIZES`` is ``(in, hidden, out, whether x still needs its GELU)``, and ``TILES`` is a tile's
``(in, hidden, out, rows)``. ``layers`` is ``(w1, b1, w2, b2)``. triton.py plans the launches.
"""

import triton
import triton.language as tl

from ..triton_support.tiles import (
    dot,
    gelu,
    gelu_slope,
    load,
    normal_cdf,
    product,
    store,
    widened,
    zeros,
)


@triton.jit
def _hidden(
    x: tl.tensor, layers: tl.tuple, row: tl.tensor, has_row: tl.tensor, h: tl.tensor,
    SIZES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Before its GELU."""
    has = h < SIZES[1]
    z = product(
        x + row * SIZES[0], 1, has_row, layers[0] + h * SIZES[0], 1, has, SIZES[0], STEP, PRECISION,
        SIZES[3],
    )  # fmt: skip
    return z + tl.load(layers[1] + h, has, 0.0)


@triton.jit
def _output(
    x: tl.tensor, layers: tl.tuple, residual: tl.tensor, gate: tl.tensor, row: tl.tensor,
    has_row: tl.tensor, o: tl.tensor,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Before its GELU."""
    has = o < SIZES[2]
    z = zeros(x, row.shape[0], o.shape[1])
    for start in range(0, SIZES[1], TILES[1]):
        h = start + tl.arange(0, TILES[1])
        hidden = _hidden(x, layers, row, has_row, h[None, :], SIZES, STEP, PRECISION)
        w2 = tl.load(layers[2] + o * SIZES[1] + h[:, None], has & (h[:, None] < SIZES[1]), 0.0)
        z += dot(gelu(hidden), w2, PRECISION)
    z += tl.load(layers[3] + o, has, 0.0)
    if gate is not None:
        passed = load(residual + row * SIZES[2] + o, has_row & has)
        z += tl.load(gate + o, has, 0.0) * passed
    return z


@triton.jit
def mlp_kernel(
    x: tl.tensor, layers: tl.tuple, residual: tl.tensor, gate: tl.tensor, y: tl.tensor,
    rows: tl.tensor, ACTIVATE: tl.constexpr,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    row = (tl.program_id(0).to(tl.int64) * TILES[3] + tl.arange(0, TILES[3]))[:, None]
    o = (tl.program_id(1) * TILES[2] + tl.arange(0, TILES[2]))[None, :]
    z = _output(x, layers, residual, gate, row, row < rows, o, SIZES, TILES, STEP, PRECISION)
    if ACTIVATE:
        z = gelu(z)
    store(y + row * SIZES[2] + o, z, (row < rows) & (o < SIZES[2]))


@triton.jit
def _through_output(
    x: tl.tensor, layers: tl.tuple, residual: tl.tensor, gate: tl.tensor, grad: tl.tensor,
    grad_z: tl.tensor, for_b2: tl.tensor, rows: tl.tensor,
    ACTIVATE: tl.constexpr, CHUNK: tl.constexpr,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient before the last GELU, and those of b2 and the gate."""
    OUT: tl.constexpr = SIZES[2]
    for start in range(0, OUT, TILES[2]):
        o = (start + tl.arange(0, TILES[2]))[None, :]
        to_b2 = zeros(x, 1, o.shape[1])
        to_gate = tl.zeros_like(to_b2)
        for offset in range(0, CHUNK, TILES[3]):
            row = (offset + tl.arange(0, TILES[3]))[:, None]
            at, inside = row * OUT + o, (row < rows) & (o < OUT)
            if ACTIVATE:
                z = _output(
                    x, layers, residual, gate, row, row < rows, o, SIZES, TILES, STEP, PRECISION
                )
                g = gelu_slope(z, normal_cdf(z)) * load(grad + at, inside)
                store(grad_z + at, g, inside)
            else:
                g = load(grad + at, inside)
            to_b2 += tl.sum(g, 0)[None, :]
            if gate is not None:
                to_gate += tl.sum(g * load(residual + at, inside), 0)[None, :]
        tl.store(for_b2 + o, to_b2, o < OUT)
        if gate is not None:
            tl.store(for_b2 + OUT + o, to_gate, o < OUT)


@triton.jit
def _through_hidden(
    x: tl.tensor, layers: tl.tuple, grad_z: tl.tensor, grad_x: tl.tensor, so_far: tl.tensor,
    for_w1: tl.tensor, rows: tl.tensor, start: tl.tensor, part: tl.tensor, CHUNK: tl.constexpr,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """One tile of hidden units' share of the gradients, for one tile of inputs and of outputs.

    ``so_far`` sums the shares of ``grad_x``. It is the same tensor, unless that has half precision.
    """
    IN: tl.constexpr = SIZES[0]
    HIDDEN: tl.constexpr = SIZES[1]
    OUT: tl.constexpr = SIZES[2]
    units, ins = start + tl.arange(0, TILES[1]), part * TILES[0] + tl.arange(0, TILES[0])
    h, i, o = units[None, :], ins[:, None], (part * TILES[2] + tl.arange(0, TILES[2]))[:, None]
    to_w1 = zeros(x, i.shape[0], h.shape[1])
    to_w2 = zeros(x, o.shape[0], h.shape[1])
    to_b1 = zeros(x, 1, h.shape[1])
    for offset in range(0, CHUNK, TILES[3]):
        these = offset + tl.arange(0, TILES[3])
        row, across = these[:, None], these[None, :]
        z = _hidden(x, layers, row, row < rows, h, SIZES, STEP, PRECISION)
        cdf = normal_cdf(z)
        to_z = gelu_slope(z, cdf) * product(
            grad_z + row * OUT, 1, row < rows, layers[2] + h, HIDDEN, h < HIDDEN, OUT, STEP,
            PRECISION,
        )  # fmt: skip
        grads = tl.load(grad_z + across * OUT + o, (across < rows) & (o < OUT), 0.0)
        to_w2 += dot(grads, z * cdf, PRECISION)
        inputs = tl.load(x + across * IN + i, (across < rows) & (i < IN), 0.0)
        if SIZES[3]:
            inputs = gelu(widened(inputs))
        to_w1 += dot(inputs, to_z, PRECISION)
        to_b1 += tl.sum(to_z, 0)[None, :]
        if grad_x is not None:
            column, unit = ins[None, :], units[:, None]
            w1 = tl.load(layers[0] + unit * IN + column, (unit < HIDDEN) & (column < IN), 0.0)
            to_x, at = dot(to_z, w1, PRECISION), row * IN + column
            inside = (row < rows) & (column < IN)
            if SIZES[3]:
                before = load(x + at, inside)
                to_x *= gelu_slope(before, normal_cdf(before))
            if TILES[1] < HIDDEN:
                to_x += tl.load(so_far + at, inside & (0 * row + start > 0), 0.0)
                if so_far.dtype != grad_x.dtype:
                    done = 0 * row + start + TILES[1]
                    tl.store(so_far + at, to_x, inside & (done < HIDDEN))
                    inside &= done >= HIDDEN
            store(grad_x + at, to_x, inside)
    tl.store(for_w1 + h * IN + i, to_w1, (h < HIDDEN) & (i < IN))
    tl.store(for_w1 + HIDDEN * IN + h, to_b1, h < HIDDEN)
    tl.store(for_w1 + HIDDEN * (IN + 1 + o) + h, to_w2, (h < HIDDEN) & (o < OUT))


@triton.jit
def _to_residual(
    residual: tl.tensor, gate: tl.tensor, skip: tl.tensor, grad_z: tl.tensor, grad_x: tl.tensor,
    grad_residual: tl.tensor, for_skip: tl.tensor, rows: tl.tensor,
    CHUNK: tl.constexpr,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """The residual's gradient. Where ``x`` held ``skip @ residual + bias``, theirs too."""
    IN: tl.constexpr = SIZES[0]
    OUT: tl.constexpr = SIZES[2]
    for start in range(0, OUT, TILES[2]):
        outs = start + tl.arange(0, TILES[2])
        o = outs[None, :]
        for offset in range(0, CHUNK, TILES[3]):
            row = (offset + tl.arange(0, TILES[3]))[:, None]
            at, inside = row * OUT + o, (row < rows) & (o < OUT)
            g = load(grad_z + at, inside) * tl.load(gate + o, o < OUT, 0.0)
            if skip is not None:
                g += product(
                    grad_x + row * IN, 1, row < rows, skip + o, OUT, o < OUT, IN, STEP, PRECISION
                )
            store(grad_residual + at, g, inside)
        if skip is not None:
            for begin in range(0, IN, TILES[0]):
                i, down = (begin + tl.arange(0, TILES[0]))[None, :], outs[:, None]
                to_skip = zeros(gate, down.shape[0], i.shape[1])
                to_bias = zeros(gate, 1, i.shape[1])
                for offset in range(0, CHUNK, TILES[3]):
                    these = offset + tl.arange(0, TILES[3])
                    line, across = these[:, None], these[None, :]
                    to_x = tl.load(grad_x + line * IN + i, (line < rows) & (i < IN), 0.0)
                    passed = tl.load(
                        residual + across * OUT + down, (across < rows) & (down < OUT), 0.0
                    )
                    to_skip += dot(passed, to_x, PRECISION)
                    to_bias += tl.sum(widened(to_x), 0)[None, :]
                tl.store(for_skip + i * OUT + down, to_skip, (i < IN) & (down < OUT))
                tl.store(for_skip + IN * OUT + i, to_bias, i < IN)


@triton.jit
def mlp_backward_kernel(
    x: tl.tensor, layers: tl.tuple, residual: tl.tensor, gate: tl.tensor, skip: tl.tensor,
    grad: tl.tensor, grad_z: tl.tensor, grad_x: tl.tensor, so_far: tl.tensor,
    grad_residual: tl.tensor, sums: tl.tensor, rows: tl.tensor, SUMS: tl.constexpr,
    PARTS: tl.constexpr, ACTIVATE: tl.constexpr, CHUNK: tl.constexpr,
    SIZES: tl.constexpr, TILES: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Passes over one chunk of rows, which stays in cache. Each holds few tiles at any width, and
    reads what other threads wrote in the one before.

    A row of ``sums`` has the gradients of the layers, the gate, the skip and its bias, end to end.
    """
    chunk = tl.program_id(0).to(tl.int64)
    first, own = chunk * CHUNK, sums + chunk * SUMS
    # From here on rows count from the chunk's first, so that offsets take one register, not two.
    rows = tl.minimum(rows - first, CHUNK).to(tl.int32)
    x, grad, grad_z = x + first * SIZES[0], grad + first * SIZES[2], grad_z + first * SIZES[2]
    if grad_x is not None:
        grad_x, so_far = grad_x + first * SIZES[0], so_far + first * SIZES[0]
    if gate is not None:
        residual += first * SIZES[2]
        grad_residual += first * SIZES[2]
    for_b2 = own + SIZES[1] * (SIZES[0] + 1 + SIZES[2])
    _through_output(
        x, layers, residual, gate, grad, grad_z, for_b2, rows, ACTIVATE, CHUNK, SIZES, TILES,
        STEP, PRECISION,
    )  # fmt: skip
    for start in range(0, SIZES[1], TILES[1]):
        tl.debug_barrier()
        for part in range(PARTS):
            _through_hidden(
                x, layers, grad_z, grad_x, so_far, own, rows, start, part, CHUNK, SIZES, TILES,
                STEP, PRECISION,
            )  # fmt: skip
    if gate is not None:
        tl.debug_barrier()
        _to_residual(
            residual, gate, skip, grad_z, grad_x, grad_residual, for_b2 + 2 * SIZES[2], rows,
            CHUNK, SIZES, TILES, STEP, PRECISION,
        )  # fmt: skip
