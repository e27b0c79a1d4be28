"""Global and shared memory. Each refuses an access that is out of bounds or misaligned."""

import types

import numpy as np

# Where shared memory begins, so that a null address is out of bounds.
SHARED_BASE = 1024
# A NaN as float32, bfloat16 and float16.
_UNWRITTEN = 0x7FC07FC0


class IllegalAddress(Exception):
    pass


def _require(legal, addresses, size, space):
    if (misaligned := addresses % size != 0).any():
        raise IllegalAddress(f"{size} bytes at {addresses[misaligned].flat[0]:#x} are misaligned")
    if not legal.all():
        raise IllegalAddress(f"{size} bytes at {addresses[~legal].flat[0]:#x} are outside {space}")


def _extent(tensor):
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.itemsize


class Global:
    """The memory of a launch's own tensors, in place."""

    def __init__(self, tensors):
        starts, ends = np.array(sorted(_extent(t) for t in tensors if t.numel())).T
        self._starts, self._ends = starts, np.maximum.accumulate(ends)
        self._origin = int(starts[0]) // 16 * 16
        size = (int(self._ends[-1]) - self._origin + 15) // 16 * 16
        interface = {"data": (self._origin, False), "shape": (size,), "typestr": "|u1"}
        self.bytes = np.asarray(types.SimpleNamespace(__array_interface__=interface))

    def locate(self, addresses, size, threads):
        """The places in :attr:`bytes` of accesses of this size by these threads."""
        tensor = np.searchsorted(self._starts, addresses, "right") - 1
        legal = (tensor >= 0) & (addresses + size <= self._ends[tensor])
        _require(legal, addresses, size, "the launch's tensors")
        return addresses - self._origin


class Shared:
    """That of several blocks, end to end."""

    def __init__(self, size, blocks, block_size):
        self._size, room = size, (size + 15) // 16 * 16
        self.bytes = np.full(blocks * room // 4, _UNWRITTEN, np.uint32).view(np.uint8)
        self._origins = np.arange(blocks).repeat(block_size) * room - SHARED_BASE

    def locate(self, addresses, size, threads):
        addresses = addresses & 0xFFFFFFFF
        legal = (addresses >= SHARED_BASE) & (addresses + size <= SHARED_BASE + self._size)
        _require(legal, addresses, size, "shared memory")
        return addresses + self._origins[threads]
