"""The MAC residual fused with the staggered gather, and its gradient with the scatter.

A thread takes one fine-grid point and reads its stencil straight from the lanes; neighbours share
those reads through the cache. A point is a tuple ``(x, y, z)``, with ``z = 0`` in 2D. ``GRID`` is
``(nx, ny, nz, sx, sy, sz, dims)``, ``STENCIL`` is ``(conservative, *Laplacian weights)`` and
``physics`` holds ``ρ / dt``, ``ρ`` and ``μ``. Components and stencil offsets are loop variables,
which keeps the code small and in registers.
"""

import math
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
from .reference import LAPLACIAN, Scheme


@triton.jit
def _moved(at: tl.tuple, axis: tl.tensor, step: tl.constexpr) -> tl.tuple:
    return at[0] + step * (axis == 0), at[1] + step * (axis == 1), at[2] + step * (axis == 2)


@triton.jit
def _within(at: tl.tuple, GRID: tl.constexpr, RIM: tl.constexpr) -> tl.tensor:
    """One comparison, since LLVM packs several into a vector that takes a stack slot."""
    low = tl.minimum(at[0], at[1])
    high = tl.maximum(at[0] - GRID[0], at[1] - GRID[1])
    if GRID[6] == 3:
        low, high = tl.minimum(low, at[2]), tl.maximum(high, at[2] - GRID[2])
    return tl.minimum(low, -1 - high) >= RIM


@triton.jit
def _locate(element: tl.tensor, GRID: tl.constexpr) -> tl.tuple:
    """The field that an element lies in, and its point."""
    row = element // GRID[2]
    x, y, z = row // GRID[1] % GRID[0], row % GRID[1], element % GRID[2]
    return row // (GRID[0] * GRID[1]), (x.to(tl.int32), y.to(tl.int32), z.to(tl.int32))


