"""Anderson acceleration of a preconditioned fixed-point iteration."""

import math
from collections.abc import Callable, Iterator

import numpy as np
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
        point, size = next(iterates)
        if size <= tolerance:
            return point, True
        if size < lowest:
            best, lowest = point, size
        marked, waited = (size, 0) if size < 0.9 * marked else (marked, waited + 1)
        if waited > _PATIENCE or not math.isfinite(size):
            damping, waited = damping / 2 if damping > 0.1 else _DAMPING, 0
            iterates = _iterates(residual, precondition, best, damping)
    return best, False


def _iterates(
    residual: Map, precondition: Map, point: Tensor, damping: float
) -> Iterator[tuple[Tensor, float]]:
    """Each point with its residual's rms, which must be finite for the next to be asked for."""
    defect = residual(point)
    defect_changes = defect.new_empty(_MEMORY, defect.numel())
    target_changes = point.new_empty(_MEMORY, point.numel())
    gram, right = np.zeros((_MEMORY, _MEMORY)), np.zeros(_MEMORY)
    previous, done = None, 0
    while True:
        flat = defect.flatten()
        yield point, math.sqrt(flat.dot(flat).item() / len(flat))
        point = target = torch.add(point, precondition(defect), alpha=-damping)
        if previous is not None:
            slot, done = done % _MEMORY, done + 1
            used = min(done, _MEMORY)
            change = torch.sub(flat, previous[0], out=defect_changes[slot])
            torch.sub(target.flatten(), previous[1], out=target_changes[slot])
            row = (defect_changes[:used] @ change).double().cpu().numpy()
            gram[slot, :used] = gram[:used, slot] = row
            right[:used] += row  # the older changes' products with the new defect
            right[slot] = change.dot(flat).item()
            ridge = np.diag(1e-5 * gram.diagonal()[:used] + 1e-300)
            mix = torch.from_numpy(np.linalg.solve(gram[:used, :used] + ridge, right[:used]))
            point = target.flatten().addmv(target_changes[:used].T, mix.to(target), alpha=-1)
            point = point.view_as(target)
        previous, defect = (flat, target.flatten()), residual(point)
