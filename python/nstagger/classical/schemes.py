"""Time steps for ``v_t = -decay * v + N(v)``, in a basis where the decay is diagonal."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from . import iteration

_PREDICTOR_POINTS = 5


def crank_nicolson(
    modes: Tensor,
    decay: Tensor,
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    dt: float,
    dtype: torch.dtype,
    smallest_share: float = 1.0,
) -> Iterator[Tensor]:
    """The state after each step, where ``evaluate(v)`` gives the state and ``N(v)``.

    The decay is solved for exactly and ``N`` by fixed-point iteration. Extrapolating ``N`` makes
    the first guess so good that a smooth flow needs one evaluation a step. Where advection
    is too fast for that iteration, each takes only a share of its change, down to the smallest.
    """
    gain = (dt / 2 / (1 + dt / 2 * decay)).to(modes.dtype)
    keep = ((1 - dt / 2 * decay) / (1 + dt / 2 * decay)).to(modes.dtype)
    state, forcing = evaluate(modes)

    def iterates(modes: Tensor, known: Tensor, share: float) -> iteration.Iterates:
        nonlocal state, forcing
        while True:
            state, forcing = evaluate(modes)
            later = torch.addcmul(known, gain, forcing)
            yield later, iteration.norms(modes - later)
            modes = later if share == 1 else modes.lerp(later, share)

    history, share, tolerance = [forcing], 1.0, iteration.relative_tolerance(dtype)
    while True:
        known = torch.addcmul(keep * modes, gain, history[0])
        guess = torch.addcmul(known, gain, iteration.extrapolated(history))
        allowed = tolerance * (iteration.norms(guess) + iteration.norms(known))
        most = round(iteration.MOST_ITERATIONS / share)
        later, converged = iteration.settle(iterates(guess, known, share), most, allowed)
        if converged:
            modes, history = later, [forcing, *history[: _PREDICTOR_POINTS - 1]]
            yield state
        elif (share := share / 2) < smallest_share:
            raise iteration.not_converged(dt)


def runge_kutta(
    modes: Tensor,
    decay: Tensor,
    tendency: Callable[[Tensor], Tensor],
    time: float,
    count: int,
    order: int = 4,
) -> Tensor:
    """``count`` steps of order 2 or 4. An integrating factor takes the decay."""
    h = time / count
    half = (-h / 2 * decay).exp().mul
    for _ in range(count):
        first, moved = half(tendency(modes)), half(modes)
        second = tendency(moved.add(first, alpha=h / 2))
        if order == 2:
            modes = half(moved.add(second, alpha=h))
            continue
        third = tendency(moved.add(second, alpha=h / 2))
        fourth = tendency(half(moved.add(third, alpha=h)))
        middle = moved.add(first.add_(second.add_(third), alpha=2), alpha=h / 6)
        modes = half(middle).add_(fourth, alpha=h / 6)
    return modes
