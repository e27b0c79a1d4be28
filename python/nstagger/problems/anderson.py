"""Anderson acceleration of a preconditioned fixed-point iteration."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

_MEMORY = 10
_DAMPING = 0.5
# Iterations without a tenth of progress, after which it starts again, more cautiously.
_PATIENCE = 25

Map = Callable[[Tensor], Tensor]


def find_root(
    residual: Map, precondition: Map, guess: Tensor, tolerance: float, iterations: int
) -> tuple[Tensor, bool]:
    """The best point found, and whether its residual's rms is within the tolerance."""
    best, lowest, marked, waited, damping = guess, math.inf, math.inf, 0, _DAMPING
    iterates = _iterates(residual, precondition, guess, damping)
    for _ in range(iterations + 1):
        point, square = next(iterates)
        size = math.sqrt(square.item())
        if size <= tolerance:
            return point, True
        if size < lowest:
            best, lowest = point, size
        marked, waited = (size, 0) if size < 0.9 * marked else (marked, waited + 1)
        if waited > _PATIENCE or not math.isfinite(size):
            damping, waited = damping / 2 if damping > 0.1 else _DAMPING, 0
            iterates = _iterates(residual, precondition, best, damping)
    return best, False


def best_within(residual: Map, precondition: Map, guess: Tensor, iterations: int) -> Tensor:
    """The best point of a fixed number of iterations. The host never waits for a GPU."""
    best, lowest = guess, guess.new_full((), math.inf)
    iterates = _iterates(residual, precondition, guess, _DAMPING)
    for point, square in itertools.islice(iterates, iterations + 1):
        best, lowest = torch.where(square < lowest, point, best), torch.fmin(square, lowest)
    return best


def _iterates(
    residual: Map, precondition: Map, point: Tensor, damping: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each point with its residual's mean square."""
    defect = residual(point)
    defect_changes = defect.new_empty(_MEMORY, defect.numel())
    target_changes = point.new_empty(_MEMORY, point.numel())
    gram = defect.new_zeros(_MEMORY, _MEMORY, dtype=torch.float64)
    right = gram.new_zeros(_MEMORY)
    previous, done = None, 0
    while True:
        flat = defect.flatten()
        yield point, flat.dot(flat) / len(flat)
        point = target = torch.add(point, precondition(defect), alpha=-damping)
        if previous is not None:
            slot, done = done % _MEMORY, done + 1
            used = min(done, _MEMORY)
            change = torch.sub(flat, previous[0], out=defect_changes[slot])
            torch.sub(target.flatten(), previous[1], out=target_changes[slot])
            row = (defect_changes[:used] @ change).double()
            gram[slot, :used] = gram[:used, slot] = row
            right[:used] += row  # the older changes' products with the new defect
            right[slot] = change.dot(flat)
            ridge = torch.diag(1e-5 * gram.diagonal()[:used] + 1e-300)
            mix = torch.linalg.solve_ex(gram[:used, :used] + ridge, right[:used]).result
            point = target.flatten().addmv(target_changes[:used].T, mix.to(target), alpha=-1)
            point = point.view_as(target)
        previous, defect = (flat, target.flatten()), residual(point)
