"""Time steps for ``v_t = -decay * v + N(v)``, in a basis where the decay is diagonal."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import iteration

# One for all states, or one for each.
Time = Tensor | float

_PREDICTOR_POINTS = 5
# Below this size the closed forms of the φ functions cancel, and so many terms of a series serve.
_NEAR_ZERO, _SERIES_TERMS = 0.05, 7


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


def exponential_weights(linear: Tensor, h: Time, order: int, dtype: torch.dtype) -> list[Tensor]:
    """For :func:`exponential_step`, on ``v_t = linear * v + N(v, t)``."""
    z = h * linear.to(torch.complex128 if linear.is_complex() else torch.float64)
    if order == 2:
        whole, first, second, _ = _phi_functions(z)
        return [weight.to(dtype) for weight in (whole, h * first, h * second)]
    both = [function.unbind() for function in _phi_functions(torch.stack([z, z / 2]))]
    (whole, half), (first, half_first), (second, half_second), (third, _) = both
    weights = [whole, h * first, 2 * h * second, half, h / 2 * half_first, h * half_second]
    weights += [h * (2 * second - 4 * third), h * (4 * third - second)]
    return [weight.to(dtype) for weight in weights]


def exponential_step(
    modes: Tensor, rest: Callable[[Tensor, Any], Tensor], t: Time, h: Time, w: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The later modes, and an estimate of them of lower order.

    Of order 2 (Cox and Matthews, 2002) or 4 (Krogstad, 2005). Unlike an integrating factor it keeps
    steady states, as walls with values need. Without a linear part it is the classical scheme.
    """
    start = rest(modes, t)
    euler = torch.addcmul(w[0] * modes, w[1], start)
    if len(w) == 3:
        return torch.addcmul(euler, w[2], rest(euler, t + h) - start), euler
    middle = torch.addcmul(w[3] * modes, w[4], start)
    first = rest(middle, t + h / 2) - start
    second = rest(torch.addcmul(middle, w[5], first), t + h / 2) - start
    end = torch.addcmul(euler, w[2], second)
    later = torch.addcmul(euler, w[6], first + second)
    return torch.addcmul(later, w[7], rest(end, t + h) - start), end


def _phi_functions(z: Tensor) -> list[Tensor]:
    """``exp(z)``, and ``φ_k(z) = Σ z^j / (j + k)!`` for k = 1, 2, 3."""
    is_small = z.abs() < _NEAR_ZERO
    small, inverse = z * is_small, 1 / z.masked_fill(is_small, 1)
    exponential = z.exp().masked_fill(z.real < -50, 0)  # denormal factors would slow each step
    closed = [exponential]
    for k in range(3):
        closed.append((closed[-1] - 1 / math.factorial(k)) * inverse)
    series: list = [0.0]
    for k in range(_SERIES_TERMS + 2, 0, -1):
        series.append(series[-1] * small + 1 / math.factorial(k))
    return [exponential, *(torch.where(is_small, series[-k], closed[k]) for k in (1, 2, 3))]
