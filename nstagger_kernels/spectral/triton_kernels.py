"""The kernels of ``fno_block`` on channels-last data. triton.py plans their launches."""

import triton
import triton.language as tl

from ..triton_support.tiles import dot, gelu, gelu_slope, load, normal_cdf, product, store, zeros


@triton.jit
def _place(
    rows: tl.tensor, columns: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tl.tuple:
    """Which of many matrices this program works on, and the rows and columns of its tile."""
    # Divisions are slow, and several times slower in 64 bits.
    down, across = (rows - 1) // ROWS + 1, (columns - 1) // COLUMNS + 1
    program = tl.program_id(0)
    row = (program // across % down).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    column = (program % across).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)
    return (program // across // down).to(tl.int64), row[:, None], column[None, :]


@triton.jit
def axis_kernel(
    matrix: tl.tensor, source: tl.tensor, target: tl.tensor, x: tl.tensor, skip: tl.tensor,
    bias: tl.tensor, added: tl.tensor, before_gelu: tl.tensor, planes: tl.tensor, rows: tl.tensor,
    columns: tl.tensor, MATRIX: tl.constexpr, SKIP: tl.constexpr, ACTIVATIONS: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr, ON_SPECTRA: tl.constexpr,
    ON_FIELDS: tl.constexpr,
) -> None:  # fmt: skip
    """``target[slab] = GELU(matrix @ source[slab] + planes[slab].T + x[slab] @ skip + bias)``.

    ``added`` is one more term, laid out as the target. Any term may be absent. ``MATRIX`` and
    ``SKIP`` are a depth, and that operand's two strides.
    """
    slab, row, column = _place(rows, columns, ROWS, COLUMNS)
    has_row, has_column = row < rows, column < columns
    z = zeros(target, ROWS, COLUMNS)
    if matrix is not None:
        z = product(
            matrix + row * MATRIX[1], MATRIX[2], has_row,
            source + slab * MATRIX[0] * columns + column, columns, has_column,
            MATRIX[0], STEP, ON_SPECTRA,
        )  # fmt: skip
    if planes is not None:
        z += tl.load(planes + (slab * columns + column) * rows + row, has_row & has_column, 0.0)
    if skip is not None:
        z += product(
            x + (slab * rows + row) * SKIP[0], 1, has_row, skip + column * SKIP[2], SKIP[1],
            has_column, SKIP[0], STEP, ON_FIELDS,
        )  # fmt: skip
    if bias is not None:
        z += tl.load(bias + column, has_column, 0.0)
    at = (slab * rows + row) * columns + column
    if added is not None:
        z += load(added + at, has_row & has_column)
    if before_gelu is not None:
        store(before_gelu + at, z, has_row & has_column)
    for _ in tl.static_range(ACTIVATIONS):
        z = gelu(z)
    store(target + at, z, has_row & has_column)


@triton.jit
def mixing_kernel(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, rows: tl.tensor, depth: tl.tensor, columns: tl.tensor,
    a_mode: tl.tensor, a_part: tl.tensor, a_row: tl.tensor, a_column: tl.tensor,
    b_mode: tl.tensor, b_part: tl.tensor, b_row: tl.tensor, b_column: tl.tensor,
    c_mode: tl.tensor, c_part: tl.tensor, c_row: tl.tensor, c_column: tl.tensor,
    SIGN_A: tl.constexpr, SIGN_B: tl.constexpr, MOST_DEPTH: tl.constexpr, GAUSS: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """``c = a @ b`` for each mode's complex matrices. A sign of -1 conjugates.

    ``GAUSS`` takes three real products in place of four.
    """
    mode, row, column = _place(rows, columns, ROWS, COLUMNS)
    real = zeros(c, ROWS, COLUMNS)
    imaginary = zeros(c, ROWS, COLUMNS)
    for start in range(0, MOST_DEPTH, STEP):
        k = (start + tl.arange(0, STEP)).to(tl.int64)
        left = a + mode * a_mode + row * a_row + k[None, :] * a_column
        right = b + mode * b_mode + k[:, None] * b_row + column * b_column
        in_left = (row < rows) & (k[None, :] < depth)
        in_right = (k[:, None] < depth) & (column < columns)
        a_real, a_imaginary = tl.load(left, in_left, 0.0), tl.load(left + a_part, in_left, 0.0)
        b_real, b_imaginary = tl.load(right, in_right, 0.0), tl.load(right + b_part, in_right, 0.0)
        a_imaginary, b_imaginary = SIGN_A * a_imaginary, SIGN_B * b_imaginary
        if GAUSS:
            shared = dot(a_real + a_imaginary, b_real, PRECISION)
            real += shared - dot(a_imaginary, b_real + b_imaginary, PRECISION)
            imaginary += shared + dot(a_real, b_imaginary - b_real, PRECISION)
        else:
            real += dot(a_real, b_real, PRECISION)
            real -= dot(a_imaginary, b_imaginary, PRECISION)
            imaginary += dot(a_real, b_imaginary, PRECISION)
            imaginary += dot(a_imaginary, b_real, PRECISION)
    at = c + mode * c_mode + row * c_row + column * c_column
    inside = (row < rows) & (column < columns)
    tl.store(at, real, inside)
    tl.store(at + c_part, imaginary, inside)


@triton.jit
def epilogue_backward_kernel(
    grad: tl.tensor, x: tl.tensor, before_gelu: tl.tensor, grad_z: tl.tensor, sums: tl.tensor,
    rows: tl.tensor, IN: tl.constexpr, OUT: tl.constexpr, ACTIVATIONS: tl.constexpr,
    CHUNK: tl.constexpr, INS: tl.constexpr, OUTS: tl.constexpr, STEP: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """A row of ``sums`` has one chunk's gradient of the skip, ``(OUT, IN)``, then of the bias."""
    chunk = tl.program_id(0).to(tl.int64)
    o = (tl.program_id(1) * OUTS + tl.arange(0, OUTS))[None, :]
    i = (tl.program_id(2) * INS + tl.arange(0, INS))[:, None]
    leads = (o < OUT) & (tl.program_id(2) == 0)  # one column of programs writes what all compute
    to_skip = zeros(grad, INS, OUTS)
    to_bias = zeros(grad, 1, OUTS)
    for offset in range(0, CHUNK, STEP):
        row = chunk * CHUNK + offset + tl.arange(0, STEP)
        at, inside = row[:, None] * OUT + o, (row[:, None] < rows) & (o < OUT)
        g = load(grad + at, inside)
        if before_gelu is not None:
            z = load(before_gelu + at, inside)
            for _ in tl.static_range(ACTIVATIONS):
                cdf = normal_cdf(z)
                g *= gelu_slope(z, cdf)
                z *= cdf
            store(grad_z + at, g, inside & leads)
        if IN > 0:
            inputs = tl.load(x + row[None, :] * IN + i, (row[None, :] < rows) & (i < IN), 0.0)
            to_skip += dot(inputs, g, PRECISION)
        to_bias += tl.sum(g, 0)[None, :]
    own = sums + chunk * OUT * (IN + 1)
    tl.store(own + o * IN + i, to_skip, (o < OUT) & (i < IN))
    tl.store(own + OUT * IN + o, to_bias, leads)


@triton.jit
def transpose_kernel(
    source: tl.tensor, target: tl.tensor, rows: tl.tensor, columns: tl.tensor, ROWS: tl.constexpr,
    COLUMNS: tl.constexpr, SOURCE_RUN: tl.constexpr, TARGET_RUN: tl.constexpr,
) -> None:  # fmt: skip
    """With a ``RUN``, each run of so many rows of that side is followed by a gap of as many."""
    _, row, column = _place(rows, columns, ROWS, COLUMNS)
    inside = (row < rows) & (column < columns)
    read, written = row, column
    if SOURCE_RUN:
        read = row + row // SOURCE_RUN * SOURCE_RUN
    if TARGET_RUN:
        written = column + column // TARGET_RUN * TARGET_RUN
    values = tl.load(source + read * columns + column, inside)
    tl.store(target + written * rows + row, values, inside)
