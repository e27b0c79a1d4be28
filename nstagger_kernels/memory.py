"""Uninitialised tensors for the kernels to fill, with large blocks on the CPU reused.

``malloc`` hands a large block back to the system when it is freed, and touching fresh pages
again costs about as much as the kernel that fills them. Freed blocks are therefore kept, up to
``NSTAGGER_CPU_CACHE_MB`` (default 1024; 0 leaves all allocation to torch).
"""

import contextlib
import functools
import math
import mmap
import os
import threading
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_SMALLEST_CACHED = 1 << 20
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def _idle_limit() -> int:
    setting = os.environ.get("NSTAGGER_CPU_CACHE_MB", "1024")
    if not setting.isdigit():
        raise ValueError(f"NSTAGGER_CPU_CACHE_MB must be a whole number; got {setting!r}")
    return int(setting) << 20


_IDLE_LIMIT = _idle_limit()
_idle: list[mmap.mmap] = []
# Only ever tried, never waited for: a garbage collection can release a block at any moment.
_lock = threading.Lock()


def empty(like: Tensor, shape: Sequence[int], strides: Sequence[int] | None = None) -> Tensor:
    """With the dtype of ``like``. ``strides`` must describe a dense layout."""
    size = math.prod(shape) * like.itemsize
    if not (_SMALLEST_CACHED <= size <= _IDLE_LIMIT and like.is_cpu):
        return like.new_empty(shape) if strides is None else like.new_empty_strided(shape, strides)
    block = _take(size)
    steps = None if strides is None else [stride * like.itemsize for stride in strides]
    array: np.ndarray = np.ndarray(shape, _NUMPY_TYPES[like.dtype], block, strides=steps)
    weakref.finalize(array, _release, block).atexit = False
    return torch.from_numpy(array)


@functools.lru_cache(maxsize=256)
def channels_last_strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Of ``(B, C, *grid)`` stored as ``(B, *grid, C)``."""
    strides = [shape[1]]
    for size in reversed(shape[2:]):
        strides.insert(0, strides[0] * size)
    return strides[0], 1, *strides[1:]


def empty_channels_last(like: Tensor, channels: int) -> Tensor:
    """``(B, channels, *grid)`` on the batch and grid of ``like``, with channels innermost."""
    shape = (like.shape[0], channels, *like.shape[2:])
    return empty(like, shape, channels_last_strides(shape))


def _take(size: int) -> mmap.mmap:
    if _lock.acquire(blocking=False):
        try:
            if fitting := [block for block in reversed(_idle) if size <= len(block) <= 2 * size]:
                _idle.remove(block := min(fitting, key=len))
                return block
        finally:
            _lock.release()
    try:
        block = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # private, so a fork shares nothing
    except OSError:
        raise MemoryError(
            f"no room for a tensor of {size / 1e6:,.0f} MB; use a smaller batch"
        ) from None
    with contextlib.suppress(AttributeError, OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _release(block: mmap.mmap) -> None:
    if _lock.acquire(blocking=False):
        try:
            _idle.append(block)
            while sum(map(len, _idle)) > _IDLE_LIMIT:
                del _idle[0]
        finally:
            _lock.release()
