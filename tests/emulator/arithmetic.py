"""Instructions that work on each thread's own registers."""

import numpy as np

from .threads import TYPES

_RELATIONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    **dict.fromkeys(("lt", "lo"), np.less),
    **dict.fromkeys(("le", "ls"), np.less_equal),
    **dict.fromkeys(("gt", "hi"), np.greater),
    **dict.fromkeys(("ge", "hs"), np.greater_equal),
}
_TO_WHOLE = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def _divide(a, b):
    """Integers round towards zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _fused(a, b, c):
    wide = np.longdouble if a.dtype == np.float64 else np.float64
    return (a.astype(wide) * b + c).astype(a.dtype)


_FUNCTIONS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "mad": lambda a, b, c: a * b + c,
    "fma": _fused,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "min": np.fmin,
    "max": np.fmax,
    "ex2": np.exp2,
    "rcp": np.reciprocal,
    "copysign": lambda sign, size: np.copysign(size, sign),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}


def from_bfloat16(bits):
    return (bits.astype(np.uint32) << 16).view(np.float32)


def _read(threads, source, kind):
    """A kind that ends in ``x2`` has two numbers in a register. bfloat16 comes as float32."""
    if (single := kind.removesuffix("x2")) == kind != "bf16":
        return threads.read(source, kind)
    bits = threads.read(source, "b16" if single == kind else "b32").view(np.uint16)
    return from_bfloat16(bits) if single == "bf16" else bits.view(TYPES[single])


def _write(threads, target, value, kind):
    if (single := kind.removesuffix("x2")) == "bf16":
        bits = value.astype(np.float32).view(np.uint32)
        nearest_even = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16
        value = np.where(np.isnan(value), 0x7FFF, nearest_even)
    value = value.astype(TYPES.get(single, np.uint16), copy=False)
    threads.write(target, value if single == kind else value.view(np.uint32))


def elementwise(threads, instruction):
    (target, *sources), kind = instruction.operands, instruction.type
    values = (_read(threads, source, kind) for source in sources)
    _write(threads, target, _FUNCTIONS[instruction.name](*values), kind)


def multiply(threads, instruction):
    """``wide`` keeps the whole product of two integers, and ``hi`` its upper half."""
    (target, *sources), kind, part = (
        instruction.operands,
        instruction.type,
        instruction.modifiers[0],
    )
    if part not in ("wide", "hi"):
        return elementwise(threads, instruction)
    a, b = (threads.read(source, kind) for source in sources[:2])
    bits = 8 * a.itemsize
    double = f"{kind[0]}{2 * bits}"
    whole = a.astype(TYPES.get(double, object)) * b.astype(TYPES.get(double, object))
    value, kind = (whole, double) if part == "wide" else ((whole >> bits).astype(a.dtype), kind)
    return threads.write(target, value + threads.read(sources[2], kind) if sources[2:] else value)


def compare(threads, instruction):
    """A relation that ends in ``u`` also holds for NaN."""
    (targets, *sources), relation = instruction.operands, instruction.modifiers[0]
    a, b = (_read(threads, source, instruction.type) for source in sources)
    unordered = (a != a) | (b != b)
    if relation in ("nan", "num"):
        holds = unordered == (relation == "nan")
    else:
        holds = np.where(unordered, relation.endswith("u"), _RELATIONS[relation[:2]](a, b))
    for target, own in zip(targets.split("|"), holds.reshape(threads.count, -1).T, strict=True):
        threads.write(target, own)


def select(threads, instruction):
    target, *sources, condition = instruction.operands
    a, b = (threads.read(source, instruction.type) for source in sources)
    threads.write(target, np.where(threads.read(condition, "pred"), a, b))


def shift(threads, instruction):
    target, source, amount = instruction.operands
    value = threads.read(source, instruction.type)
    amount = np.minimum(threads.read(amount, "u32"), 64).astype(value.dtype)
    threads.write(target, value << amount if instruction.name == "shl" else value >> amount)


def extract_bits(threads, instruction):
    target, source, start, length = instruction.operands
    value, start, length = threads.read(source, instruction.type), int(start, 0), int(length, 0)
    bits = 8 * value.itemsize
    threads.write(target, value << (bits - start - length) >> (bits - length))


def insert_bits(threads, instruction):
    target, *sources, start, length = instruction.operands
    field, base = (threads.read(source, instruction.type) for source in sources)
    mask = base.dtype.type(((1 << int(length, 0)) - 1) << int(start, 0))
    threads.write(target, base & ~mask | field << int(start, 0) & mask)


def permute_bytes(threads, instruction):
    """Each digit of the selector picks one of eight bytes, or with 8 added its sign."""
    target, *sources = instruction.operands
    low, high, selector = (threads.read(source, "b32") for source in sources)
    digits = selector[:, None] >> np.arange(0, 16, 4)
    picked = np.take_along_axis(np.stack([low, high], 1).view(np.uint8), digits & 7, 1)
    threads.write(target, np.where(digits & 8, 255 * (picked >> 7), picked).view(np.uint32)[:, 0])


def move(threads, instruction):
    """With a vector on either side, it packs or unpacks."""
    (target, source), kind = instruction.operands, instruction.type
    if isinstance(target, list):
        whole = threads.read(source, kind)
        parts = whole.view(f"u{whole.itemsize // len(target)}").reshape(-1, len(target))
        for register, part in zip(target, parts.T, strict=True):
            threads.write(register, part.copy())
    elif isinstance(source, list):
        parts = [threads.read(part, f"b{int(kind[1:]) // len(source)}") for part in source]
        threads.write(target, np.stack(parts, 1).view(TYPES[kind])[:, 0])
    else:
        threads.write(target, threads.read(source, kind))


def convert(threads, instruction):
    """Of two sources, the first goes to the upper half."""
    (target, *sources), (*modes, to, kind) = instruction.operands, instruction.modifiers
    value = np.stack([_read(threads, source, kind) for source in reversed(sources)], 1).ravel()
    for mode in _TO_WHOLE.keys() & modes:
        value = _TO_WHOLE[mode](value)
    _write(threads, target, np.clip(value, 0, 1) if "sat" in modes else value, to)


INSTRUCTIONS = {
    **dict.fromkeys(_FUNCTIONS, elementwise),
    **dict.fromkeys(("mul", "mad"), multiply),
    **dict.fromkeys(("shl", "shr"), shift),
    **dict.fromkeys(("mov", "cvta"), move),
    "setp": compare,
    "selp": select,
    "bfe": extract_bits,
    "bfi": insert_bits,
    "prmt": permute_bytes,
    "cvt": convert,
}
