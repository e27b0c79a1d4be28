"""The block's epilogue on ``(B, C, points)``, the layout that cuFFT leaves.

A program makes a tile of channels by points. The weight gradient is summed per chunk of points,
without atomics, so that results repeat.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import native

_POINTS_PER_CHUNK = 1024


@triton.jit
def _dot(a: tl.tensor, b: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    if a.dtype == tl.float64:  # not every target has a float64 dot
        result = tl.sum(a[:, :, None] * b[None, :, :], 1)
    else:
        result = tl.dot(a, b, input_precision=PRECISION)
    return result


@triton.jit
def _normal_cdf(z: tl.tensor) -> tl.tensor:
    return 0.5 + 0.5 * tl.erf(z * tl.full((1, 1), 0.7071067811865476, z.dtype))


@triton.jit
def epilogue_kernel(
    spectral: tl.tensor,
    x: tl.tensor,
    skip: tl.tensor,
    bias: tl.tensor,
    y: tl.tensor,
    before_gelu: tl.tensor,
    points: tl.tensor,
    IN: tl.constexpr,
    OUT: tl.constexpr,
    ACTIVATIONS: tl.constexpr,
    PRECISION: tl.constexpr,
    CHANNELS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(points, POINTS)
    sample = program // across
    p = (program % across * POINTS + tl.arange(0, POINTS))[None, :]
    o = (tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS))[:, None]
    z = tl.zeros((CHANNELS, POINTS), y.dtype.element_ty)
    for start in range(0, IN, 16):
        i = start + tl.arange(0, 16)
        weights = tl.load(skip + o * IN + i[None, :], (o < OUT) & (i[None, :] < IN), 0.0)
        inputs_at = (sample * IN + i[:, None]) * points + p
        z += _dot(weights, tl.load(x + inputs_at, (i[:, None] < IN) & (p < points), 0.0), PRECISION)
    at, inside = (sample * OUT + o) * points + p, (o < OUT) & (p < points)
    if spectral is not None:
        z += tl.load(spectral + at, inside)
    if bias is not None:
        z += tl.load(bias + o, o < OUT)
    if before_gelu is not None:
        tl.store(before_gelu + at, z, inside)
    for _ in tl.static_range(ACTIVATIONS):
        z *= _normal_cdf(z)
    tl.store(y + at, z, inside)


@triton.jit
def epilogue_backward_kernel(
    grad: tl.tensor,
    x: tl.tensor,
    before_gelu: tl.tensor,
    grad_z: tl.tensor,
    sums: tl.tensor,
    points: tl.tensor,
    IN: tl.constexpr,
    OUT: tl.constexpr,
    ACTIVATIONS: tl.constexpr,
    CHUNK: tl.constexpr,
    PRECISION: tl.constexpr,
    CHANNELS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """``sums`` is ``(chunks, OUT, IN + 1)``: the skip's gradient, then the bias's."""
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(points, CHUNK)
    sample = program // across
    o = (tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS))[:, None]
    i = (tl.program_id(2) * CHANNELS + tl.arange(0, CHANNELS))[None, :]
    leads = o * 0 + tl.program_id(2) == 0  # one column of programs writes what all compute
    for_skip = tl.zeros((CHANNELS, CHANNELS), x.dtype.element_ty)
    for_bias = tl.zeros((CHANNELS, 1), x.dtype.element_ty)
    for start in range(0, CHUNK, POINTS):
        p = program % across * CHUNK + start + tl.arange(0, POINTS)
        at, inside = (sample * OUT + o) * points + p[None, :], (o < OUT) & (p[None, :] < points)
        g = tl.load(grad + at, inside, 0.0)
        if before_gelu is not None:
            z = tl.load(before_gelu + at, inside, 0.0)
            for _ in tl.static_range(ACTIVATIONS):
                cdf = _normal_cdf(z)
                g *= cdf + z * tl.exp(-0.5 * z * z) * tl.full((1, 1), 0.3989422804014327, z.dtype)
                z *= cdf
        tl.store(grad_z + at, g, inside & leads)
        inputs_at = (sample * IN + i) * points + p[:, None]
        for_skip += _dot(
            g, tl.load(x + inputs_at, (i < IN) & (p[:, None] < points), 0.0), PRECISION
        )
        for_bias += tl.sum(g, 1)[:, None]
    row = sums + (program * OUT + o) * (IN + 1)
    tl.store(row + i, for_skip, (o < OUT) & (i < IN))
    tl.store(row + IN, for_bias, (o < OUT) & leads)


def _settings(x: Tensor) -> tuple[str, int, int]:
    """The precision of products, and a tile's channels and points."""
    if x.dtype == torch.float64:
        return "ieee", 16, 16
    matmul = torch.backends.cuda.matmul
    asked = (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )
    return "tf32" if asked else "ieee", 32, 32


def _apply(
    spectral: Tensor | None,
    x: Tensor,
    skip: Tensor,
    bias: Tensor | None,
    activations: int,
    save: bool,
) -> tuple[Tensor, Tensor]:
    (outputs, inputs), points = skip.shape, x[0, 0].numel()
    y = x.new_empty(x.shape[0], outputs, *x.shape[2:])
    before_gelu = x.new_empty(y.shape if save else (0,))
    precision, channels, width = _settings(x)
    operands = [native.dense(t) for t in (spectral, x, skip, bias)]
    epilogue_kernel[(x.shape[0] * triton.cdiv(points, width), triton.cdiv(outputs, channels))](
        *operands, y, before_gelu if save else None, points, inputs, outputs, activations,
        precision, channels, width,
    )  # fmt: skip
    return y, before_gelu


def forward(
    spectral: Tensor, x: Tensor, skip: Tensor, bias: Tensor | None, activations: int, save: bool
) -> tuple[Tensor, Tensor]:
    with native.on_device(x):
        return _apply(spectral, x, skip, bias, activations, activations > 0 and save)


def backward(
    grad: Tensor, x: Tensor, skip: Tensor, before_gelu: Tensor | None, activations: int
) -> tuple[Tensor, ...]:
    (outputs, inputs), points = skip.shape, x[0, 0].numel()
    precision, channels, width = _settings(x)
    chunk = max(width, min(_POINTS_PER_CHUNK, triton.next_power_of_2(points)))
    chunks = x.shape[0] * triton.cdiv(points, chunk)
    grad_z, sums = x.new_empty(grad.shape), x.new_empty(chunks, outputs, inputs + 1)
    grid = (chunks, triton.cdiv(outputs, channels), triton.cdiv(inputs, channels))
    with native.on_device(x):
        epilogue_backward_kernel[grid](
            grad.contiguous(), x.contiguous(), native.dense(before_gelu), grad_z, sums, points,
            inputs, outputs, activations, chunk, precision, channels, width,
            num_stages=1,  # pipelining unaligned loads would spill registers
        )  # fmt: skip
        grad_x = _apply(None, grad_z, skip.T, None, 0, False)[0]
    return grad_z, grad_x, sums[..., :-1].sum(0), sums[..., -1].sum(0)
