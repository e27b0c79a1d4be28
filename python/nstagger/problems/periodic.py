"""Forced two-dimensional Navier-Stokes flow on the unit torus."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

import nstagger_kernels as nk

from .. import schema
from ..limits import require_count, require_positive
from .base import Layout, Problem, frame_numbers
from .constants import constant, periodic_eigenvalues
from .implicit import march_crank_nicolson
from .random_field import random_field

_FORCINGS = {"default": (0.1, 0.1), "literal": (0.1, 1.0), "none": (0.0, 0.0)}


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
        self._check_shape(frames, "batch", "time")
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

    @constant
    def _forcing(self) -> Tensor:
        sine, cosine = _FORCINGS[self.forcing]
        angle = 2 * math.pi * self.positions().sum(0)
        return sine * angle.sin() + cosine * angle.cos()

    @constant
    def _eigenvalues(self) -> Tensor:
        return periodic_eigenvalues(self.grid)

    @constant
    def _green(self) -> Tensor:
        eigenvalues = periodic_eigenvalues(self.grid)
        return torch.where(eigenvalues > 0, 1 / eigenvalues, 0)
