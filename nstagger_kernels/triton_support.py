"""What all Triton kernels share: tile products, GELU, sums of partial sums, and the target."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import torch_state

if not hasattr(tl.constexpr, "__getitem__"):  # Triton 3.3 cannot index a constant tuple
    tl.constexpr.__getitem__ = lambda self, i: tl.constexpr(self.value[getattr(i, "value", i)])

_SUMMED_AT_ONCE = 32


def target() -> Any:
    """The GPU's ``backend`` and ``arch``; None in the interpreter."""
    if os.environ.get("TRITON_INTERPRET") == "1":
        return None
    return triton.runtime.driver.active.get_current_target()


def product_precision() -> str:
    """Tensor cores at float32 accuracy, or TF32 where torch's settings allow it and it exists.

    On AMD's data-centre cards "ieee" products already run on the matrix cores.
    """
    gpu, allowed = target(), torch_state.allows_tf32()
    if gpu is not None and gpu.backend == "cuda" and gpu.arch >= 80:
        return "tf32" if allowed else "tf32x3"
    return "tf32" if allowed and gpu is not None and gpu.arch == "gfx942" else "ieee"


def lacks_tensor_cores() -> bool:
    """For float32, as sm_75 does. A product's operands then take many more registers."""
    return getattr(gpu := target(), "backend", None) == "cuda" and gpu.arch < 80


def tile(like: Tensor, size: int, most: int = 64) -> int:
    """A tile's side for an axis of this size. ``tl.dot`` takes no fewer than 16."""
    return 16 if like.dtype == torch.float64 else max(16, min(most, triton.next_power_of_2(size)))


def product_options(like: Tensor, held: int) -> dict[str, Any]:
    """For a kernel with a :func:`product` that holds so many sums. Two stages fit 64 KiB."""
    plain = lacks_tensor_cores()
    step = 16 if plain or like.dtype == torch.float64 else 32
    warps = 8 if held > (1024 if plain else 2048) else 4
    options = {"PRECISION": product_precision(), "STEP": step, "num_stages": 2, "num_warps": warps}
    return options | register_limit(255)


def register_limit(most: int) -> dict[str, int]:
    """Left to itself, ptxas spills a few bytes to reach the next level of occupancy."""
    return {"maxnreg": most} if getattr(target(), "backend", None) == "cuda" else {}


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    if a.dtype == tl.float64:  # not every target has a float64 dot
        result = tl.sum(a[:, :, None] * b[None, :, :], 1)
    else:
        result = tl.dot(a, b, input_precision=PRECISION)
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
    step: tl.constexpr = STEP if (DEPTH - 1) % STEP >= 16 else 16
    total = tl.zeros((rows.shape[0], columns.shape[1]), rows.dtype.element_ty)
    k = tl.arange(0, step)
    rows += k[None, :].to(tl.int64) * along_row
    columns += k[:, None].to(tl.int64) * along_column
    for start in range(0, DEPTH, step):
        a = tl.load(rows, has_row & (k[None, :] < DEPTH - start), 0.0)
        b = tl.load(columns, has_column & (k[:, None] < DEPTH - start), 0.0)
        if GELU:
            a *= normal_cdf(a)
        total += dot(a, b, PRECISION)
        rows += tl.full((1, 1), step, tl.int64) * along_row
        columns += tl.full((1, 1), step, tl.int64) * along_column
    return total


@triton.jit
def normal_cdf(z: tl.tensor) -> tl.tensor:
    return 0.5 + 0.5 * tl.erf(z * tl.full((1, 1), 0.7071067811865476, z.dtype))


@triton.jit
def gelu_slope(z: tl.tensor, cdf: tl.tensor) -> tl.tensor:
    return cdf + z * tl.exp(-0.5 * z * z) * tl.full((1, 1), 0.3989422804014327, z.dtype)


@triton.jit
def totals_kernel(
    sums: tl.tensor, chunks: tl.tensor, parts: tl.tuple, BOUNDS: tl.constexpr, COUNT: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:  # fmt: skip
    at = tl.program_id(0).to(tl.int64) * SIDE + tl.arange(0, SIDE)
    chunk = tl.arange(0, SIDE).to(tl.int64)[:, None]
    total, done = tl.zeros((SIDE, SIDE), sums.dtype.element_ty), 0
    while done < chunks:
        inside = (chunk + done < chunks) & (at[None, :] < BOUNDS[COUNT])
        total += tl.load(sums + (chunk + done) * BOUNDS[COUNT] + at[None, :], inside, 0.0)
        done += SIDE
    values = tl.sum(total, 0)
    for k in tl.static_range(COUNT):
        tl.store(parts[k] + (at - BOUNDS[k]), values, (at >= BOUNDS[k]) & (at < BOUNDS[k + 1]))


def totals(sums: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Each row of ``sums`` holds arrays of these shapes end to end. Adds the rows, repeatably."""
    parts = [sums.new_empty(shape) for shape in shapes]
    filled = tuple(part for part in parts if part.numel())
    bounds = tuple(itertools.accumulate((part.numel() for part in filled), initial=0))
    programs = triton.cdiv(bounds[-1], _SUMMED_AT_ONCE)
    totals_kernel[(programs,)](sums, len(sums), filled, bounds, len(filled), _SUMMED_AT_ONCE)
    return parts


def chunk_of(rows: int, least: int) -> int:
    """The rows whose weight gradients one program sums: few, until a large GPU is full."""
    return max(least, min(512, triton.next_power_of_2(triton.cdiv(rows, 512))))
