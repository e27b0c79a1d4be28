"""Efficient classical solvers, for a network to race against: float32, with a free time step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor


class Rival(NamedTuple):
    """A classical method at one setting. ``run`` maps states to those at the last step."""

    label: str
    run: Callable[[Tensor], Tensor]


def step_counts(most: int) -> Iterator[int]:
    """From 1 upwards, each about a fifth more than the last."""
    count = 1
    while count <= most:
        yield count
        count += max(1, count // 5)


def integrating_factor(
    modes: Tensor,
    decay: Tensor,
    tendency: Callable[[Tensor], Tensor],
    time: float,
    count: int,
    order: int,
) -> Tensor:
    """``v_t = -decay * v + tendency(v)`` in ``count`` Runge-Kutta steps of order 2 or 4."""
    h = time / count
    half = (-h / 2 * decay).exp()
    for _ in range(count):
        first, moved = half * tendency(modes), half * modes
        second = tendency(moved.add(first, alpha=h / 2))
        if order == 2:
            modes = half * moved.add(second, alpha=h)
            continue
        third = tendency(moved.add(second, alpha=h / 2))
        fourth = tendency(half * moved.add(third, alpha=h))
        middle = moved.add_(first.add_(second.add_(third), alpha=2), alpha=h / 6)
        modes = (half * middle).add_(fourth, alpha=h / 6)
    return modes


def runge_kutta(
    state: Tensor, tendency: Callable[[Tensor], Tensor], time: float, count: int
) -> Tensor:
    """``v_t = tendency(v)`` in ``count`` steps of the classic fourth-order method."""
    h = time / count
    for _ in range(count):
        first = tendency(state)
        second = tendency(state.add(first, alpha=h / 2))
        third = tendency(state.add(second, alpha=h / 2))
        fourth = tendency(state.add(third, alpha=h))
        state = state.add(first.add_(fourth).add_(second.add_(third), alpha=2), alpha=h / 6)
    return state
