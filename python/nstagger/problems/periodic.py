"""Forced two-dimensional Navier-Stokes flow on the unit torus."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

import nstagger_kernels as nk

from .. import schema
from ..limits import require_count, require_positive
from ..nn.positions import coordinates
from ..report import Report
from . import fourier, torus_benchmark
from .assessment import Candidate
from .base import Layout, Problem
from .caching import cached_tensor
from .explicit import Rival, step_counts
from .frames import frame_numbers
from .implicit import march_crank_nicolson
from .periodic_explicit import converged, modal_flow
from .random_field import random_field

_FORCINGS = {"default": (0.1, 0.1), "literal": (0.1, 1.0), "none": (0.0, 0.0)}
_SCHEMES = ("central", "spectral")
_COARSE_SIDES = (12, 16, 24, 32, 40, 48, 64, 80, 96, 128, 192)


def second_difference(frequencies: Tensor, n: int) -> Tensor:
    return (2 * n * torch.sin(math.pi * frequencies / n)) ** 2


def periodic_eigenvalues(n: int) -> Tensor:
    """Of the five-point ``-Δ`` on the unit torus, in the layout of ``rfft2``."""
    return torch.add(*(second_difference(k, n) for k in fourier.frequencies(n)))


@dataclass(frozen=True)
class Periodic(Problem):
    """``ω_t = -ψ_y ω_x + ψ_x ω_y + ν Δω + f`` with ``-Δψ = ω``.

    Crank-Nicolson in time. The state is ω, ``(B, 1, N, N)``, at ``x_i = i / N``.

    Attributes:
        forcing: With ``θ = 2π (x + y)``: ``default`` is ``0.1 (sin θ + cos θ)``; ``literal`` is
            ``0.1 sin θ + cos θ``, as the paper prints it.
        field_sigma, field_tau, field_alpha: Initial states have covariance
            ``field_sigma² (-Δ + field_tau²)^-field_alpha``. The paper's sigma, read literally, is
            ``512 ** 0.5``. The FNO paper's rough field has ``(2 * 7**3) ** 0.5``, 7 and 2.5.
        scheme: ``central`` differences, or ``spectral`` derivatives with dealiased products.
    """

    grid: int = 64
    viscosity: float = 1e-3
    dt: float = 1e-2
    forcing: Literal["default", "literal", "none"] = "default"
    field_sigma: float = 512.0
    field_tau: float = 8.0
    field_alpha: float = 4.0
    scheme: Literal["central", "spectral"] = "central"
    quantity: ClassVar[str | None] = "vorticity"
    sampling_settings: ClassVar[tuple[str, ...]] = ("field_sigma", "field_tau", "field_alpha")
    extra_inputs: ClassVar[Mapping[str, int]] = {"velocity": 2, "slopes": 2, "curvatures": 3}

    def __post_init__(self) -> None:
        require_count("grid", self.grid, least=3)
        super().__post_init__()
        require_positive("viscosity", self.viscosity, or_zero=True)
        for name in Periodic.sampling_settings:
            require_positive(name, getattr(self, name))
        if self.scheme not in _SCHEMES:
            raise schema.unknown("scheme", self.scheme, _SCHEMES)
        if self.forcing not in _FORCINGS:
            raise schema.unknown("forcing", self.forcing, _FORCINGS)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        spectrum = self.field_sigma, self.field_alpha, self.field_tau
        return random_field(count, self.shape, seed, *spectrum).float()

    def stream_function(self, omega: Tensor) -> Tensor:
        """Solve ``-Δψ = ω`` on ``(..., N, N)``. The mean of ω is ignored; ψ has zero mean."""
        return torch.fft.irfft2(torch.fft.rfft2(omega) * self._green(omega), s=self.shape)

    def residual(self, frames: Tensor) -> Tensor:
        self.check_shape(frames, "batch", "time")
        if self.scheme == "spectral":
            return fourier.to_fields(self._spectral_residual(frames))
        psi = self.stream_function(frames)
        return nk.vorticity_residual(psi, frames, **self._scheme(frames, (1, 1))).unsqueeze(2)

    def lane_loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        # The Poisson solve is global, so it needs the fine grid.
        frames = layout.merge(lanes.flatten(0, 1)).unflatten(0, lanes.shape[:2])
        if self.scheme == "spectral":
            residual = self._spectral_residual(frames)[:, :, 0]
        else:
            factors, omega = layout.spatial_factors, lanes.squeeze(3)
            psi = nk.decompose(self.stream_function(frames).flatten(0, 1), factors)
            arguments, scheme = (psi.view(omega.shape), omega), self._scheme(lanes, factors)
            if not smoothing:
                return nk.vorticity_loss(*arguments, **scheme)
            residual = fourier.to_modes(nk.vorticity_residual(*arguments, **scheme))
        if smoothing:
            lowest = 4 * math.pi**2
            residual = residual * (lowest / self._eigenvalues(lanes).clamp(min=lowest)) ** smoothing
        squares = torch.view_as_real(residual).square().flatten(2)
        return squares @ self._mode_counts(lanes)

    def march(self, states: Tensor) -> Iterator[Tensor]:
        modes = fourier.to_modes(states.double())
        green = self._green(modes)
        to_fields = torch.stack([green, torch.ones_like(green)])[:, None, None].to(modes.dtype)
        scheme: dict[str, Any] = {
            "spacing": 1 / self.grid,
            "viscosity": 0.0,
            "forcing": self._forcing(green),
        }

        def evaluate(modes: Tensor) -> tuple[Tensor, Tensor]:
            if self.scheme == "spectral":
                return fourier.to_fields(modes), self._spectral_tendency(modes)
            psi, omega = fourier.to_fields(modes * to_fields)
            tendency = nk.vorticity_tendency(psi[:, 0], omega[:, 0], **scheme)
            return omega, fourier.to_modes(tendency[:, None])

        # Spectral derivatives of the finest modes are π times those of central differences.
        share = 1 / 16 if self.scheme == "spectral" else 1.0
        return march_crank_nicolson(
            modes, self.decay(modes), evaluate, self.dt, states.dtype, share
        )

    def quick_frames_at(self, states: Tensor, wanted: list[int]) -> Iterator[Tensor]:
        if self.scheme == "central":  # its implicit step takes one evaluation, and Runge-Kutta four
            return super().quick_frames_at(states, wanted)
        self.check_states(states)
        highest = fourier.highest_frequency(self.grid)
        flow = modal_flow(self, fourier.dealiased_side(highest), highest, states.device)
        return flow.frames_at(states, wanted)

    def reference(self, states: Tensor, steps: int, every: int = 1) -> Tensor:
        """With the spectral scheme, a solution that has converged in space and in time."""
        if self.scheme == "central":
            return super().reference(states, steps, every)
        self.check_states(states)
        return converged(self, states, frame_numbers(steps, every))

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        gain = self.dt / (1 + self.dt / 2 * self.decay(like))
        return torch.fft.irfft2(torch.fft.rfft2(residual.view(like.shape)) * gain, s=self.shape)

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        if self.scheme == "central":
            yield from super().rivals(steps)
        most = fourier.highest_frequency(self.grid)
        sides = [*(side for side in _COARSE_SIDES if side < self.grid), self.grid]
        grids = [(side, fourier.highest_frequency(side)) for side in sides]
        if self.scheme == "spectral":
            grids += [(side, (side - 1) // 3) for side in sides if side > 3]
            grids += [(fourier.dealiased_side(k), k) for k in (most * 5 // 6, most) if k]
        for (side, highest), order in itertools.product(sorted(set(grids)), (4, 2)):
            method = f"{side}x{side}" + " dealiased" * (3 * highest < side)
            yield [
                Rival(
                    f"Runge-Kutta {order}, {count} step(s), {method}",
                    functools.partial(self._explicit, side, highest, steps * self.dt, count, order),
                )
                for count in step_counts(steps)
            ]

    def _explicit(
        self, side: int, highest: int, time: float, count: int, order: int, states: Tensor
    ) -> Tensor:
        return modal_flow(self, side, highest, states.device).last_frame(states, time, count, order)

    def fine_inputs(self, states: Tensor, names: Collection[str]) -> Tensor:
        sizes = list(self.extra_inputs.values())
        kinds = zip(self.extra_inputs, self._input_factors(states).split(sizes), strict=True)
        factors = torch.view_as_complex(torch.cat([part for name, part in kinds if name in names]))
        return fourier.to_fields(fourier.to_modes(states) * factors)

    def features(self) -> Tensor:
        forcing = self._forcing(self.positions())
        return torch.cat([super().features(), (forcing / forcing.std().clamp(min=1e-30))[None]])

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        omega = states.squeeze(-3)
        return {"omega": omega, "psi": self.stream_function(omega)}

    @property
    def is_benchmark(self) -> bool:
        return torus_benchmark.applies_to(self)

    def assess(
        self, solver: Candidate, count: int | None, seed: int, steps: int | None, **options: Any
    ) -> Report:
        if not self.is_benchmark or steps not in (None, torus_benchmark.step_count(self)):
            return super().assess(solver, count, seed, steps, **options)
        self.refuse_options(options)
        return torus_benchmark.assess(solver, count, seed)

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        start = torch.fft.rfft2(states.double())[:, None]
        decay = self.decay(start)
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

    def _spectral_tendency(self, modes: Tensor) -> Tensor:
        """Advection and forcing. The products are formed on a finer grid, so none is aliased."""
        highest = fourier.highest_frequency(self.grid)
        padded = fourier.resized(modes, fourier.dealiased_side(highest), highest)
        advection = fourier.resized(fourier.advection(padded, highest), self.grid, highest)
        return advection + fourier.to_modes(self._forcing(modes))

    def _spectral_residual(self, frames: Tensor) -> Tensor:
        modes = fourier.to_modes(frames)
        rates = self._spectral_tendency(modes) - self.decay(modes) * modes
        # Subtracting before the transform keeps its rounding below that of the states.
        change = fourier.to_modes(frames.diff(dim=1))
        return torch.add(change / self.dt, rates[:, 1:] + rates[:, :-1], alpha=-0.5)

    def curvature(self, frequencies: Tensor) -> Tensor:
        """What the scheme's ``-d²/dx²`` multiplies a wave of each frequency by."""
        if self.scheme == "spectral":
            return (2 * math.pi * frequencies) ** 2
        return second_difference(frequencies, self.grid)

    def decay(self, like: Tensor) -> Tensor:
        """The rate at which viscosity damps each mode."""
        return self.viscosity * self._eigenvalues(like)

    def forcing_on(self, side: int) -> Tensor:
        """``f`` on a grid of this side, in float64."""
        sine, cosine = _FORCINGS[self.forcing]
        angle = 2 * math.pi * coordinates((side, side), closed=False).sum(0)
        return sine * angle.sin() + cosine * angle.cos()

    @cached_tensor
    def _forcing(self) -> Tensor:
        return self.forcing_on(self.grid)

    @cached_tensor
    def _eigenvalues(self) -> Tensor:
        return torch.add(*map(self.curvature, fourier.frequencies(self.grid)))

    @cached_tensor
    def _green(self) -> Tensor:
        eigenvalues = self._eigenvalues(torch.empty(0, dtype=torch.float64, device="cpu"))
        return torch.where(eigenvalues > 0, 1 / eigenvalues, 0)

    @cached_tensor
    def _mode_counts(self) -> Tensor:
        """For Parseval's sum over real and imaginary parts: most also stand for their mirrors."""
        _, ky = fourier.frequencies(self.grid)
        return (1 + (2 * ky % self.grid > 0)).flatten().repeat_interleave(2)

    @cached_tensor
    def _input_factors(self) -> Tensor:
        """Scaled so that the inputs of a forced, turbulent flow are about as large as its ω."""
        kx, ky = fourier.frequencies(self.grid)
        kept = torch.maximum(kx.abs(), ky) <= fourier.highest_frequency(self.grid)
        turned = 2j / (kx**2 + ky**2).clamp(min=1)
        factors = [turned * ky, -turned * kx, 0.5j * kx, 0.5j * ky]
        factors += [(product / 25).to(turned.dtype) for product in (kx * kx, kx * ky, ky * ky)]
        return torch.view_as_real(torch.stack(factors) * kept)
