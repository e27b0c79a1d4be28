"""Finding a root. Each scheme is an endless series of iterates, and :func:`settle` runs any."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

MOST_ITERATIONS = 200
_MEMORY = 10
_DAMPING = 0.5
# Iterations without a tenth of progress, after which Anderson's starts again, more cautiously.
_PATIENCE = 25

Map = Callable[[Tensor], Tensor]
# Points with their errors: one number, or one for each state of a batch.
Iterates = Iterator[tuple[Tensor, Tensor]]


def settle(
    iterates: Iterates,
    most: int,
    tolerance: Tensor | float | None = None,
    while_gaining: bool = False,
) -> tuple[Tensor, bool]:
    """The first point within the tolerance, and True; or else each state's best, and False.

    It takes at most ``most`` iterations after the guess. Without a tolerance the host never waits
    for a GPU. With ``while_gaining``, a CPU stops once no state gains.
    """
    best = lowest = None
    for point, error in itertools.islice(iterates, most + 1):
        if tolerance is not None and (error <= tolerance).all():
            return point, True
        if best is None or lowest is None or (error.is_cpu and (error < lowest).all()):
            best, lowest = point, error
            continue
        gains = (error < lowest).view(error.shape + (1,) * (point.dim() - error.dim()))
        best, lowest = torch.where(gains, point, best), torch.fmin(error, lowest)
        is_lost = tolerance is not None and not error.isfinite().all()
        if is_lost or (while_gaining and error.is_cpu and not gains.any()):
            break
    assert best is not None
    return best, False


def norms(batch: Tensor) -> Tensor:
    real = torch.view_as_real(batch) if batch.is_complex() else batch
    return torch.linalg.vector_norm(real.flatten(1), dim=1)


def relative_tolerance(dtype: torch.dtype) -> float:
    """The change at which a time step has converged: below the rounding of float32 states."""
    return 1e-12 if dtype == torch.float64 else 1e-8


def not_converged(dt: float) -> ValueError:
    return ValueError(
        f"the classical solver does not converge at dt={dt:g}: the state changes too fast for "
        "this grid and time step. Use a smaller dt, or check the state's scale"
    )


def extrapolated(history: list[Tensor]) -> Tensor:
    """The next value of the polynomial through equally spaced values, newest first."""
    count = len(history)
    guess = history[0] * count
    for age in range(1, count):
        guess.add_(history[age], alpha=(-1) ** age * math.comb(count, age + 1))
    return guess


def fixed_point(defect: Map, point: Tensor) -> Iterates:
    """Of ``x -> x - defect(x)``. The error is each state's defect."""
    while True:
        yield point, norms(change := defect(point))
        point = point - change


def newton_krylov(defect: Map, guess: Tensor, tolerance: float) -> tuple[Tensor, bool]:
    """SciPy's, for a stiff defect. The tolerance is a share of the guess's largest value."""
    from scipy import optimize

    def function(values: np.ndarray) -> np.ndarray:
        return defect(torch.as_tensor(values, device=guess.device)).cpu().numpy()

    allowed = tolerance * max(guess.abs().max().item(), 1e-30)
    try:
        found = optimize.newton_krylov(function, guess.cpu().numpy(), f_tol=allowed, maxiter=50)
    except (optimize.NoConvergence, ValueError):
        return guess, False
    return torch.as_tensor(found, device=guess.device), True


def restarted_anderson(residual: Map, precondition: Map, guess: Tensor) -> Iterates:
    """For a batch of one, the best of :func:`anderson` so far, which starts again if it stalls."""
    best, lowest, marked, waited, damping = guess, math.inf, math.inf, 0, _DAMPING
    iterates = anderson(residual, precondition, guess)
    while True:
        point, error = next(iterates)
        if (size := error.item()) < lowest:
            best, lowest = point, size
        yield best, torch.tensor(min(lowest, 1e300), dtype=torch.float64, device="cpu")
        marked, waited = (size, 0) if size < 0.9 * marked else (marked, waited + 1)
        if waited > _PATIENCE or not math.isfinite(size):
            damping, waited = damping / 2 if damping > 0.1 else _DAMPING, 0
            iterates = anderson(residual, precondition, best, damping)


def anderson(
    residual: Map, precondition: Map, point: Tensor, damping: float = _DAMPING
) -> Iterates:
    """An accelerated, preconditioned fixed-point iteration for each state of a batch.

    The error is its residual's rms.
    """
    defect, count = residual(point), len(point)
    defect_changes = defect.new_empty(count, _MEMORY, defect[0].numel())
    target_changes = point.new_empty(count, _MEMORY, point[0].numel())
    gram = defect.new_zeros(count, _MEMORY, _MEMORY, dtype=torch.float64)
    right = gram.new_zeros(count, _MEMORY)
    previous, done = None, 0
    while True:
        flat = defect.flatten(1)
        yield point, norms(flat).double() / math.sqrt(flat.shape[1])
        point = torch.add(point, precondition(defect), alpha=-damping)
        target = point.flatten(1)
        if previous is not None:
            slot, done = done % _MEMORY, done + 1
            used = min(done, _MEMORY)
            change = torch.sub(flat, previous[0], out=defect_changes[:, slot])
            torch.sub(target, previous[1], out=target_changes[:, slot])
            row = torch.bmm(change[:, None], defect_changes[:, :used].mT)[:, 0].double()
            gram[:, slot, :used] = gram[:, :used, slot] = row
            right[:, :used] += row  # the older changes' products with the new defect
            right[:, slot] = torch.linalg.vecdot(change, flat)
            system = gram[:, :used, :used].clone()
            system.diagonal(0, 1, 2).mul_(1 + 1e-5).add_(1e-300)
            mix = torch.linalg.solve_ex(system, right[:, :used, None]).result.mT.to(target)
            mixed = target[:, None].baddbmm(mix, target_changes[:, :used], alpha=-1)
            point = mixed.view_as(point)
        previous, defect = (flat, target), residual(point)
