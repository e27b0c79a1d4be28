"""Instructions that move data: to and from memory, and between a warp's threads."""

import numpy as np

from .threads import TYPES, WARP

SECTOR = 32


def _listed(operand):
    return operand if isinstance(operand, list) else [operand]


def _elements(threads, space, address, size, count, chosen):
    """A memory as elements of this size, and the first of ``count`` for each chosen thread."""
    addresses = threads.address(address)[chosen]
    memory = threads.shared if space == "shared" else threads.launch.memory
    if space == "global" and (traffic := threads.launch.traffic) is not None:
        warps = threads.index[chosen] // WARP
        traffic["wanted"] += size * count * len(addresses)
        traffic["moved"] += SECTOR * np.unique([warps, addresses // SECTOR], axis=1).shape[1]
    return memory.bytes.view(f"u{size}"), memory.locate(addresses, size * count, chosen) // size


def _accessed(threads, instruction, address, registers):
    space = "shared" if "shared" in instruction.modifiers else "global"
    size = TYPES[instruction.type].itemsize
    return _elements(threads, space, address, size, len(registers), threads.chosen)


def _fitted(value, kind, register):
    """A load extends its value to the register's width."""
    width = 8 if register.startswith("%rd") else 2 if register.startswith("%rs") else 4
    if TYPES[kind].kind == "f" or value.itemsize >= width:
        return value
    return value.view(TYPES[kind]).astype(f"i{width}")


def load(threads, instruction):
    (targets, address), kind = instruction.operands, instruction.type
    if "param" in instruction.modifiers:
        given = np.frombuffer(
            threads.launch.parameters[address.base], TYPES[kind], 1, address.offset
        )
        return threads.write(targets, _fitted(given.repeat(threads.count), kind, targets))
    elements, first = _accessed(threads, instruction, address, _listed(targets))
    for position, register in enumerate(_listed(targets)):
        value = np.zeros(threads.count, elements.dtype)
        value[threads.chosen] = elements[first + position]
        threads.write(register, _fitted(value, kind, register))
    return None


def store(threads, instruction):
    address, sources = instruction.operands
    elements, first = _accessed(threads, instruction, address, _listed(sources))
    for position, register in enumerate(_listed(sources)):
        value = threads.read(register, f"b{8 * elements.itemsize}")
        elements[first + position] = value[threads.chosen]


def copy_to_shared(threads, instruction):
    """It completes at once, so there is nothing to wait for. What it does not read becomes zero."""
    if "global" not in instruction.modifiers:
        return
    target, source, size, *wanted = instruction.operands
    words, reads = int(size, 0) // 4, threads.read((wanted or [size])[0], "u32") > 0
    reads &= True if threads.active is None else threads.active
    shared, first = _elements(threads, "shared", target, 4, words, threads.chosen)
    memory, start = _elements(threads, "global", source, 4, words, reads)
    for word in range(words):
        shared[first + word] = 0
        shared[first[reads[threads.chosen]] + word] = memory[start + word]


def _matrix_halves(threads, instruction, address, matrix):
    """Eight lanes each point to a row of an 8x8 matrix of 16-bit numbers. A thread has two."""
    group, pair = threads.lane[:, None] // 4, threads.lane[:, None] % 4 * 2 + np.arange(2)
    row, column = (pair, group) if "trans" in instruction.modifiers else (group, pair)
    pointing = (threads.index - threads.lane)[:, None] + 8 * matrix + row
    return threads.shared.locate(threads.address(address)[pointing], 16, pointing) // 2 + column


def load_matrices(threads, instruction):
    (targets, address), halves = instruction.operands, threads.shared.bytes.view(np.uint16)
    found = [
        halves[_matrix_halves(threads, instruction, address, matrix)]
        for matrix in range(len(_listed(targets)))
    ]
    for register, pairs in zip(_listed(targets), found, strict=True):
        threads.write(register, pairs.view(np.uint32)[:, 0])


def store_matrices(threads, instruction):
    (address, sources), halves = instruction.operands, threads.shared.bytes.view(np.uint16)
    for matrix, register in enumerate(_listed(sources)):
        pairs = threads.read(register, "b32").view(np.uint16).reshape(-1, 2)
        halves[_matrix_halves(threads, instruction, address, matrix)] = pairs


def shuffle(threads, instruction):
    target, source, which, *_ = instruction.operands
    which = threads.read(which, "s32")
    lane = {"bfly": threads.lane ^ which, "idx": which}[instruction.modifiers[1]] % WARP
    value = threads.read(source, "b32")[threads.index - threads.lane + lane]
    threads.write(target.partition("|")[0], value)


INSTRUCTIONS = {
    "ld": load,
    "st": store,
    "cp": copy_to_shared,
    "ldmatrix": load_matrices,
    "stmatrix": store_matrices,
    "shfl": shuffle,
}