@triton.jit
def _in_lanes(channel: tl.tensor, at: tl.tuple, GRID: tl.constexpr) -> tl.tensor:
    lane = (at[0] % GRID[3] * GRID[4] + at[1] % GRID[4]) * GRID[5] + at[2] % GRID[5]
    field = (lane * (2 * GRID[6] - 2) + channel).to(tl.int64)
    slab = field * (GRID[0] // GRID[3]) + at[0] // GRID[3]
    row = slab * (GRID[1] // GRID[4]) + at[1] // GRID[4]
    return row * (GRID[2] // GRID[5]) + at[2] // GRID[5]


@triton.jit
def _on_faces(c: tl.tensor, at: tl.tuple, GRID: tl.constexpr) -> tl.tensor:
    return ((c * GRID[0] + at[0]).to(tl.int64) * GRID[1] + at[1]) * GRID[2] + at[2]


@triton.jit
def _slopes(
    frame: tl.tensor, k: tl.tensor, axis: tl.tensor, at: tl.tuple, GRID: tl.constexpr
) -> tl.tuple:
    """Of the potential's part k along an axis, in this frame and the next."""
    size: tl.constexpr = (2 * GRID[6] - 2) * GRID[0] * GRID[1] * GRID[2]
    ahead = _moved(at, axis, 1)
    here, there = frame + _in_lanes(k, at, GRID), frame + _in_lanes(k, ahead, GRID)
    has_here, has_there = _within(at, GRID, 0), _within(ahead, GRID, 0)
    old = tl.load(there, has_there, 0.0) - tl.load(here, has_here, 0.0)
    return old, tl.load(there + size, has_there, 0.0) - tl.load(here + size, has_here, 0.0)


@triton.jit
def _velocities(frame: tl.tensor, c: tl.tensor, at: tl.tuple, GRID: tl.constexpr) -> tl.tuple:
    if GRID[6] == 2:
        old, new = _slopes(frame, 0, 1 - c, at, GRID)
        return old * (1 - 2 * c), new * (1 - 2 * c)
    else:
        old, new = _slopes(frame, (c + 2) % 3, (c + 1) % 3, at, GRID)
        less_old, less_new = _slopes(frame, (c + 1) % 3, (c + 2) % 3, at, GRID)
        return old - less_old, new - less_new


@triton.jit
def _middle(frame: tl.tensor, c: tl.tensor, at: tl.tuple, GRID: tl.constexpr) -> tl.tensor:
    old, new = _velocities(frame, c, at, GRID)
    return 0.5 * (old + new)


@triton.jit
def _neighbour(
    index: tl.tensor, at: tl.tuple, like: tl.tensor, GRID: tl.constexpr, STENCIL: tl.constexpr
) -> tl.tuple:
    """A point of the Laplacian's stencil, and its weight."""
    x, y, z = index % 3 - 1, index // 3 % 3 - 1, (index // 9 - 1) * (GRID[6] - 2)
    shell, one = x * x + y * y + z * z, tl.full((1,), 1, like.dtype)
    outer = tl.where(shell == 2, times(one, STENCIL[2]), times(one, STENCIL[3]))
    return (at[0] + x, at[1] + y, at[2] + z), tl.where(shell == 1, times(one, STENCIL[1]), outer)


@triton.jit
def residual_kernel(
    lanes: tl.tensor, weights: tl.tensor, wall_velocity: tl.tensor, residual: tl.tensor,
    shares: tl.tensor, physics: tl.tensor, steps: tl.tensor, GRID: tl.constexpr,
    STENCIL: tl.constexpr, COUNT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the residual, and this program's share of both losses."""
    dims: tl.constexpr = GRID[6]
    points: tl.constexpr = GRID[0] * GRID[1] * GRID[2]
    blocks: tl.constexpr = (dims * points + BLOCK - 1) // BLOCK
    program = tl.program_id(0).to(tl.int64)
    pair, face = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    exists, face = face < dims * points, face % (dims * points)
    c, at = _locate(face, GRID)
    c = c.to(tl.int32)
    frame = lanes + (pair + pair // steps) * (2 * dims - 2) * points
    old, new = _velocities(frame, c, at, GRID)
    own, behind = 0.5 * (old + new), _moved(at, c, -1)
    after, before = _middle(frame, c, _moved(at, c, 1), GRID), _middle(frame, c, behind, GRID)
    advection = (after + before if STENCIL[0] else 2 * own) * (after - before)
    for turn in range(2 * dims - 2):
        d, high = (c + 1 + turn // 2) % dims, turn % 2
        carrier = _middle(frame, d, _moved(at, d, high), GRID)
        carrier += _middle(frame, d, _moved(behind, d, high), GRID)
        sign = 2 * high - 1
        advection += carrier * sign * (_middle(frame, c, _moved(at, d, sign), GRID) - own)
    laplacian = tl.zeros_like(own)
    for index in range(3**dims):
        near, weight = _neighbour(index, at, own, GRID, STENCIL)
        laplacian += weight * (_middle(frame, c, near, GRID) - own)
    inner, later = exists & _within(at, GRID, 1), frame + (2 * dims - 2) * points
    push = tl.load(later + _in_lanes(2 * dims - 3, at, GRID), inner, 0.0)
    push -= tl.load(later + _in_lanes(2 * dims - 3, behind, GRID), inner, 0.0)
    value = (new - old) * tl.load(physics) + advection * (0.25 * tl.load(physics + 1)) + push
    value -= laplacian * tl.load(physics + 2)
    face += pair * dims * points
    boundary = tl.load(weights + face)
    value = tl.where(boundary == 0, value, boundary * (new - tl.load(wall_velocity + face)))
    value = tl.where(inner, value, 0.0)
    tl.store(residual + face, value, exists)
    square = times(value * value, 1 / COUNT)
    tl.store(shares + 2 * program, tl.sum(tl.where(boundary == 0, square, 0.0), 0))
    tl.store(shares + 2 * program + 1, tl.sum(tl.where(boundary == 0, 0.0, square / dims), 0))


@triton.jit
def _cotangents(
    sources: tl.tuple, c: tl.tensor, at: tl.tuple, GRID: tl.constexpr, USE: tl.constexpr
) -> tl.tuple:
    """Of R on a fluid face, and of u' on a boundary face. ``USE``: has losses, has a field."""
    weights, residual, grad, first, exists, on_fluid, on_walls = sources
    face, inner = first + _on_faces(c, at, GRID), exists & _within(at, GRID, 1)
    weight = tl.load(weights + face, inner, 0.0)
    total = tl.zeros_like(weight)
    if USE[0]:
        total += tl.where(weight == 0, on_fluid, on_walls) * tl.load(residual + face, inner, 0.0)
    if USE[1]:
        total += tl.load(grad + face, inner, 0.0)
    return tl.where(weight == 0, total, 0.0), weight * total


@triton.jit
def _q(
    sources: tl.tuple, c: tl.tensor, at: tl.tuple, GRID: tl.constexpr, USE: tl.constexpr
) -> tl.tensor:
    on_fluid, _ = _cotangents(sources, c, at, GRID, USE)
    return on_fluid


@triton.jit
def _velocity_gradient(
    frame: tl.tensor, sources: tl.tuple, is_new: tl.tensor, c: tl.tensor, at: tl.tuple,
    physics: tl.tensor, GRID: tl.constexpr, STENCIL: tl.constexpr, USE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """What one step's residual gives to its new velocity, or to its old one."""
    dims: tl.constexpr = GRID[6]
    own, on_walls = _cotangents(sources, c, at, GRID, USE)
    advection = tl.zeros_like(own)
    for side in range(2):
        sign = 2 * side - 1
        near = _moved(at, c, sign)
        difference = own - _q(sources, c, near, GRID, USE)
        advection += 2 * sign * difference * _middle(frame, c, at if STENCIL[0] else near, GRID)
    for turn in range(2 * dims - 2):
        d, sign = (c + 1 + turn // 2) % dims, turn % 2 * 2 - 1
        edge = _moved(at, d, turn % 2)
        behind = _moved(edge, c, -1)
        u, u_behind = _middle(frame, d, edge, GRID), _middle(frame, d, behind, GRID)
        # This component is carried along d, and carries component d along itself.
        advection -= sign * (own + _q(sources, c, _moved(at, d, sign), GRID, USE)) * (u + u_behind)
        both = _q(sources, d, edge, GRID, USE) + _q(sources, d, behind, GRID, USE)
        advection += both * (u - u_behind)
    laplacian = tl.zeros_like(own)
    for index in range(3**dims):
        near, weight = _neighbour(index, at, own, GRID, STENCIL)
        laplacian += weight * (_q(sources, c, near, GRID, USE) - own)
    half = advection * (0.125 * tl.load(physics + 1)) - laplacian * (0.5 * tl.load(physics + 2))
    change = own * tl.load(physics)
    return tl.where(_within(at, GRID, 0), half + tl.where(is_new, change + on_walls, -change), 0.0)


@triton.jit
def gradient_kernel(
    lanes: tl.tensor, weights: tl.tensor, residual: tl.tensor, grad_residual: tl.tensor,
    grad_losses: tl.tensor, gradient: tl.tensor, physics: tl.tensor, total: tl.tensor,
    frames: tl.tensor, GRID: tl.constexpr, STENCIL: tl.constexpr, USE: tl.constexpr,
    COUNT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A thread takes one part of the potential; those of the first part take the pressure too."""
    dims: tl.constexpr = GRID[6]
    parts: tl.constexpr = 2 * dims - 3
    points: tl.constexpr = GRID[0] * GRID[1] * GRID[2]
    element = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = element < total
    field, at = _locate(tl.minimum(element, total - 1), GRID)
    own_frame, k = field // parts, (field % parts).to(tl.int32)
    to_potential = tl.zeros((BLOCK,), lanes.dtype.element_ty)
    to_pressure = to_potential
    for age in range(2):  # the step that ends at this frame, then the one that begins here
        exists = own_frame % frames != age * (frames - 1)
        first_frame = tl.where(exists, own_frame - 1 + age, 0)
        pair = first_frame - first_frame // frames
        on_fluid, on_walls = tl.zeros_like(to_potential), tl.zeros_like(to_potential)
        if USE[0]:
            on_fluid = times(tl.load(grad_losses + 2 * pair), 2 / COUNT)
            on_walls = times(tl.load(grad_losses + 2 * pair + 1), 2 / COUNT / dims)
        sources = weights, residual, grad_residual, pair * dims * points, exists, on_fluid, on_walls
        frame = lanes + first_frame * (parts + 1) * points
        for term in range(4):  # a_k enters two components, each at two faces
            second, shifted = term // 2, term % 2
            c, axis = (k + dims + 1 + second) % 3, (k + dims + 2 - second) % 3
            face = _moved(at, axis, -shifted)
            share = _velocity_gradient(
                frame, sources, age == 0, c, face, physics, GRID, STENCIL, USE
            )
            to_potential += tl.where(exists, share * (2 * shifted - 1) * (1 - 2 * second), 0.0)
        if age == 0:
            for own in range(dims):
                to_pressure += _q(sources, own, at, GRID, USE)
                to_pressure -= _q(sources, own, _moved(at, own, 1), GRID, USE)
    out = gradient + own_frame * (parts + 1) * points
    tl.store(out + _in_lanes(k, at, GRID), to_potential, inside)
    tl.store(out + _in_lanes(parts, at, GRID), to_pressure, inside & (k == 0))


@constant
def _plan(
    faces: torch.Size,
    factors: tuple[int, ...],
    conservative: bool,
    use: tuple[bool, bool] | None,
    *kind: Any,
) -> Launch:
    """Of the residual, or with ``use`` of the gradient."""
    settings = (target := Target(*kind)).settings("mac")
    (batch, steps, dims, *grid), block, flat = faces, settings.rows, (1,) * (3 - len(factors))
    fixed = {
        "GRID": (*grid, *flat, *factors, *flat, dims),
        "STENCIL": (conservative, *LAPLACIAN[dims], *flat),
        "COUNT": math.prod(n - 2 for n in grid),
        "BLOCK": block,
        **target.options(settings),
    }
    if use is None:
        programs = batch * steps * tiles_in(faces[2:].numel(), block)
        return Launch(residual_kernel, (programs,), steps=steps, **fixed)
    total = batch * (steps + 1) * (2 * dims - 3) * math.prod(grid)
    programs = tiles_in(total, block)
    return Launch(gradient_kernel, (programs,), total=total, frames=steps + 1, USE=use, **fixed)


def _prepared(
    weights: Tensor, factors: Sequence[int], scheme: Scheme, use: tuple[bool, bool] | None
) -> tuple[Launch, Tensor]:
    launch = _plan(weights.shape, tuple(factors), bool(scheme.conservative), use, *kind_of(weights))
    return launch, numbers(weights, scheme.density / scheme.dt, scheme.density, scheme.viscosity)


def forward(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[Tensor, Tensor]:
    lanes, weights, _ = fields
    with native.on_device(lanes):
        launch, physics = _prepared(weights, factors, scheme, None)
        residual = lanes.new_empty(weights.shape)
        shares = lanes.new_empty(*launch.grid, 2, dtype=torch.float64)
        launch(*map(native.dense, fields), residual, shares, physics)
    return residual, shares.view(*weights.shape[:2], -1, 2).sum(2).to(lanes.dtype)


def backward(
    fields: Sequence[Any], factors: Sequence[int], scheme: Scheme, cotangent: Sequence[Any]
) -> list[Tensor]:
    lanes, weights, _ = fields
    gradient = lanes.new_empty(lanes.shape)
    use = cotangent[2] is not None, cotangent[1] is not None
    # A kernel never reads through the pointer that stands for an absent tensor.
    inputs = [gradient if t is None else t.contiguous() for t in (lanes, weights, *cotangent)]
    with native.on_device(lanes):
        launch, physics = _prepared(weights, factors, scheme, use)
        launch(*inputs, gradient, physics)
    return [gradient]
