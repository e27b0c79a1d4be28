"""Refusing bad counts, and work that cannot fit in memory, before anything is allocated."""

import contextlib
import functools
import math
import numbers
import os
from pathlib import Path


@functools.cache
def memory_limit() -> int:
    """Bytes of RAM: the machine's or the container's, or ``NSTAGGER_MEMORY_GB``."""
    if override := os.environ.get("NSTAGGER_MEMORY_GB"):
        try:
            return int(float(override) * 1e9)
        except (ValueError, OverflowError):
            raise ValueError(f"NSTAGGER_MEMORY_GB must be a number; got {override!r}") from None
    known = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            known.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(known, default=1 << 40)


def require_memory(size: float, what: str, way_out: str) -> None:
    if size > memory_limit():
        is_set = os.environ.get("NSTAGGER_MEMORY_GB")
        source = "NSTAGGER_MEMORY_GB allows" if is_set else "this machine has"
        raise MemoryError(
            f"{what} would need about {size / 1e9:,.2f} GB, but {source} "
            f"{memory_limit() / 1e9:,.2f} GB; {way_out}"
        )


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    if int(value) > most:
        raise ValueError(f"{name} is {value}; the limit is {most:,}")


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return
    kind = "a number of at least 0" if or_zero else "a positive number"
    raise ValueError(f"{name} must be {kind}; got {value!r}")


def require_number(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}")
