"""Explicit float32 solvers of the periodic flow, on a grid and with a time step of their own."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nstagger_kernels.constants import constant

from . import fourier
from .explicit import integrating_factor

if TYPE_CHECKING:
    from .periodic import Periodic

# Runge-Kutta 4 is stable while a step turns the fastest mode by less than 2.8 radians.
_RADIANS_A_STEP = 2.0
_LONGEST_STEP = 0.1
_STEPS_AT_ONE_SPEED = 8
# A grid resolves a flow while its highest eighth of frequencies hold less than this share of ω.
_RESOLVED = 1e-3
_REFINEMENTS = (2, 3, 4, 6, 8)
_POINTS_AT_ONCE = 1 << 16


class ModalFlow:
    """The frequencies up to ``highest`` obey the problem's scheme, on a grid of this side."""

    def __init__(self, problem: "Periodic", side: int, highest: int, device: torch.device) -> None:
        self.problem, self.side, self.highest = problem, side, highest
        kx, ky = fourier.frequencies(side)
        eigenvalues = problem.curvature(kx) + problem.curvature(ky)
        self._frequency = torch.maximum(kx.abs(), ky).to(device)
        self._decay = (problem.viscosity * eigenvalues).to(device, torch.float32)
        self._forcing = fourier.to_modes(problem.forcing_on(side)).to(device, torch.complex64)
        green = torch.where(eigenvalues > 0, 1 / eigenvalues, 0)
        n = problem.grid
        slopes = [1j * n * torch.sin(2 * math.pi / n * k) * (k.abs() <= highest) for k in (kx, ky)]
        to_slopes = torch.stack([slope * part for part in (green, 1) for slope in slopes])
        self._to_slopes = to_slopes[:, None, None].to(device, torch.complex64)

    def last_frame(self, states: Tensor, time: float, count: int, order: int) -> Tensor:
        modes = fourier.to_modes(states.float())
        low = integrating_factor(self._own(modes), self._decay, self._tendency, time, count, order)
        return self._with_the_rest(low, modes, time)

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        modes = fourier.to_modes(states.detach().float())
        for step, low in self.modes_at(self._own(modes), wanted):
            frame = self._with_the_rest(low, modes, step * self.problem.dt) if step else states
            yield frame.detach().to(states.dtype, copy=True)

    def modes_at(self, modes: Tensor, wanted: Iterable[int]) -> Iterator[tuple[int, Tensor]]:
        """By fourth-order steps as long as the flow's speed allows."""
        reached = 0
        for step in wanted:
            left, reached = (step - reached) * self.problem.dt, step
            while left > 0:
                count = math.ceil(left / self._stable_step(modes))
                taken = min(count, _STEPS_AT_ONE_SPEED)
                time = left * taken / count
                modes = integrating_factor(modes, self._decay, self._tendency, time, taken, 4)
                left = left - time if taken < count else 0
            yield step, modes

    def resolves(self, modes: Tensor) -> bool:
        squares = modes.abs().square()
        tail = (squares * (8 * self._frequency > 7 * self.highest)).flatten(1).sum(1)
        return bool((tail <= _RESOLVED**2 * squares.flatten(1).sum(1)).all())

    def _stable_step(self, modes: Tensor) -> float:
        speed = fourier.velocity(modes, self.highest).abs().sum(1).max().item()
        rate = 2 * math.pi * self.highest * speed / _RADIANS_A_STEP
        if not rate * self.problem.dt < 1e3:
            raise ValueError("the flow is far too fast for this dt; check the state's scale")
        return 1 / max(rate, 1 / _LONGEST_STEP)

    def _tendency(self, modes: Tensor) -> Tensor:
        if self.problem.scheme == "spectral":
            return fourier.advection(modes, self.highest).add_(self._forcing)
        psi_x, psi_y, omega_x, omega_y = fourier.to_fields(self._to_slopes * modes)
        advection = (psi_x * omega_y).addcmul_(psi_y, omega_x, value=-1)
        return fourier.to_modes(advection).add_(self._forcing)

    def _own(self, modes: Tensor) -> Tensor:
        whole = self.side == self.problem.grid
        return modes if whole else fourier.resized(modes, self.side, self.highest)

    def _with_the_rest(self, low: Tensor, start: Tensor, time: float) -> Tensor:
        """On the problem's grid. The frequencies above ``highest`` have only decayed."""
        if self.side == self.problem.grid:
            return fourier.to_fields(low)
        n, rest = self.problem.grid, start * (-time * self.problem.decay(start)).exp()
        rest -= fourier.resized(rest, n, self.highest)
        return fourier.to_fields(rest.add_(fourier.resized(low, n, self.highest)))


@constant
def modal_flow(problem: "Periodic", side: int, highest: int, device: torch.device) -> ModalFlow:
    return ModalFlow(problem, side, highest, device)


def converged(problem: "Periodic", states: Tensor, wanted: range) -> Tensor:
    """The solution on a grid that resolves its last frame, read at the problem's points."""
    n, factors = problem.grid, iter(_REFINEMENTS)
    parts: list[Tensor] = []
    factor = next(factors)
    while (done := sum(map(len, parts))) < len(states):
        side = factor * n
        flow = modal_flow(problem, side, (side - 1) // 3, states.device)
        some = states[done : done + max(1, _POINTS_AT_ONCE // side**2)].detach().float()
        frames = []
        for _, modes in flow.modes_at(fourier.refined(fourier.to_modes(some), side), wanted):
            frames.append(fourier.to_fields(modes)[..., ::factor, ::factor].clone())
        if flow.resolves(modes):
            parts.append(torch.stack(frames, 1))
        elif not (factor := next(factors, 0)):
            raise ValueError(
                f"even {side}x{side} points do not resolve this flow at step {wanted[-1]}, so its "
                "error cannot be measured; ask for fewer steps, or give a truth of your own"
            )
    return torch.cat(parts).to(states.dtype)
