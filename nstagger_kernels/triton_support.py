"""What all Triton kernels share: tile products, GELU, sums of partial sums, and the target."""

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


def tile(like: Tensor, size: int, most: int = 64) -> int:
    """A tile's side for an axis of this size. ``tl.dot`` takes no fewer than 16."""
    return 16 if like.dtype == torch.float64 else max(16, min(most, triton.next_power_of_2(size)))


def product_options(like: Tensor, held: int) -> dict[str, Any]:
    """For a kernel with a :func:`product` that holds so many sums. Two stages fit 64 KiB."""
    step, warps = 16 if like.dtype == torch.float64 else 32, 8 if held > 2048 else 4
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
    DEPTH: tl.constexpr, STEP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Rows, given by pointers ``(M, 1)`` to their starts and a stride, times columns ``(1, N)``."""
    step: tl.constexpr = STEP if DEPTH > 16 else 16
    total = tl.zeros((rows.shape[0], columns.shape[1]), rows.dtype.element_ty)
    k = tl.arange(0, step)
    rows += k[None, :].to(tl.int64) * along_row
    columns += k[:, None].to(tl.int64) * along_column
    for start in range(0, DEPTH, step):
        a = tl.load(rows, has_row & (k[None, :] < DEPTH - start), 0.0)
        b = tl.load(columns, has_column & (k[:, None] < DEPTH - start), 0.0)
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
def _store_part(
    part: tl.tensor, at: tl.tensor, values: tl.tensor, BEGIN: tl.constexpr, END: tl.constexpr
) -> None:
    if END > BEGIN:
        tl.store(part + (at - BEGIN), values, (at >= BEGIN) & (at < END))


@triton.jit
def totals_kernel(
    sums: tl.tensor, chunks: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor,
    e: tl.tensor, ENDS: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    at = tl.program_id(0).to(tl.int64) * SIDE + tl.arange(0, SIDE)
    chunk = tl.arange(0, SIDE).to(tl.int64)[:, None]
    total, done = tl.zeros((SIDE, SIDE), sums.dtype.element_ty), 0
    while done < chunks:
        inside = (chunk + done < chunks) & (at[None, :] < ENDS[4])
        total += tl.load(sums + (chunk + done) * ENDS[4] + at[None, :], inside, 0.0)
        done += SIDE
    values = tl.sum(total, 0)
    _store_part(a, at, values, 0, ENDS[0])
    _store_part(b, at, values, ENDS[0], ENDS[1])
    _store_part(c, at, values, ENDS[1], ENDS[2])
    _store_part(d, at, values, ENDS[2], ENDS[3])
    _store_part(e, at, values, ENDS[3], ENDS[4])


def totals(sums: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Each row of ``sums`` holds up to five arrays end to end. Adds the rows, in a fixed order."""
    parts = [sums.new_empty(shape) for shape in shapes]
    ends = tuple(sum(part.numel() for part in parts[: count + 1]) for count in range(5))
    pointers = [part if part.numel() else sums for part in parts] + [sums] * (5 - len(parts))
    programs = triton.cdiv(ends[-1], _SUMMED_AT_ONCE)
    totals_kernel[(programs,)](sums, len(sums), *pointers, ends, _SUMMED_AT_ONCE)
    return parts
