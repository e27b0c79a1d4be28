"""Converged implicit time stepping, in float64."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_MAX_ITERATIONS = 200
_PREDICTOR_POINTS = 5


def _tolerance(dtype: torch.dtype) -> float:
    """Relative change at which an iteration has converged: below the rounding of float32 states."""
    return 1e-12 if dtype == torch.float64 else 1e-8


def _norms(batch: Tensor) -> Tensor:
    real = torch.view_as_real(batch) if batch.is_complex() else batch
    return torch.linalg.vector_norm(real.flatten(1), dim=1)


def _not_converged(dt: float) -> ValueError:
    return ValueError(
        f"the classical solver does not converge at dt={dt:g}: the state changes too fast for "
        "this grid and time step. Use a smaller dt, or check the state's scale"
    )


def _extrapolate(history: list[Tensor]) -> Tensor:
    """The next value of the polynomial through equally spaced values, newest first."""
    count = len(history)
    guess = history[0] * count
    for age in range(1, count):
        guess.add_(history[age], alpha=(-1) ** age * math.comb(count, age + 1))
    return guess


def march_crank_nicolson(
    modes: Tensor,
    decay: Tensor,
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    dt: float,
    dtype: torch.dtype,
    smallest_share: float = 1.0,
) -> Iterator[Tensor]:
    """States of ``v_t = -decay * v + N(v)``, where ``evaluate(v)`` gives the state and ``N(v)``.

    The decay is solved for exactly and ``N`` by fixed-point iteration. Extrapolating ``N`` makes
    the first guess so good that a smooth flow needs one evaluation a step. Where advection
    is too fast for that iteration, each takes only a share of its change, down to the smallest.
    """
    gain = (dt / 2 / (1 + dt / 2 * decay)).to(modes.dtype)
    keep = ((1 - dt / 2 * decay) / (1 + dt / 2 * decay)).to(modes.dtype)

    def iterate(
        modes: Tensor, known: Tensor, allowed: Tensor, share: float
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        for _ in range(round(_MAX_ITERATIONS / share)):
            state, forcing = evaluate(modes)
            later = torch.addcmul(known, gain, forcing)
            change = _norms(modes - later)
            if (change <= allowed).all():
                return state, forcing, later
            if not change.isfinite().all():
                break
            modes = later if share == 1 else modes.lerp(later, share)
        return None

    history, share = [evaluate(modes)[1]], 1.0
    while True:
        known = torch.addcmul(keep * modes, gain, history[0])
        guess = torch.addcmul(known, gain, _extrapolate(history))
        allowed = _tolerance(dtype) * (_norms(guess) + _norms(known))
        while not (found := iterate(guess, known, allowed, share)):
            if (share := share / 2) < smallest_share:
                raise _not_converged(dt)
        state, forcing, modes = found
        history = [forcing, *history[: _PREDICTOR_POINTS - 1]]
        yield state


def improved(defect: Callable[[Tensor], Tensor], guess: Tensor, iterations: int) -> Tensor:
    """Fixed-point iteration without a host wait. Each state stops where it stops gaining."""
    smallest = guess.new_full((len(guess),), math.inf)
    for _ in range(iterations):
        size = _norms(change := defect(guess))
        gaining = (size < smallest).view(-1, *[1] * (guess.dim() - 1))
        if guess.is_cpu and not gaining.any():
            break
        guess, smallest = torch.where(gaining, guess - change, guess), torch.fmin(size, smallest)
    return guess


def march_from_residual(
    defect_between: Callable[[Tensor, Tensor], Tensor], states: Tensor, dt: float
) -> Iterator[Tensor]:
    """States that zero any residual: by fixed-point iteration, or Newton-Krylov if it is stiff."""
    tolerance, history, stiff = _tolerance(states.dtype), [states.double()], False

    def defect(new: Tensor) -> Tensor:
        return defect_between(history[0], new)

    while True:
        new = None if stiff else _fixed_point(defect, _extrapolate(history), tolerance)
        if new is None:
            stiff, new = True, _newton_krylov(defect, history[0], tolerance, dt)
        history[:] = [new, *history[:2]]
        yield new


def _fixed_point(
    defect: Callable[[Tensor], Tensor], guess: Tensor, tolerance: float
) -> Tensor | None:
    for _ in range(_MAX_ITERATIONS):
        change = defect(guess)
        guess = guess - change
        size = _norms(guess)
        if not size.isfinite().all():
            break
        if (_norms(change) <= tolerance * size).all():
            return guess
    return None


def _newton_krylov(
    defect: Callable[[Tensor], Tensor], guess: Tensor, tolerance: float, dt: float
) -> Tensor:
    from scipy.optimize import NoConvergence, newton_krylov

    def function(values: np.ndarray) -> np.ndarray:
        return defect(torch.as_tensor(values, device=guess.device)).cpu().numpy()

    scale = max(guess.abs().max().item(), 1e-30)
    try:
        found = newton_krylov(
            function, guess.cpu().numpy(), f_tol=10 * tolerance * scale, maxiter=50
        )
    except (NoConvergence, ValueError):
        raise _not_converged(dt) from None
    return torch.as_tensor(found, device=guess.device)
