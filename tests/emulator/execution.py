"""Running a launch: its blocks in batches, and their threads through branches and back together."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from . import arithmetic, tensor_cores, transfers
from .memory import Global
from .parsing import Program
from .threads import Threads

_THREADS_AT_ONCE = 8192
# Threads that step together are always in order.
_ORDERING = dict.fromkeys(("bar", "barrier", "fence"), lambda threads, instruction: None)
_INSTRUCTIONS = {
    **arithmetic.INSTRUCTIONS,
    **transfers.INSTRUCTIONS,
    **tensor_cores.INSTRUCTIONS,
    **_ORDERING,
}
_COLLECTIVE = {"bar", "barrier", "shfl", "mma", "wgmma", "ldmatrix", "stmatrix"}


class Launch(NamedTuple):
    """
    Attributes:
        traffic: If given, it counts the bytes of global memory ``wanted``, and those ``moved`` in
            whole sectors.
    """

    program: Program
    grid: tuple[int, int, int]
    block_size: int
    shared_bytes: int
    parameters: dict[str, bytes]
    memory: Global
    traffic: Counter | None = None


def execute(launch):
    total, step = math.prod(launch.grid), max(1, _THREADS_AT_ONCE // launch.block_size)
    with np.errstate(all="ignore"):
        for first in range(0, total, step):
            _run(launch.program, Threads(launch, np.arange(first, min(total, first + step))))


def _run(program, threads):
    """``waiting`` holds each group of threads by its next instruction. None stands for all."""
    waiting = {0: None}
    while waiting:
        place = _next(program, waiting)
        group, instruction = waiting.pop(place), program.instructions[place]
        threads.active = group
        if instruction.guard:
            holds = threads.read(instruction.guard, "pred")
            threads.active = holds if group is None else group & holds
        if instruction.name not in ("bra", "ret"):
            _step(program, threads, instruction)
            _join(waiting, place + 1, group)
            continue
        if instruction.name == "bra":
            _join(waiting, program.labels[instruction.operands[0]], threads.active)
        if instruction.guard:
            _join(waiting, place + 1, ~holds if group is None else group & ~holds)


def _next(program, waiting):
    """The earliest group goes first, but a collective instruction waits for all who can come."""
    if len(waiting) == 1:
        return next(iter(waiting))
    return min(waiting, key=lambda place: (program.instructions[place].name in _COLLECTIVE, place))


def _join(waiting, place, group):
    if group is None:
        waiting[place] = None
    elif group.any():
        joined = group | waiting.get(place, False)
        waiting[place] = None if joined.all() else joined


def _step(program, threads, instruction):
    try:
        if instruction.name in _COLLECTIVE and threads.active is not None:
            raise NotImplementedError("only some threads reached a collective instruction")
        if instruction.name not in _INSTRUCTIONS:
            raise NotImplementedError("the emulator lacks this instruction")
        _INSTRUCTIONS[instruction.name](threads, instruction)
    except Exception as failure:
        failure.add_note(f"in {program.name}: {instruction.text}")
        raise
