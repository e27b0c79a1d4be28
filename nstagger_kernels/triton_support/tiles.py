"""Arithmetic on tiles, inside a kernel. Half precision is for storage and operands alone."""

import os

import triton
import triton.language as tl


@triton.jit
def widened(value: tl.tensor) -> tl.tensor:
    return value.to(tl.float64 if value.dtype == tl.float64 else tl.float32)


@triton.jit
def zeros(like: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tensor:
    """To sum what a pointer's tensor holds."""
    return tl.zeros(
        (ROWS, COLUMNS), tl.float64 if like.dtype.element_ty == tl.float64 else tl.float32
    )


@triton.jit
def load(at: tl.tensor, inside: tl.tensor) -> tl.tensor:
    return widened(tl.load(at, inside, 0.0))


@triton.jit
def store(at: tl.tensor, value: tl.tensor, inside: tl.tensor) -> None:
    tl.store(at, _narrowed(value, at.dtype.element_ty), inside)


@triton.jit
def _rounded(value: tl.tensor, DROPPED: tl.constexpr) -> tl.tensor:
    """To the nearest float32 whose last bits are zero, by Veltkamp's split. NaN stays NaN."""
    return tl.fma(value, -1.0 * (1 << DROPPED), value * (1.0 + (1 << DROPPED)))


# With a global flag in a kernel, Triton's cache key would depend on which kernel came first.
if os.environ.get("TRITON_INTERPRET") == "1":  # it truncates to bfloat16, and cannot multiply it

    @triton.jit
    def _narrowed(value: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
        return (_rounded(widened(value), 16) if dtype == tl.bfloat16 else value).to(dtype)

    @triton.jit
    def _as_operand(value: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
        return widened(_narrowed(value, dtype))

else:

    @triton.jit
    def _narrowed(value: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
        return value.to(dtype)

    _as_operand = _narrowed


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """Tensor cores would truncate what they take as TF32, and that bias adds up."""
    if a.dtype == tl.float64:  # not every target has a float64 dot
        result = tl.sum(a[:, :, None] * b[None, :, :], 1)
    elif PRECISION == "float16":
        result = tl.dot(a.to(tl.float16), b.to(tl.float16))
    elif PRECISION == "bfloat16":
        result = tl.dot(_as_operand(a, tl.bfloat16), _as_operand(b, tl.bfloat16))
    elif PRECISION == "ieee":
        result = tl.dot(widened(a), widened(b), input_precision="ieee")
    else:
        a_high, b_high = _rounded(widened(a), 13), _rounded(widened(b), 13)
        result = tl.zeros((a.shape[0], b.shape[1]), tl.float32)
        if PRECISION == "tf32x3":  # Triton's own takes twice the instructions to split
            result = tl.dot(a - a_high, b_high, result, input_precision="tf32")
            result = tl.dot(a_high, b - b_high, result, input_precision="tf32")
        result = tl.dot(a_high, b_high, result, input_precision="tf32")
    return result


@triton.jit
def product(
    rows: tl.tensor, along_row: tl.tensor, has_row: tl.tensor,
    columns: tl.tensor, along_column: tl.tensor, has_column: tl.tensor,
    DEPTH: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr, GELU: tl.constexpr = False,
) -> tl.tensor:  # fmt: skip
    """Rows, given by pointers ``(M, 1)`` to their starts and a stride, times columns ``(1, N)``.

    ``GELU`` is applied to the rows first.
    """
    padded: tl.constexpr = (DEPTH + 15) // 16 * 16
    step: tl.constexpr = STEP if padded % STEP == 0 else padded & -padded
    total = zeros(rows, rows.shape[0], columns.shape[1])
    k = tl.arange(0, step)
    rows += k[None, :].to(tl.int64) * along_row
    columns += k[:, None].to(tl.int64) * along_column
    for start in range(0, DEPTH, step):
        a = tl.load(rows, has_row & (k[None, :] < DEPTH - start), 0.0)
        b = tl.load(columns, has_column & (k[:, None] < DEPTH - start), 0.0)
        total += dot(gelu(widened(a)) if GELU else a, b, PRECISION)
        rows += tl.full((1, 1), step, tl.int64) * along_row
        columns += tl.full((1, 1), step, tl.int64) * along_column
    return total


@triton.jit
def normal_cdf(z: tl.tensor) -> tl.tensor:
    """In float32 the tail is 2 to a polynomial, from bench/fit_gelu.py: half the cost of erf."""
    if z.dtype == tl.float64:
        return 0.5 + 0.5 * tl.erf(z * tl.full((1, 1), 0.7071067811865476, z.dtype))
    else:
        t = tl.abs(z)
        power = (-2.334943701e-06 * t + 3.373774962e-05) * t - 1.612935157e-04
        power = ((power * t - 1.917043410e-04) * t + 7.126866374e-03) * t - 5.253361538e-02
        tail = tl.exp2(((power * t - 4.591982961e-01) * t - 1.151106000e00) * t - 1.0)
        return tl.where(z < 0, tail, 1.0 - tail)


@triton.jit
def gelu(z: tl.tensor) -> tl.tensor:
    return z * normal_cdf(z)


@triton.jit
def gelu_slope(z: tl.tensor, cdf: tl.tensor) -> tl.tensor:
    density = tl.exp2(z * z * tl.full((1, 1), -0.7213475204444817, z.dtype))
    return cdf + z * density * tl.full((1, 1), 0.3989422804014327, z.dtype)
