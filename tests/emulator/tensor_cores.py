"""``mma`` and ``wgmma``, with the layouts of NVIDIA's PTX manual.

The model of rounding is a kind one: TF32 operands are truncated, each instruction's products are
summed exactly, and that sum is rounded towards zero.
"""

import numpy as np

from .arithmetic import from_bfloat16
from .threads import WARP

# Bytes of a row of the swizzled pattern, by a descriptor's top two bits.
_SWIZZLES = (16, 128, 64, 32)


def _numbers(bits, kind):
    """Each word along the last axis holds one TF32 number, or two of half precision."""
    bits = np.ascontiguousarray(bits)
    if kind == "tf32":
        return (bits & 0xFFFFE000).view(np.float32).astype(np.float64)
    halves = bits.view(np.uint16)
    return (from_bfloat16(halves) if kind == "bf16" else halves.view(np.float16)).astype(np.float64)


def _from_registers(threads, registers, kind, rows):
    """``(warps, rows, depth)``. A register holds 8 rows of 4 words; the next lies below, if any."""
    words = np.stack([threads.read(register, "b32") for register in registers])
    blocks = words.reshape(-1, rows // 8, threads.count // WARP, 8, 4)
    return _numbers(blocks.transpose(2, 1, 3, 0, 4).reshape(threads.count // WARP, rows, -1), kind)


def _from_shared(threads, descriptor, kind, rows, transposed):
    """``(warps, rows, depth)``, for ``rows`` of shape ``(warps or 1, n)``."""
    described = threads.read(descriptor, "u64")[::WARP].view(np.int64)[:, None, None]
    start, leading, stride = ((described >> shift & 0x3FFF) * 16 for shift in (0, 16, 32))
    width, size = _SWIZZLES[described.flat[0] >> 62 & 3], 4 if kind == "tf32" else 2
    row, depth = rows[:, :, None], np.arange(32 // size)
    # A pattern is 8 lines of `width` bytes. Lines run along the depth, unless it is transposed.
    line, along = (depth, row * size) if transposed else (row, depth * size)
    if transposed and width == 16:
        leading, stride = stride, leading
    at = start + line // 8 * stride + line % 8 * width + along // width * leading + along % width
    at ^= (at >> 7 & (width // 16 - 1)) << 4
    places = threads.shared.locate(at, size, threads.index[::WARP, None, None])
    return _numbers(threads.shared.bytes.view(f"u{size}")[places // size], kind)


def _sums(threads, registers):
    """``(warps, 16, columns)``. Four registers hold 8 columns: two above, and two 8 rows below."""
    values = np.stack([threads.read(register, "f32") for register in registers])
    blocks = values.reshape(-1, 2, 2, threads.count // WARP, 8, 4)
    return blocks.transpose(3, 1, 4, 0, 5, 2).reshape(threads.count // WARP, 16, -1)


def _write_sums(threads, registers, exact):
    near = exact.astype(np.float32)
    rounded = np.where(np.abs(near) > np.abs(exact), np.nextafter(near, np.float32(0)), near)
    blocks = rounded.reshape(len(exact), 2, 8, -1, 4, 2).transpose(3, 1, 5, 0, 2, 4)
    for register, value in zip(registers, blocks.reshape(len(registers), -1), strict=True):
        threads.write(register, value)


def warp_product(threads, instruction):
    (targets, a, b, added), kind = instruction.operands, instruction.modifiers[-2]
    a, b = _from_registers(threads, a, kind, 16), _from_registers(threads, b, kind, 8)
    _write_sums(threads, targets, a @ b.transpose(0, 2, 1) + _sums(threads, added))


def group_product(threads, instruction):
    """Four warps take 16 rows each. It completes at once, so fences and waits do nothing."""
    if instruction.modifiers[0] != "mma_async":
        return
    (targets, a, b, adds, *flags), kind = instruction.operands, instruction.type
    signs, transposed = flags[:2], [flag == "1" for flag in ("0", "0", *flags[2:])[-2:]]
    if isinstance(a, list):
        a = _from_registers(threads, a, kind, 16)
    else:
        rows = np.arange(threads.count // WARP)[:, None] % 4 * 16 + np.arange(16)
        a = _from_shared(threads, a, kind, rows, transposed[0])
    b = _from_shared(threads, b, kind, np.arange(2 * len(targets))[None], transposed[1])
    exact = int(signs[0]) * int(signs[1]) * a @ b.transpose(0, 2, 1)
    kept = np.where(threads.read(adds, "pred")[::WARP, None, None], _sums(threads, targets), 0)
    _write_sums(threads, targets, exact + kept)


INSTRUCTIONS = {"mma": warp_product, "wgmma": group_product}
