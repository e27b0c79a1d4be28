"""The vorticity residual fused with the staggered gather, and its gradient with the scatter.

A thread takes one fine-grid point and reads its stencil straight from the lanes; neighbours share
those reads through the cache. ``GRID`` is ``(nx, ny, sx, sy, walls)`` and ``SCHEME`` is
``(1 / h², ν / h², 1 / dt, 2 U / h)``. Both are compile-time constants, which turns the index
divisions into multiplications and keeps float64 coefficients exact.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .. import native, triton_support  # noqa: F401  (lets Triton 3.3 index tuples)
from .reference import Scheme

_BLOCK = 128


@triton.jit
def _wrap(i: tl.tensor, j: tl.tensor, GRID: tl.constexpr) -> tl.tuple:
    return (i + GRID[0]) % GRID[0], (j + GRID[1]) % GRID[1]


@triton.jit
def _off_walls(i: tl.tensor, j: tl.tensor, GRID: tl.constexpr) -> tl.tensor:
    if GRID[4]:
        return (i > 0) & (i < GRID[0] - 1) & (j > 0) & (j < GRID[1] - 1)
    else:
        return i >= 0


@triton.jit
def _in_lanes(i: tl.tensor, j: tl.tensor, GRID: tl.constexpr) -> tl.tensor:
    lane = (i % GRID[2] * GRID[3] + j % GRID[3]).to(tl.int64)
    return (lane * (GRID[0] // GRID[2]) + i // GRID[2]) * (GRID[1] // GRID[3]) + j // GRID[3]


@triton.jit
def _read(frame: tl.tensor, i: tl.tensor, j: tl.tensor, GRID: tl.constexpr) -> tl.tensor:
    i, j = _wrap(i, j, GRID)
    return tl.load(frame + _in_lanes(i, j, GRID), _off_walls(i, j, GRID), 0.0)


@triton.jit
def _times(value: tl.tensor, FACTOR: tl.constexpr) -> tl.tensor:
    return value * tl.full((1,), FACTOR, value.dtype)


@triton.jit
def _second_differences(
    centre: tl.tensor, east: tl.tensor, west: tl.tensor, north: tl.tensor, south: tl.tensor
) -> tl.tensor:
    return ((east - centre) + (west - centre)) + ((north - centre) + (south - centre))


@triton.jit
def _omega(
    psi: tl.tensor, omega: tl.tensor, i: tl.tensor, j: tl.tensor,
    GRID: tl.constexpr, SCHEME: tl.constexpr, GIVEN: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    if GIVEN:
        value = _read(omega, i, j, GRID)
    else:
        curvature = _second_differences(
            _read(psi, i, j, GRID), _read(psi, i + 1, j, GRID), _read(psi, i - 1, j, GRID),
            _read(psi, i, j + 1, GRID), _read(psi, i, j - 1, GRID),
        )  # fmt: skip
        value = -_times(curvature, SCHEME[0])
        if GRID[4]:  # Thom's formula is twice the stencil with ψ = 0 on and beyond the wall
            i, j = _wrap(i, j, GRID)
            value = tl.where(_off_walls(i, j, GRID), value, 2 * value)
            value -= _times((j == GRID[1] - 1).to(value.dtype), SCHEME[3])
    return value


@triton.jit
def _omega_and_tendency(
    psi: tl.tensor, omega: tl.tensor, i: tl.tensor, j: tl.tensor,
    GRID: tl.constexpr, SCHEME: tl.constexpr, GIVEN: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    centre = _omega(psi, omega, i, j, GRID, SCHEME, GIVEN)
    east = _omega(psi, omega, i + 1, j, GRID, SCHEME, GIVEN)
    west = _omega(psi, omega, i - 1, j, GRID, SCHEME, GIVEN)
    north = _omega(psi, omega, i, j + 1, GRID, SCHEME, GIVEN)
    south = _omega(psi, omega, i, j - 1, GRID, SCHEME, GIVEN)
    psi_x = _read(psi, i + 1, j, GRID) - _read(psi, i - 1, j, GRID)
    psi_y = _read(psi, i, j + 1, GRID) - _read(psi, i, j - 1, GRID)
    advection = _times(psi_x * (north - south) - psi_y * (east - west), SCHEME[0] / 4)
    return centre, advection + _times(
        _second_differences(centre, east, west, north, south), SCHEME[1]
    )


@triton.jit
def residual_kernel(
    psi: tl.tensor, omega: tl.tensor, forcing: tl.tensor, residual: tl.tensor, shares: tl.tensor,
    steps: tl.tensor, GRID: tl.constexpr, SCHEME: tl.constexpr, GIVEN: tl.constexpr,
    COUNT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the residual, and this program's share of its mean square."""
    size: tl.constexpr = GRID[0] * GRID[1]
    blocks: tl.constexpr = (size + BLOCK - 1) // BLOCK
    program = tl.program_id(0).to(tl.int64)
    pair, point = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    inside, point = point < size, point % size
    i, j = (point // GRID[1]).to(tl.int32), (point % GRID[1]).to(tl.int32)
    old = (pair + pair // steps) * size
    before, g0 = _omega_and_tendency(psi + old, omega + old, i, j, GRID, SCHEME, GIVEN)
    after, g1 = _omega_and_tendency(psi + old + size, omega + old + size, i, j, GRID, SCHEME, GIVEN)
    value = _times(after - before, SCHEME[2]) - 0.5 * (g0 + g1)
    if forcing is not None:
        value -= tl.load(forcing + point)
    value = tl.where(inside & _off_walls(i, j, GRID), value, 0.0)
    tl.store(residual + pair * size + point, value, inside)
    tl.store(shares + program, tl.sum(_times(value * value, 1 / COUNT), 0))


@triton.jit
def _cotangents(
    sources: tl.tuple, i: tl.tensor, j: tl.tensor, GRID: tl.constexpr, USE: tl.constexpr
) -> tl.tuple:
    """Of the residuals before and after a frame. ``USE``: has a loss, has a residual gradient."""
    residual, grad, has_before, has_after, scale_before, scale_after = sources
    size: tl.constexpr = GRID[0] * GRID[1]
    i, j = _wrap(i, j, GRID)
    at, free = i.to(tl.int64) * GRID[1] + j, _off_walls(i, j, GRID)
    before, after = tl.zeros_like(scale_before), tl.zeros_like(scale_after)
    if USE[0]:
        before += scale_before * tl.load(residual + at - size, free & has_before, 0.0)
        after += scale_after * tl.load(residual + at, free & has_after, 0.0)
    if USE[1]:
        before += tl.load(grad + at - size, free & has_before, 0.0)
        after += tl.load(grad + at, free & has_after, 0.0)
    return -0.5 * (before + after), before - after


@triton.jit
def _tendency_cotangents(
    sources: tl.tuple, i: tl.tensor, j: tl.tensor, GRID: tl.constexpr, USE: tl.constexpr
) -> tl.tuple:
    east, _ = _cotangents(sources, i + 1, j, GRID, USE)
    west, _ = _cotangents(sources, i - 1, j, GRID, USE)
    north, _ = _cotangents(sources, i, j + 1, GRID, USE)
    south, _ = _cotangents(sources, i, j - 1, GRID, USE)
    return east, west, north, south


@triton.jit
def _swirl(q: tl.tuple, ne: tl.tensor, nw: tl.tensor, se: tl.tensor, sw: tl.tensor) -> tl.tensor:
    """``4 h² (Dx(q Dy f) - Dy(q Dx f))``, from q's four neighbours and f's four diagonal ones."""
    return q[0] * (ne - se) - q[1] * (nw - sw) - q[2] * (ne - nw) + q[3] * (se - sw)


@triton.jit
def _grad_omega(
    psi: tl.tensor, sources: tl.tuple, i: tl.tensor, j: tl.tensor,
    GRID: tl.constexpr, SCHEME: tl.constexpr, USE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    centre, change = _cotangents(sources, i, j, GRID, USE)
    q = _tendency_cotangents(sources, i, j, GRID, USE)
    swirl = _swirl(
        q, _read(psi, i + 1, j + 1, GRID), _read(psi, i - 1, j + 1, GRID),
        _read(psi, i + 1, j - 1, GRID), _read(psi, i - 1, j - 1, GRID),
    )  # fmt: skip
    diffusion = _times(_second_differences(centre, q[0], q[1], q[2], q[3]), SCHEME[1])
    value = _times(change, SCHEME[2]) + _times(swirl, SCHEME[0] / 4) + diffusion
    i, j = _wrap(i, j, GRID)
    return tl.where(_off_walls(i, j, GRID), value, 2 * value)


@triton.jit
def gradient_kernel(
    psi: tl.tensor, omega: tl.tensor, residual: tl.tensor, grad_residual: tl.tensor,
    grad_loss: tl.tensor, grad_psi: tl.tensor, grad_omega: tl.tensor, total: tl.tensor,
    frames: tl.tensor, GRID: tl.constexpr, SCHEME: tl.constexpr, GIVEN: tl.constexpr,
    USE: tl.constexpr, COUNT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    size: tl.constexpr = GRID[0] * GRID[1]
    element = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, element = element < total, tl.minimum(element, total - 1)
    frame = element // size
    i, j = (element % size // GRID[1]).to(tl.int32), (element % GRID[1]).to(tl.int32)
    pair, has_before, has_after = (
        frame - frame // frames,
        frame % frames > 0,
        frame % frames < frames - 1,
    )
    scale_before = tl.zeros((BLOCK,), psi.dtype.element_ty)
    scale_after = scale_before
    if USE[0]:
        scale_before = _times(tl.load(grad_loss + pair - 1, has_before, 0.0), 2 / COUNT)
        scale_after = _times(tl.load(grad_loss + pair, has_after, 0.0), 2 / COUNT)
    sources = (
        residual + pair * size, grad_residual + pair * size, has_before, has_after, scale_before,
        scale_after,
    )  # fmt: skip
    own_psi, own_omega = psi + frame * size, omega + frame * size
    swirl = _swirl(
        _tendency_cotangents(sources, i, j, GRID, USE),
        _omega(own_psi, own_omega, i + 1, j + 1, GRID, SCHEME, GIVEN),
        _omega(own_psi, own_omega, i - 1, j + 1, GRID, SCHEME, GIVEN),
        _omega(own_psi, own_omega, i + 1, j - 1, GRID, SCHEME, GIVEN),
        _omega(own_psi, own_omega, i - 1, j - 1, GRID, SCHEME, GIVEN),
    )
    to_psi = -_times(swirl, SCHEME[0] / 4)
    to_omega = _grad_omega(own_psi, sources, i, j, GRID, SCHEME, USE)
    at = frame * size + _in_lanes(i, j, GRID)
    if GIVEN:
        tl.store(grad_omega + at, to_omega, inside)
    else:
        curvature = _second_differences(
            to_omega,
            _grad_omega(own_psi, sources, i + 1, j, GRID, SCHEME, USE),
            _grad_omega(own_psi, sources, i - 1, j, GRID, SCHEME, USE),
            _grad_omega(own_psi, sources, i, j + 1, GRID, SCHEME, USE),
            _grad_omega(own_psi, sources, i, j - 1, GRID, SCHEME, USE),
        )
        to_psi = tl.where(_off_walls(i, j, GRID), to_psi - _times(curvature, SCHEME[0]), 0.0)
    tl.store(grad_psi + at, to_psi, inside)


def _constants(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> dict[str, Any]:
    nx, ny = (n * s for n, s in zip(fields[0].shape[3:], factors, strict=True))
    h, dt, viscosity, lid_speed = scheme
    return {
        "GRID": (nx, ny, *factors, lid_speed is not None),
        "SCHEME": (h**-2, viscosity / h**2, 1 / dt, 2 * (lid_speed or 0.0) / h),
        "GIVEN": fields[1] is not None,
        "COUNT": nx * ny if lid_speed is None else (nx - 2) * (ny - 2),
        "BLOCK": _BLOCK,
    }


def _or_placeholder(tensors: Sequence[Tensor | None], placeholder: Tensor) -> list[Tensor]:
    """A kernel never reads through the pointer that stands for an absent tensor."""
    return [placeholder if tensor is None else tensor.contiguous() for tensor in tensors]


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    psi, constants = fields[0], _constants(fields, factors, scheme)
    batch, steps, (nx, ny) = psi.shape[0], psi.shape[1] - 1, constants["GRID"][:2]
    residual = psi.new_empty(batch, steps, nx, ny)
    shares = psi.new_empty(batch, steps, triton.cdiv(nx * ny, _BLOCK))
    inputs = *_or_placeholder(fields[:2], residual), native.dense(fields[2])
    with native.on_device(psi):
        residual_kernel[(shares.numel(),)](*inputs, residual, shares, steps, **constants)
    return residual, shares.sum(2)


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    psi, omega, _ = fields
    grad_psi, grad_omega = (
        psi.new_empty(psi.shape),
        None if omega is None else psi.new_empty(psi.shape),
    )
    with native.on_device(psi):
        gradient_kernel[(triton.cdiv(psi.numel(), _BLOCK),)](
            *_or_placeholder((psi, omega, *cotangent, grad_psi, grad_omega), grad_psi),
            psi.numel(),
            psi.shape[1],
            USE=(cotangent[2] is not None, cotangent[1] is not None),
            **_constants(fields, factors, scheme),
        )
    return grad_psi, psi.new_empty(0) if grad_omega is None else grad_omega
