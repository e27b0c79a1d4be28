"""Forced two-dimensional Navier-Stokes flow on the unit torus."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

import nstagger_kernels as nk

from .. import schema
from ..limits import require_count, require_positive
from .base import Layout, Problem
from .caching import cached_tensor
from .explicit import Rival, integrating_factor, step_counts
from .frames import frame_numbers
from .implicit import march_crank_nicolson
from .random_field import random_field

_FORCINGS = {"default": (0.1, 0.1), "literal": (0.1, 1.0), "none": (0.0, 0.0)}


def periodic_eigenvalues(n: int) -> Tensor:
    """Of the five-point ``-Δ`` on the unit torus, in the layout of ``rfft2``."""
    axis = (2 * n * torch.sin(math.pi * torch.arange(n, dtype=torch.float64) / n)) ** 2
    return axis[:, None] + axis[: n // 2 + 1]


@dataclass(frozen=True)
class Periodic(Problem):
    """``ω_t = -ψ_y ω_x + ψ_x ω_y + ν Δω + f`` with ``-Δψ = ω``.

    Central differences and Crank-Nicolson. The state is ω, ``(B, 1, N, N)``, at ``x_i = i / N``.

    Attributes:
        forcing: With ``θ = 2π (x + y)``: ``default`` is ``0.1 (sin θ + cos θ)``; ``literal`` is
            ``0.1 sin θ + cos θ``, as the paper prints it.
        field_sigma: Initial states have covariance ``field_sigma² (-Δ + 64)^-4``. The paper's
            formula, read literally, is ``512 ** 0.5``.
    """

    grid: int = 64
    viscosity: float = 1e-3
    dt: float = 1e-2
    forcing: Literal["default", "literal", "none"] = "default"
    field_sigma: float = 512.0
    quantity: ClassVar[str | None] = "vorticity"
    sampling_settings: ClassVar[tuple[str, ...]] = ("field_sigma",)

    def __post_init__(self) -> None:
        require_count("grid", self.grid, least=3)
        super().__post_init__()
        require_positive("viscosity", self.viscosity, or_zero=True)
        require_positive("field_sigma", self.field_sigma)
        if self.forcing not in _FORCINGS:
            raise schema.unknown("forcing", self.forcing, _FORCINGS)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        return random_field(count, self.shape, seed, self.field_sigma).float()

    def stream_function(self, omega: Tensor) -> Tensor:
        """Solve ``-Δψ = ω`` on ``(..., N, N)``. The mean of ω is ignored; ψ has zero mean."""
        return torch.fft.irfft2(torch.fft.rfft2(omega) * self._green(omega), s=self.shape)

    def residual(self, frames: Tensor) -> Tensor:
        self.check_shape(frames, "batch", "time")
        psi = self.stream_function(frames)
        return nk.vorticity_residual(psi, frames, **self._scheme(frames, (1, 1))).unsqueeze(2)

    def lane_loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        factors = layout.spatial_factors
        # The Poisson solve is global, so it alone needs the fine grid.
        psi = nk.decompose(self.stream_function(layout.merge(lanes.flatten(0, 1))), factors)
        omega = lanes.squeeze(3)
        arguments = (psi.view(omega.shape), omega)
        if not smoothing:
            return nk.vorticity_loss(*arguments, **self._scheme(lanes, factors))
        residual = nk.vorticity_residual(*arguments, **self._scheme(lanes, factors))
        lowest = 4 * math.pi**2
        damping = (lowest / self._eigenvalues(lanes).clamp(min=lowest)) ** smoothing
        return (
            torch.fft.irfft2(torch.fft.rfft2(residual) * damping, s=self.shape)
            .square()
            .mean((2, 3))
        )

    def march(self, states: Tensor) -> Iterator[Tensor]:
        modes = torch.fft.rfft2(states.double())
        green = self._green(modes)
        to_fields = torch.stack([green, torch.ones_like(green)])[:, None, None].to(modes.dtype)
        scheme: dict[str, Any] = {
            "spacing": 1 / self.grid,
            "viscosity": 0.0,
            "forcing": self._forcing(green),
        }

        def evaluate(modes: Tensor) -> tuple[Tensor, Tensor]:
            psi, omega = torch.fft.irfft2(modes * to_fields, s=self.shape)
            tendency = nk.vorticity_tendency(psi[:, 0], omega[:, 0], **scheme)
            return omega, torch.fft.rfft2(tendency[:, None])

        decay = self.viscosity * self._eigenvalues(modes)
        return march_crank_nicolson(modes, decay, evaluate, self.dt, states.dtype)

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        gain = self.dt / (1 + self.dt / 2 * self.viscosity * self._eigenvalues(like))
        return torch.fft.irfft2(torch.fft.rfft2(residual.view(like.shape)) * gain, s=self.shape)

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        yield from super().rivals(steps)
        sides = [n for n in (12, 16, 24, 32, 48, 64, 96, 128, 192) if n < self.grid]
        for side, order in itertools.product((*sides, self.grid), (2, 4)):
            yield [
                Rival(
                    f"Runge-Kutta {order}, {count} step(s), {side}x{side} modes",
                    functools.partial(
                        self._truncated, time=steps * self.dt, side=side, count=count, order=order
                    ),
                )
                for count in step_counts(steps)
            ]

    def _truncated(self, states: Tensor, time: float, side: int, count: int, order: int) -> Tensor:
        """The lowest modes obey the fine grid's scheme on a coarse grid. The others only decay."""
        low, to_slopes, decay, forcing = _coarse_operators(self, side, states.device)

        def tendency(modes: Tensor) -> Tensor:
            psi_x, psi_y, omega_x, omega_y = torch.fft.irfft2(
                to_slopes * modes, (side, side), norm="forward"
            )
            advection = (psi_x * omega_y).addcmul_(psi_y, omega_x, value=-1)
            return torch.fft.rfft2(advection, norm="forward").add_(forcing)

        modes = torch.fft.rfft2(states.float(), norm="forward")
        later = modes * (-time * self.viscosity * self._eigenvalues(modes)).exp()
        later[low] = integrating_factor(modes[low], decay, tendency, time, count, order)
        return torch.fft.irfft2(later, self.shape, norm="forward")

    def features(self) -> Tensor:
        forcing = self._forcing(self.positions())
        return torch.cat([super().features(), (forcing / forcing.std().clamp(min=1e-30))[None]])

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        omega = states.squeeze(-3)
        return {"omega": omega, "psi": self.stream_function(omega)}

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        start = torch.fft.rfft2(states.double())[:, None]
        decay = self.viscosity * self._eigenvalues(start)
        counts = torch.tensor(frame_numbers(steps, every), device=states.device).view(-1, 1, 1, 1)
        kept = ((1 - self.dt / 2 * decay) / (1 + self.dt / 2 * decay)) ** counts
        forced = torch.where(decay > 0, (1 - kept) / decay, counts * self.dt)
        linear = start * kept + torch.fft.rfft2(self._forcing(start)) * forced
        frames = torch.fft.irfft2(linear, s=self.shape).to(states.dtype)
        return {**super().baselines(states, steps, every), "drop advection": frames}

    def _scheme(self, like: Tensor, factors: tuple[int, ...]) -> dict[str, Any]:
        return {
            "factors": factors,
            "spacing": 1 / self.grid,
            "dt": self.dt,
            "viscosity": self.viscosity,
            "forcing": self._forcing(like),
        }

    @cached_tensor
    def _forcing(self) -> Tensor:
        sine, cosine = _FORCINGS[self.forcing]
        angle = 2 * math.pi * self.positions().sum(0)
        return sine * angle.sin() + cosine * angle.cos()

    @cached_tensor
    def _eigenvalues(self) -> Tensor:
        return periodic_eigenvalues(self.grid)

    @cached_tensor
    def _green(self) -> Tensor:
        eigenvalues = periodic_eigenvalues(self.grid)
        return torch.where(eigenvalues > 0, 1 / eigenvalues, 0)


@functools.lru_cache(maxsize=16)
def _coarse_operators(
    problem: Periodic, side: int, device: torch.device
) -> tuple[Any, Tensor, Tensor, Tensor]:
    """For the lowest modes: their index, the slopes of ψ and ω, their decay and their forcing."""
    n, like = problem.grid, torch.empty(0, dtype=torch.float32, device=device)
    kx = torch.fft.fftfreq(side, 1 / side, device=device).round().long()[:, None]
    ky = torch.arange(side // 2 + 1, device=device)
    low = ..., kx % n, ky
    slopes = [
        1j * n * torch.sin(2 * math.pi / n * k.float()) * (2 * k.abs() < side) for k in (kx, ky)
    ]
    green = problem._green(like)[low]
    to_slopes = torch.stack([s * f for f in (green, torch.ones_like(green)) for s in slopes])
    forcing = torch.fft.rfft2(problem._forcing(like), norm="forward")[low]
    return (
        low,
        to_slopes[:, None, None],
        problem.viscosity * problem._eigenvalues(like)[low],
        forcing,
    )
