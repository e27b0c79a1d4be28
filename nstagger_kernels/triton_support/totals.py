"""Gradients of weights: each program sums a chunk of rows, and one more kernel the chunks.

There are no atomics, so results repeat.
"""

import itertools
import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import Launch, Target, tiles_in

_SUMMED_AT_ONCE = 32
# A longer chunk would leave the cache between a kernel's passes over it.
_LONGEST_CHUNK = 512


@triton.jit
def totals_kernel(
    sums: tl.tensor, parts: tl.tuple, chunks: tl.tensor, BOUNDS: tl.constexpr, COUNT: tl.constexpr,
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


class Totals:
    """A row of sums for each chunk holds arrays of these shapes, end to end.

    Args:
        step: A chunk is a multiple of so many rows.
        programs: How many chunks fill the GPU in whole waves.
    """

    def __init__(
        self, target: Target, shapes: Sequence[Sequence[int]], rows: int, step: int, programs: int
    ) -> None:
        self.chunk = step * min(tiles_in(rows, programs * step), tiles_in(_LONGEST_CHUNK, step))
        self.chunks, self._shapes = tiles_in(rows, self.chunk), shapes
        bounds = tuple(itertools.accumulate(map(math.prod, shapes), initial=0))
        self.size, self._like = bounds[-1], torch.empty(0, dtype=target.wide, device=target.device)
        self._launch = Launch(
            totals_kernel, (tiles_in(self.size, _SUMMED_AT_ONCE),), chunks=self.chunks,
            BOUNDS=bounds, COUNT=len(shapes), SIDE=_SUMMED_AT_ONCE,
        )  # fmt: skip

    def empty(self) -> Tensor:
        return self._like.new_empty(self.chunks * self.size)

    def __call__(self, sums: Tensor) -> tuple[Tensor, ...]:
        parts = tuple(map(sums.new_empty, self._shapes))
        self._launch(sums, parts)
        return parts
