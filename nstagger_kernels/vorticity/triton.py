"""The vorticity residual fused with the staggered gather, and its gradient with the scatter.

A thread takes one fine-grid point and reads its stencil straight from the lanes; neighbours share
those reads through the cache. ``GRID`` is ``(nx, ny, sx, sy, walls)``: as a compile-time constant
it turns the index divisions into multiplications. ``scheme`` is ``(1 / h², ν / h², 1 / dt,
2 U / h)``.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import native
from ..constants import constant
from ..triton_support.launch import Launch, Target, kind_of, tiles_in
from ..triton_support.stencils import numbers, times
from .reference import Scheme


@triton.jit
def _scheme(physics: tl.tensor) -> tl.tuple:
    return tl.load(physics), tl.load(physics + 1), tl.load(physics + 2), tl.load(physics + 3)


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
def _second_differences(
    centre: tl.tensor, east: tl.tensor, west: tl.tensor, north: tl.tensor, south: tl.tensor
) -> tl.tensor:
    return ((east - centre) + (west - centre)) + ((north - centre) + (south - centre))


@triton.jit
def _omega(
    psi: tl.tensor, omega: tl.tensor, i: tl.tensor, j: tl.tensor,
    GRID: tl.constexpr, scheme: tl.tuple, GIVEN: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    if GIVEN:
        value = _read(omega, i, j, GRID)
    else:
        curvature = _second_differences(
            _read(psi, i, j, GRID), _read(psi, i + 1, j, GRID), _read(psi, i - 1, j, GRID),
            _read(psi, i, j + 1, GRID), _read(psi, i, j - 1, GRID),
        )  # fmt: skip
        value = -curvature * scheme[0]
        if GRID[4]:  # Thom's formula is twice the stencil with ψ = 0 on and beyond the wall
            i, j = _wrap(i, j, GRID)
            value = tl.where(_off_walls(i, j, GRID), value, 2 * value)
            value -= tl.where(j == GRID[1] - 1, scheme[3], 0.0)
    return value


@triton.jit
def _omega_and_tendency(
    psi: tl.tensor, omega: tl.tensor, i: tl.tensor, j: tl.tensor,
    GRID: tl.constexpr, scheme: tl.tuple, GIVEN: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    centre = _omega(psi, omega, i, j, GRID, scheme, GIVEN)
    east = _omega(psi, omega, i + 1, j, GRID, scheme, GIVEN)
    west = _omega(psi, omega, i - 1, j, GRID, scheme, GIVEN)
    north = _omega(psi, omega, i, j + 1, GRID, scheme, GIVEN)
    south = _omega(psi, omega, i, j - 1, GRID, scheme, GIVEN)
    psi_x = _read(psi, i + 1, j, GRID) - _read(psi, i - 1, j, GRID)
    psi_y = _read(psi, i, j + 1, GRID) - _read(psi, i, j - 1, GRID)
    advection = (psi_x * (north - south) - psi_y * (east - west)) * (0.25 * scheme[0])
    return centre, advection + _second_differences(centre, east, west, north, south) * scheme[1]


@triton.jit
def residual_kernel(
    psi: tl.tensor, omega: tl.tensor, forcing: tl.tensor, residual: tl.tensor, shares: tl.tensor,
    physics: tl.tensor, steps: tl.tensor, GRID: tl.constexpr, GIVEN: tl.constexpr,
    COUNT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the residual, and this program's share of its mean square."""
    size: tl.constexpr = GRID[0] * GRID[1]
    blocks: tl.constexpr = (size + BLOCK - 1) // BLOCK
    program, scheme = tl.program_id(0).to(tl.int64), _scheme(physics)
    pair, point = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    inside, point = point < size, point % size
    i, j = (point // GRID[1]).to(tl.int32), (point % GRID[1]).to(tl.int32)
    old = (pair + pair // steps) * size
    before, g0 = _omega_and_tendency(psi + old, omega + old, i, j, GRID, scheme, GIVEN)
    after, g1 = _omega_and_tendency(psi + old + size, omega + old + size, i, j, GRID, scheme, GIVEN)
    value = (after - before) * scheme[2] - 0.5 * (g0 + g1)
    if forcing is not None:
        value -= tl.load(forcing + point)
    value = tl.where(inside & _off_walls(i, j, GRID), value, 0.0)
    tl.store(residual + pair * size + point, value, inside)
    tl.store(shares + program, tl.sum(times(value * value, 1 / COUNT), 0))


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
    GRID: tl.constexpr, scheme: tl.tuple, USE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    centre, change = _cotangents(sources, i, j, GRID, USE)
    q = _tendency_cotangents(sources, i, j, GRID, USE)
    swirl = _swirl(
        q, _read(psi, i + 1, j + 1, GRID), _read(psi, i - 1, j + 1, GRID),
        _read(psi, i + 1, j - 1, GRID), _read(psi, i - 1, j - 1, GRID),
    )  # fmt: skip
    diffusion = _second_differences(centre, q[0], q[1], q[2], q[3]) * scheme[1]
    value = change * scheme[2] + swirl * (0.25 * scheme[0]) + diffusion
    i, j = _wrap(i, j, GRID)
    return tl.where(_off_walls(i, j, GRID), value, 2 * value)


@triton.jit
def gradient_kernel(
    psi: tl.tensor, omega: tl.tensor, residual: tl.tensor, grad_residual: tl.tensor,
    grad_loss: tl.tensor, grad_psi: tl.tensor, grad_omega: tl.tensor, physics: tl.tensor,
    total: tl.tensor, frames: tl.tensor, GRID: tl.constexpr, GIVEN: tl.constexpr,
    USE: tl.constexpr, COUNT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    size: tl.constexpr = GRID[0] * GRID[1]
    element = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, element = element < total, tl.minimum(element, total - 1)
    frame, scheme = element // size, _scheme(physics)
    i, j = (element % size // GRID[1]).to(tl.int32), (element % GRID[1]).to(tl.int32)
    pair, has_before, has_after = (
        frame - frame // frames,
        frame % frames > 0,
        frame % frames < frames - 1,
    )
    scale_before = tl.zeros((BLOCK,), psi.dtype.element_ty)
    scale_after = scale_before
    if USE[0]:
        scale_before = times(tl.load(grad_loss + pair - 1, has_before, 0.0), 2 / COUNT)
        scale_after = times(tl.load(grad_loss + pair, has_after, 0.0), 2 / COUNT)
    sources = (
        residual + pair * size, grad_residual + pair * size, has_before, has_after, scale_before,
        scale_after,
    )  # fmt: skip
    own_psi, own_omega = psi + frame * size, omega + frame * size
    swirl = _swirl(
        _tendency_cotangents(sources, i, j, GRID, USE),
        _omega(own_psi, own_omega, i + 1, j + 1, GRID, scheme, GIVEN),
        _omega(own_psi, own_omega, i - 1, j + 1, GRID, scheme, GIVEN),
        _omega(own_psi, own_omega, i + 1, j - 1, GRID, scheme, GIVEN),
        _omega(own_psi, own_omega, i - 1, j - 1, GRID, scheme, GIVEN),
    )
    to_psi = swirl * (-0.25 * scheme[0])
    to_omega = _grad_omega(own_psi, sources, i, j, GRID, scheme, USE)
    at = frame * size + _in_lanes(i, j, GRID)
    if GIVEN:
        tl.store(grad_omega + at, to_omega, inside)
    else:
        curvature = _second_differences(
            to_omega,
            _grad_omega(own_psi, sources, i + 1, j, GRID, scheme, USE),
            _grad_omega(own_psi, sources, i - 1, j, GRID, scheme, USE),
            _grad_omega(own_psi, sources, i, j + 1, GRID, scheme, USE),
            _grad_omega(own_psi, sources, i, j - 1, GRID, scheme, USE),
        )
        to_psi = tl.where(_off_walls(i, j, GRID), to_psi - curvature * scheme[0], 0.0)
    tl.store(grad_psi + at, to_psi, inside)


@constant
def _plan(
    shape: torch.Size,
    factors: tuple[int, ...],
    walls: bool,
    given: bool,
    use: tuple[bool, bool] | None,
    *kind: Any,
) -> Launch:
    """Of the residual, or with ``use`` of the gradient."""
    settings = (target := Target(*kind)).settings("vorticity")
    nx, ny = (n * s for n, s in zip(shape[3:], factors, strict=True))
    count, block = (nx - 2) * (ny - 2) if walls else nx * ny, settings.rows
    fixed = {"GRID": (nx, ny, *factors, walls), "GIVEN": given, "COUNT": count, "BLOCK": block}
    fixed |= target.options(settings)
    if use is None:
        programs = shape[0] * (shape[1] - 1) * tiles_in(nx * ny, block)
        return Launch(residual_kernel, (programs,), steps=shape[1] - 1, **fixed)
    grid = (tiles_in(shape.numel(), block),)
    return Launch(gradient_kernel, grid, total=shape.numel(), frames=shape[1], USE=use, **fixed)


def _prepared(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, use: tuple[bool, bool] | None
) -> tuple[Launch, Tensor]:
    (psi, omega, _), (h, dt, viscosity, lid_speed) = fields, scheme
    variant = lid_speed is not None, omega is not None, use
    physics = numbers(psi, h**-2, viscosity / h**2, 1 / dt, 2 * (lid_speed or 0.0) / h)
    return _plan(psi.shape, tuple(factors), *variant, *kind_of(psi)), physics


def _or_placeholder(tensors: Sequence[Tensor | None], placeholder: Tensor) -> list[Tensor]:
    """A kernel never reads through the pointer that stands for an absent tensor."""
    return [placeholder if tensor is None else tensor.contiguous() for tensor in tensors]


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    psi = fields[0]
    with native.on_device(psi):
        launch, physics = _prepared(fields, factors, scheme, None)
        residual = psi.new_empty(len(psi), psi.shape[1] - 1, *launch.fixed["GRID"][:2])
        shares = psi.new_empty(launch.grid, dtype=torch.float64)
        inputs = *_or_placeholder(fields[:2], residual), native.dense(fields[2])
        launch(*inputs, residual, shares, physics)
    return residual, shares.view(*residual.shape[:2], -1).sum(2).to(psi.dtype)


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    psi, omega, _ = fields
    grad_psi = psi.new_empty(psi.shape)
    grad_omega = None if omega is None else psi.new_empty(psi.shape)
    use = cotangent[2] is not None, cotangent[1] is not None
    with native.on_device(psi):
        launch, physics = _prepared(fields, factors, scheme, use)
        launch(*_or_placeholder((psi, omega, *cotangent, grad_psi, grad_omega), grad_psi), physics)
    return grad_psi, psi.new_empty(0) if grad_omega is None else grad_omega
