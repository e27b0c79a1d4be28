"""The periodic flow's methods. The explicit ones have a grid and a time step of their own."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import nstagger_kernels as nk
from nstagger_kernels.constants import constant

from ...classical import bases
from ...classical.frames import step_counts
from ...classical.implicit import Implicit
from ...classical.method import Method, Rival
from ...classical.schemes import crank_nicolson, runge_kutta
from . import spectral

_COARSE_SIDES = (12, 16, 24, 32, 40, 48, 64, 80, 96, 128, 192)
# Runge-Kutta 4 is stable while a step turns the fastest mode by less than 2.8 radians.
_RADIANS_A_STEP = 2.0
_LONGEST_STEP = 0.1
_STEPS_AT_ONE_SPEED = 8
# A grid resolves a flow while its highest eighth of frequencies hold less than this share of ω.
_RESOLVED = 1e-3
_REFINEMENTS = (2, 3, 4, 6, 8)
_POINTS_AT_ONCE = 1 << 16


class CrankNicolson(Implicit):
    def march(self, states: Tensor) -> Iterator[Tensor]:
        problem = self.problem
        modes = bases.to_modes(states.double())
        green = problem._green(modes)
        to_fields = torch.stack([green, torch.ones_like(green)])[:, None, None].to(modes.dtype)
        scheme: dict[str, Any] = {
            "spacing": 1 / problem.grid,
            "viscosity": 0.0,
            "forcing": problem._forcing(green),
        }

        def evaluate(modes: Tensor) -> tuple[Tensor, Tensor]:
            if problem.scheme == "spectral":
                return bases.to_fields(modes), problem._spectral_tendency(modes)
            psi, omega = bases.to_fields(modes * to_fields)
            tendency = nk.vorticity_tendency(psi[:, 0], omega[:, 0], **scheme)
            return omega, bases.to_modes(tendency[:, None])

        # Spectral derivatives of the finest modes are π times those of central differences.
        share = 1 / 16 if problem.scheme == "spectral" else 1.0
        return crank_nicolson(
            modes, problem.decay(modes), evaluate, problem.dt, states.dtype, share
        )

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        return super().rivals(steps) if self.problem.scheme == "central" else iter(())


class RungeKutta(Method):
    """In float32, with steps as long as the flow's speed allows."""

    is_differentiable = True

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        problem, highest = self.problem, bases.highest_frequency(self.problem.grid)
        side = bases.dealiased_side(highest) if problem.scheme == "spectral" else problem.grid
        return modal_flow(problem, side, highest, states.device).frames_at(states, wanted)

    def is_shortcut(self, states: Tensor, wanted: Sequence[int]) -> bool:
        # A central implicit step takes one evaluation, and Runge-Kutta four.
        return self.problem.scheme == "spectral"

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        problem = self.problem
        most = bases.highest_frequency(problem.grid)
        sides = [*(side for side in _COARSE_SIDES if side < problem.grid), problem.grid]
        grids = [(side, bases.highest_frequency(side)) for side in sides]
        if problem.scheme == "spectral":
            grids += [(side, (side - 1) // 3) for side in sides if side > 3]
            grids += [(bases.dealiased_side(k), k) for k in (most * 5 // 6, most) if k]
        for (side, highest), order in itertools.product(sorted(set(grids)), (4, 2)):
            method = f"{side}x{side}" + " dealiased" * (3 * highest < side)
            yield [
                Rival(
                    f"Runge-Kutta {order}, {count} step(s), {method}",
                    partial(self._last, side, highest, steps * problem.dt, count, order),
                )
                for count in step_counts(steps)
            ]

    def _last(
        self, side: int, highest: int, time: float, count: int, order: int, states: Tensor
    ) -> Tensor:
        flow = modal_flow(self.problem, side, highest, states.device)
        return flow.last_frame(states, time, count, order)


class Converged(Method):
    """On a grid that resolves the last frame, read at the problem's points."""

    is_truth = True

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        return iter(_converged(self.problem, states, list(wanted)).unbind(1))


class ModalFlow:
    """The frequencies up to ``highest`` obey the problem's scheme, on a grid of this side."""

    def __init__(self, problem: Any, side: int, highest: int, device: torch.device) -> None:
        self.problem, self.side, self.highest = problem, side, highest
        kx, ky = bases.frequencies(side)
        eigenvalues = problem.curvature(kx) + problem.curvature(ky)
        self._frequency = torch.maximum(kx.abs(), ky).to(device)
        self._decay = (problem.viscosity * eigenvalues).to(device, torch.float32)
        self._forcing = bases.to_modes(problem.forcing_on(side)).to(device, torch.complex64)
        green = torch.where(eigenvalues > 0, 1 / eigenvalues, 0)
        n = problem.grid
        slopes = [1j * n * torch.sin(2 * math.pi / n * k) * (k.abs() <= highest) for k in (kx, ky)]
        to_slopes = torch.stack([slope * part for part in (green, 1) for slope in slopes])
        self._to_slopes = to_slopes[:, None, None].to(device, torch.complex64)

    def last_frame(self, states: Tensor, time: float, count: int, order: int) -> Tensor:
        modes = bases.to_modes(states.float())
        low = runge_kutta(self._own(modes), self._decay, self._tendency, time, count, order)
        return self._with_the_rest(low, modes, time)

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        modes = bases.to_modes(states.float())
        for step, low in self.modes_at(self._own(modes), wanted):
            yield self._with_the_rest(low, modes, step * self.problem.dt) if step else states

    def modes_at(self, modes: Tensor, wanted: Iterable[int]) -> Iterator[tuple[int, Tensor]]:
        """By fourth-order steps as long as the flow's speed allows."""
        reached = 0
        for step in wanted:
            left, reached = (step - reached) * self.problem.dt, step
            while left > 0:
                count = math.ceil(left / self._stable_step(modes))
                taken = min(count, _STEPS_AT_ONE_SPEED)
                time = left * taken / count
                modes = runge_kutta(modes, self._decay, self._tendency, time, taken)
                left = left - time if taken < count else 0
            yield step, modes

    def resolves(self, modes: Tensor) -> bool:
        squares = modes.abs().square()
        tail = (squares * (8 * self._frequency > 7 * self.highest)).flatten(1).sum(1)
        return bool((tail <= _RESOLVED**2 * squares.flatten(1).sum(1)).all())

    def _stable_step(self, modes: Tensor) -> float:
        speed = spectral.velocity(modes, self.highest).abs().sum(1).max().item()
        rate = 2 * math.pi * self.highest * speed / _RADIANS_A_STEP
        if not rate * self.problem.dt < 1e3:
            raise ValueError("the flow is far too fast for this dt; check the state's scale")
        return 1 / max(rate, 1 / _LONGEST_STEP)

    def _tendency(self, modes: Tensor) -> Tensor:
        if self.problem.scheme == "spectral":
            return spectral.advection(modes, self.highest).add_(self._forcing)
        psi_x, psi_y, omega_x, omega_y = bases.to_fields(self._to_slopes * modes)
        advection = (psi_x * omega_y).addcmul_(psi_y, omega_x, value=-1)
        return bases.to_modes(advection).add_(self._forcing)

    def _own(self, modes: Tensor) -> Tensor:
        whole = self.side == self.problem.grid
        return modes if whole else bases.resized(modes, self.side, self.highest)

    def _with_the_rest(self, low: Tensor, start: Tensor, time: float) -> Tensor:
        """On the problem's grid. The frequencies above ``highest`` have only decayed."""
        if self.side == self.problem.grid:
            return bases.to_fields(low)
        n, rest = self.problem.grid, start * (-time * self.problem.decay(start)).exp()
        rest -= bases.resized(rest, n, self.highest)
        return bases.to_fields(rest.add_(bases.resized(low, n, self.highest)))


@constant
def modal_flow(problem: Any, side: int, highest: int, device: torch.device) -> ModalFlow:
    return ModalFlow(problem, side, highest, device)


def _converged(problem: Any, states: Tensor, wanted: list[int]) -> Tensor:
    n, factors = problem.grid, iter(_REFINEMENTS)
    parts: list[Tensor] = []
    factor = next(factors)
    while (done := sum(map(len, parts))) < len(states):
        side = factor * n
        flow = modal_flow(problem, side, (side - 1) // 3, states.device)
        some = states[done : done + max(1, _POINTS_AT_ONCE // side**2)].float()
        frames = []
        for _, modes in flow.modes_at(bases.refined(bases.to_modes(some), side), wanted):
            frames.append(bases.to_fields(modes)[..., ::factor, ::factor].clone())
        if flow.resolves(modes):
            parts.append(torch.stack(frames, 1))
        elif not (factor := next(factors, 0)):
            raise ValueError(
                f"even {side}x{side} points do not resolve this flow at step {wanted[-1]}, so its "
                "error cannot be measured; ask for fewer steps, or give a truth of your own"
            )
    return torch.cat(parts)
