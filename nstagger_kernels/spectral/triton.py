"""``fno_block`` on channels-last data: a product per axis, a product per mode, and the way back.

The last product also adds the skip and the bias, and applies GELU. The backward pass is the same
chain with the two sets of tables exchanged.
"""

import math
from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from .. import memory, native
from ..triton_support import (
    chunk_of,
    dot,
    gelu_slope,
    normal_cdf,
    product,
    product_options,
    tile,
    totals,
)
from .layout import readable
from .tables import table

# Smaller products wait for their weights, not for arithmetic.
_FEWEST_FOR_GAUSS = 16


@triton.jit
def axis_kernel(
    matrix: tl.tensor, source: tl.tensor, target: tl.tensor, planes: tl.tensor, x: tl.tensor,
    added: tl.tensor,
    skip: tl.tensor, bias: tl.tensor, before_gelu: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    MATRIX: tl.constexpr, SKIP: tl.constexpr, ACTIVATIONS: tl.constexpr, ROWS: tl.constexpr,
    COLUMNS: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """``target[slab] = GELU(matrix @ source[slab] + planes[slab].T + x[slab] @ skip + bias)``.

    ``added`` is one more term, laid out as the target. Any term may be absent. ``MATRIX`` and
    ``SKIP`` are a depth, and that operand's two strides.
    """
    program = tl.program_id(0).to(tl.int64)
    down, across = (rows + ROWS - 1) // ROWS, (columns + COLUMNS - 1) // COLUMNS
    slab = program // across // down
    row = (program // across % down * ROWS + tl.arange(0, ROWS))[:, None]
    column = (program % across * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    has_row, has_column = row < rows, column < columns
    z = tl.zeros((ROWS, COLUMNS), target.dtype.element_ty)
    if matrix is not None:
        z = product(
            matrix + row * MATRIX[1], MATRIX[2], has_row,
            source + slab * MATRIX[0] * columns + column, columns, has_column,
            MATRIX[0], STEP, PRECISION,
        )  # fmt: skip
    if planes is not None:
        z += tl.load(planes + (slab * columns + column) * rows + row, has_row & has_column, 0.0)
    if skip is not None:
        z += product(
            x + (slab * rows + row) * SKIP[0], 1, has_row, skip + column * SKIP[2], SKIP[1],
            has_column, SKIP[0], STEP, PRECISION,
        )  # fmt: skip
    if bias is not None:
        z += tl.load(bias + column, has_column, 0.0)
    at = (slab * rows + row) * columns + column
    if added is not None:
        z += tl.load(added + at, has_row & has_column, 0.0)
    if before_gelu is not None:
        tl.store(before_gelu + at, z, has_row & has_column)
    for _ in tl.static_range(ACTIVATIONS):
        z *= normal_cdf(z)
    tl.store(target + at, z, has_row & has_column)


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
    program = tl.program_id(0).to(tl.int64)
    down, across = (rows + ROWS - 1) // ROWS, (columns + COLUMNS - 1) // COLUMNS
    mode = program // across // down
    row = (program // across % down * ROWS + tl.arange(0, ROWS))[:, None]
    column = (program % across * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    real = tl.zeros((ROWS, COLUMNS), c.dtype.element_ty)
    imaginary = tl.zeros((ROWS, COLUMNS), c.dtype.element_ty)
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
    at, inside = (
        c + mode * c_mode + row * c_row + column * c_column,
        (row < rows) & (column < columns),
    )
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
    to_skip = tl.zeros((INS, OUTS), grad.dtype.element_ty)
    to_bias = tl.zeros((1, OUTS), grad.dtype.element_ty)
    for offset in range(0, CHUNK, STEP):
        row = chunk * CHUNK + offset + tl.arange(0, STEP)
        at, inside = row[:, None] * OUT + o, (row[:, None] < rows) & (o < OUT)
        g = tl.load(grad + at, inside, 0.0)
        if before_gelu is not None:
            z = tl.load(before_gelu + at, inside, 0.0)
            for _ in tl.static_range(ACTIVATIONS):
                cdf = normal_cdf(z)
                g *= gelu_slope(z, cdf)
                z *= cdf
            tl.store(grad_z + at, g, inside & leads)
        if IN > 0:
            inputs = tl.load(x + row[None, :] * IN + i, (row[None, :] < rows) & (i < IN), 0.0)
            to_skip += dot(inputs, g, PRECISION)
        to_bias += tl.sum(g, 0)[None, :]
    own = sums + chunk * OUT * (IN + 1)
    tl.store(own + o * IN + i, to_skip, (o < OUT) & (i < IN))
    tl.store(own + OUT * IN + o, to_bias, leads)


def _along_axis(
    target: Tensor,
    rows: int,
    columns: int,
    matrix: Tensor | None = None,
    source: Tensor | None = None,
    planes: Tensor | None = None,
    x: Tensor | None = None,
    added: Tensor | None = None,
    skip: Tensor | None = None,
    bias: Tensor | None = None,
    before_gelu: Tensor | None = None,
    activations: int = 0,
) -> Tensor:
    """Fills ``target``, whose memory is ``(slabs, rows, columns)``. ``skip`` is ``(in, out)``."""
    tiles = tile(target, rows), tile(target, columns)
    programs = triton.cdiv(rows, tiles[0]) * triton.cdiv(columns, tiles[1])
    axis_kernel[(target.numel() // (rows * columns) * programs,)](
        matrix, source, target, planes, None if skip is None else x, added, skip,
        native.dense(bias), before_gelu, rows, columns,
        (0,) if matrix is None else (matrix.shape[1], *matrix.stride()),
        (0,) if skip is None else (skip.shape[0], *skip.stride()),
        activations, *tiles, **product_options(target, math.prod(tiles)),
    )  # fmt: skip
    return target


def _tables(x: Tensor, weight: Tensor, shifts: Sequence[int] | None) -> list[Tensor]:
    """Per axis: the input's side, or with ``shifts`` the output's."""
    leading = [0] * (x.dim() - 3) if shifts is None else shifts[:-1]
    return [
        table(points, modes, shift, shifts is not None, x.dtype, x.device)
        for points, modes, shift in zip(x.shape[2:], weight.shape, [*leading, None], strict=False)
    ]


def _analyse(field: Tensor, shape: Sequence[int], tables: Sequence[Tensor]) -> Tensor:
    """From the memory of a channels-last field of this shape, to ``(B, 2, modes, C)``."""
    slabs, columns = shape[0] * math.prod(shape[2:]), shape[1]
    for points, matrix in zip(reversed(shape[2:]), reversed(tables), strict=True):
        slabs //= points
        target = field.new_empty(slabs, len(matrix), columns)
        field = _along_axis(target, len(matrix), columns, matrix, field)
        columns *= len(matrix) // 2
    return field.view(shape[0], 2, -1, shape[1])


def _synthesise(spectra: Tensor, tables: Sequence[Tensor], target: Tensor, **end: object) -> Tensor:
    slabs, columns = len(spectra), spectra[0, 0].numel()
    for matrix in tables[:-1]:
        rows, columns = matrix.shape[1], columns // (len(matrix) // 2)
        spectra = _along_axis(
            spectra.new_empty(slabs, rows, columns), rows, columns, matrix.T, spectra
        )
        slabs *= rows // 2
    rows, columns = target.shape[-1], target.shape[1]
    return _along_axis(target, rows, columns, tables[-1].T, spectra, **end)  # type: ignore[arg-type]


def _multiply(a: Tensor, b: Tensor, c: Tensor, signs: tuple[int, int] = (1, 1)) -> None:
    """Each is ``(modes, 2, rows, columns)``, with any strides."""
    modes, _, rows, depth = a.shape
    columns = b.shape[3]
    tiles = tile(a, rows, 32), tile(a, columns)
    options = product_options(a, 2 * math.prod(tiles)) | {"STEP": 16}
    mixing_kernel[(modes * triton.cdiv(rows, tiles[0]) * triton.cdiv(columns, tiles[1]),)](
        a, b, c, rows, depth, columns, *a.stride(), *b.stride(), *c.stride(), *signs,
        16 * triton.cdiv(depth, 16), min(rows, depth, columns) >= _FEWEST_FOR_GAUSS, *tiles,
        **options,
    )  # fmt: skip


def _per_mode(spectra: Tensor) -> Tensor:
    return spectra.transpose(0, 2)


def _optional_field(x: Tensor, channels: int, wanted: bool) -> Tensor | None:
    return memory.empty_channels_last(x, channels) if wanted else None


def _or_empty(like: Tensor, *tensors: Tensor | None) -> tuple[Tensor, ...]:
    return tuple(like.new_empty(0) if tensor is None else tensor for tensor in tensors)


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
) -> tuple[Tensor, ...]:
    outputs, dense = weight.shape[-1], native.channels_last(x)
    before_gelu = _optional_field(x, outputs, save and activations > 0)
    with native.on_device(x):
        spectra = _analyse(dense, x.shape, _tables(x, weight, None))
        mixed = x.new_empty(*spectra.shape[:3], outputs)
        _multiply(_per_mode(spectra), readable(weight).flatten(0, -4), _per_mode(mixed))
        y = _synthesise(
            mixed, _tables(x, weight, shifts), memory.empty_channels_last(x, outputs), x=dense,
            skip=None if skip is None else skip.T, bias=bias, before_gelu=before_gelu,
            activations=activations,
        )  # fmt: skip
    return _or_empty(x, y, before_gelu, spectra.view(-1, 2, *x.shape[:2]))


def backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    before_gelu: Tensor | None,
    spectra: Tensor,
    activations: int,
    shifts: Sequence[int],
    needs: Sequence[bool],
) -> tuple[Tensor, ...]:
    with native.on_device(x):
        grad_z, *others = through_gelu(grad, x, before_gelu, activations, needs[2:])
        return *through_modes(grad_z, x, weight, spectra, shifts, needs, skip=skip), *others


def through_modes(
    grad_z: Tensor,
    x: Tensor,
    weight: Tensor,
    spectra: Tensor,
    shifts: Sequence[int],
    needs: Sequence[bool],
    **end: Tensor | None,
) -> tuple[Tensor, ...]:
    """From a channels-last gradient, those of ``x``, with the terms in ``end``, and the weight."""
    weight, grad_x, grad_weight = readable(weight), None, None
    spectra = spectra.contiguous().view(len(x), 2, -1, x.shape[1])
    mixed = _per_mode(_analyse(grad_z, grad_z.shape, _tables(x, weight, shifts)))
    if needs[0]:
        unmixed, grad_x = x.new_empty(spectra.shape), memory.empty_channels_last(x, x.shape[1])
        _multiply(mixed, weight.flatten(0, -4).mT, _per_mode(unmixed), (1, -1))
        _synthesise(unmixed, _tables(x, weight, None), grad_x, x=grad_z, **end)
    if needs[1]:
        grad_weight = x.new_empty_strided(weight.shape, weight.stride())
        _multiply(_per_mode(spectra).mT, mixed, grad_weight.view(-1, *weight.shape[-3:]), (-1, 1))
    return _or_empty(x, grad_x, grad_weight)


def through_gelu(
    grad: Tensor, x: Tensor, before_gelu: Tensor | None, activations: int, needs: Sequence[bool]
) -> tuple[Tensor, ...]:
    """The gradient before GELU, channels last, and those of the skip and the bias."""
    rows, inputs, outputs = x.numel() // x.shape[1], x.shape[1] * needs[0], grad.shape[1]
    dense = grad.movedim(1, -1).contiguous().movedim(-1, 1)
    if before_gelu is None and not any(needs):
        return _or_empty(x, dense, None, None)
    grad_z = dense if before_gelu is None else memory.empty_channels_last(x, outputs)
    chunk = chunk_of(rows, 32)
    sums = x.new_empty(triton.cdiv(rows, chunk), outputs * (inputs + 1))
    tiles = tile(x, inputs), tile(x, outputs)
    programs = len(sums), triton.cdiv(outputs, tiles[1]), max(1, triton.cdiv(inputs, tiles[0]))
    epilogue_backward_kernel[programs](
        dense, native.channels_last(x) if inputs else None,
        None if before_gelu is None else native.channels_last(before_gelu), grad_z, sums, rows,
        inputs, outputs, activations, chunk, *tiles, **product_options(x, math.prod(tiles)),
    )  # fmt: skip
    grad_skip, grad_bias = totals(sums, [(outputs, inputs) if inputs else (0,), (outputs,)])
    return _or_empty(x, grad_z, grad_skip, grad_bias if needs[1] else None)


def epilogue(
    spectral: Tensor,
    x: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    save: bool,
) -> tuple[Tensor, ...]:
    """The end of the block alone, after a spectral part that an FFT left channels first."""
    outputs = spectral.shape[1]
    before_gelu = _optional_field(x, outputs, save and activations > 0)
    with native.on_device(x):
        y = _along_axis(
            memory.empty_channels_last(x, outputs), x[0, 0].numel(), outputs,
            planes=spectral.contiguous(), x=None if skip is None else native.channels_last(x),
            skip=None if skip is None else skip.T, bias=bias, before_gelu=before_gelu,
            activations=activations,
        )  # fmt: skip
    return _or_empty(x, y, before_gelu)
