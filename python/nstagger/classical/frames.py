"""Choosing and collecting the frames of a trajectory."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from torch import Tensor

from ..limits import require_count, require_memory


def frame_numbers(steps: int, every: int) -> range:
    require_count("steps", steps, least=0, most=10**9)
    require_count("every", every)
    return range(0, steps + 1, every)


def last_of(wanted: Iterable[int]) -> float:
    """The last of these ascending step numbers, or infinity if it is not known."""
    return wanted[-1] if isinstance(wanted, Sequence) and wanted else math.inf


def divisors(steps: int) -> list[int]:
    small = [d for d in range(1, math.isqrt(steps) + 1) if steps % d == 0]
    return sorted({*small, *(steps // d for d in small)})


def even_spacing(steps: int, period: int, most_frames: int) -> int:
    """A divisor of ``steps`` that keeps few frames, on multiples of ``period`` where it can."""
    sparse = [d for d in divisors(steps) if steps // d <= most_frames]
    return next((d for d in sparse if d % period == 0), sparse[0]) if sparse else 1


def collect(
    frames: Iterator[Tensor], count: int, show: Callable[[Tensor], None] = lambda _: None
) -> Tensor:
    """Stack ``count`` frames along axis 1, holding each only once.

    ``show`` is given the result before it is filled.
    """
    first = next(frames)
    require_memory(
        count * first.nbytes, f"keeping {count:,} frames", "raise `every`, or stream them"
    )
    show(result := first.new_empty(len(first), count, *first.shape[1:]))
    for index, frame in enumerate(itertools.chain([first], frames)):
        result[:, index] = frame
    return result


def step_counts(most: int) -> Iterator[int]:
    """From 1 upwards, each about a fifth more than the last."""
    count = 1
    while count <= most:
        yield count
        count += max(1, count // 5)
