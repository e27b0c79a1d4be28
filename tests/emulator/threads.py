"""The registers of the threads that step together."""

import numpy as np

from .memory import SHARED_BASE, Shared

WARP = 32
TYPES = {
    **{f"{kind}{bits}": np.dtype(f"u{bits // 8}") for kind in "bu" for bits in (8, 16, 32, 64)},
    **{f"s{bits}": np.dtype(f"i{bits // 8}") for bits in (8, 16, 32, 64)},
    **{f"f{bits}": np.dtype(f"f{bits // 8}") for bits in (16, 32, 64)},
    "pred": np.dtype(bool),
}


class Threads:
    """Those of some of a launch's blocks.

    Attributes:
        active: Which of them execute the current instruction; None for all.
    """

    def __init__(self, launch, blocks):
        self.launch, self.count, self.active = launch, len(blocks) * launch.block_size, None
        self.index = np.arange(self.count)
        self.lane = self.index % WARP
        self.shared = Shared(launch.shared_bytes, len(blocks), launch.block_size)
        z, y, x = np.unravel_index(np.repeat(blocks, launch.block_size), launch.grid[::-1])
        special = {
            "%tid.x": self.index % launch.block_size,
            "%laneid": self.lane,
            "%ctaid.x": x,
            "%ctaid.y": y,
            "%ctaid.z": z,
            "global_smem": np.full(self.count, SHARED_BASE),
        }
        self._values = {name: value.astype(np.uint32) for name, value in special.items()}
        self._literals = {}

    @property
    def chosen(self):
        """An index of the active threads."""
        return slice(None) if self.active is None else self.active

    def read(self, operand, kind):
        dtype = TYPES[kind]
        if (value := self._values.get(operand)) is not None:
            if value.itemsize != dtype.itemsize:  # loads and conversions use part of a register
                value = value.view(f"u{value.itemsize}").astype(f"u{dtype.itemsize}")
            return value.view(dtype)
        if operand[0] == "!":
            return ~self.read(operand[1:], kind)
        if (operand, kind) not in self._literals:
            bits = _literal(operand) % (1 << 8 * dtype.itemsize)
            value = np.full(self.count, bits, f"u{dtype.itemsize}")
            self._literals[operand, kind] = value != 0 if kind == "pred" else value.view(dtype)
        return self._literals[operand, kind]

    def write(self, register, value):
        """Arrays are never changed in place, so registers may share one."""
        if self.active is not None and register in self._values:
            value = np.where(self.active, value, self._values[register].view(value.dtype))
        self._values[register] = value

    def address(self, operand):
        return self.read(operand.base, "u64").view(np.int64) + operand.offset


def _literal(text):
    """Its bits. A register that was never written holds zero."""
    if text[:2].lower() in ("0f", "0d"):
        return int(text[2:], 16)
    if text.startswith(("%r", "%p", "%f")):
        return 0
    return int(text.rstrip("U"), 0)
