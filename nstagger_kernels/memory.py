"""Uninitialised tensors for the kernels to fill, with large blocks on the CPU reused.

``malloc`` hands a large block back to the system when it is freed, and touching fresh pages
again costs about as much as the kernel that fills them. The latest blocks are therefore kept, up to
``NSTAGGER_CPU_CACHE_MB`` (default 1024; 0 leaves all allocation to torch).

No Python code runs when a tensor dies, since Python would discard a Ctrl-C that is raised there.
"""

import contextlib
import functools
import itertools
import math
import mmap
import os
import re
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from . import constants

_SMALLEST_CACHED = 1 << 20
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def _idle_limit() -> int:
    setting = os.environ.get("NSTAGGER_CPU_CACHE_MB", "1024")
    if not setting.isdigit():
        raise ValueError(f"NSTAGGER_CPU_CACHE_MB must be a whole number; got {setting!r}")
    return int(setting) << 20


_IDLE_LIMIT = _idle_limit()
# Oldest first, each with the array that it was lent to. Whoever pops a key owns that block, so
# threads need no lock, and an interrupt can at worst free a block.
_blocks: dict[int, tuple[mmap.mmap, weakref.ref[np.ndarray]]] = {}
_keys = itertools.count()


def empty(like: Tensor, shape: Sequence[int], strides: Sequence[int] | None = None) -> Tensor:
    """With the dtype of ``like``. ``strides`` must describe a dense layout."""
    size = math.prod(shape) * like.itemsize
    if not (_SMALLEST_CACHED <= size <= _IDLE_LIMIT and like.is_cpu and like.dtype in _NUMPY_TYPES):
        return like.new_empty(shape) if strides is None else like.new_empty_strided(shape, strides)
    block = _idle_block(size) or _new_block(size)
    steps = None if strides is None else [stride * like.itemsize for stride in strides]
    array: np.ndarray = np.ndarray(shape, _NUMPY_TYPES[like.dtype], block, strides=steps)
    _blocks[next(_keys)] = block, weakref.ref(array)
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


def _idle_block(size: int) -> mmap.mmap | None:
    """The smallest that fits, and of those the latest, which the CPU's cache may still hold."""
    fitting = [
        (len(block), -key)
        for key, (block, borrower) in _blocks.copy().items()
        if borrower() is None and size <= len(block) <= 2 * size
    ]
    taken = _blocks.pop(-min(fitting)[1], None) if fitting else None
    return taken[0] if taken else None


def _new_block(size: int) -> mmap.mmap:
    """A block that is forgotten here is freed with its last tensor."""
    sizes = {key: len(block) for key, (block, _) in _blocks.copy().items()}
    held = size + sum(sizes.values())
    if not _has_room(held):  # torch's own tensors need room too, and cannot ask for it
        for key in [key for key, (_, borrower) in _blocks.copy().items() if borrower() is None]:
            _blocks.pop(key, None)
            held -= sizes.pop(key, 0)
    for key, length in sizes.items():
        if held > _IDLE_LIMIT:
            _blocks.pop(key, None)
            held -= length
    if not _has_room(2 * size):
        constants.clear()
    try:
        block = _mapped(size)
    except OSError:
        raise MemoryError(
            f"no room for a tensor of {size / 1e6:,.0f} MB; use a smaller batch"
        ) from None
    with contextlib.suppress(AttributeError, OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _mapped(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # private, so a fork shares nothing


def _has_room(size: int) -> bool:
    """In the address space, and on Linux also in the machine's and the container's memory."""
    try:
        _mapped(size).close()
    except OSError:
        return False
    room = [math.inf]
    with contextlib.suppress(OSError, IndexError):
        room.append(1024 * _figure("/proc/meminfo", "MemAvailable:"))
        room.append(
            _figure("/sys/fs/cgroup/memory.max") - _figure("/sys/fs/cgroup/memory.stat", "anon")
        )
    return size <= min(room)


def _figure(file: str, label: str = "") -> int:
    return int(re.findall(rf"(?m)^{label} *(\d+)", Path(file).read_text())[0])
