"""``Periodic``, and how a network meets it."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

import nstagger_kernels as nk

from ... import schema
from ...classical import bases
from ...classical.method import Method
from ...limits import require_count, require_positive
from ...nn.positions import coordinates
from ..base import Problem
from ..caching import cached_tensor
from ..judge import Judge
from ..parts import Adapter, Layout, Storage
from ..random_field import random_field
from . import spectral
from .judge import TorusJudge
from .methods import Converged, CrankNicolson, RungeKutta

_FORCINGS = {"default": (0.1, 0.1), "literal": (0.1, 1.0), "none": (0.0, 0.0)}
_SCHEMES = ("central", "spectral")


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
    stored_as: ClassVar[Storage] = Storage("vorticity", ("field_sigma", "field_tau", "field_alpha"))

    def __post_init__(self) -> None:
        require_count("grid", self.grid, least=3)
        super().__post_init__()
        require_positive("viscosity", self.viscosity, or_zero=True)
        for name in Periodic.stored_as.sampling_settings:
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
            return bases.to_fields(self._spectral_residual(frames))
        psi = self.stream_function(frames)
        return nk.vorticity_residual(psi, frames, **self._scheme(frames, (1, 1))).unsqueeze(2)

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        gain = self.dt / (1 + self.dt / 2 * self.decay(like))
        return torch.fft.irfft2(torch.fft.rfft2(residual.view(like.shape)) * gain, s=self.shape)

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        omega = states.squeeze(-3)
        return {"omega": omega, "psi": self.stream_function(omega)}

    def methods(self) -> dict[str, Method]:
        found = {"implicit": CrankNicolson(self), "explicit": RungeKutta(self)}
        return found | {"converged": Converged(self)} if self.scheme == "spectral" else found

    @property
    def adapter(self) -> Adapter:
        return _Adapter(self)

    @property
    def judge(self) -> Judge:
        return TorusJudge(self)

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
        highest = bases.highest_frequency(self.grid)
        padded = bases.resized(modes, bases.dealiased_side(highest), highest)
        advection = bases.resized(spectral.advection(padded, highest), self.grid, highest)
        return advection + bases.to_modes(self._forcing(modes))

    def _spectral_residual(self, frames: Tensor) -> Tensor:
        modes = bases.to_modes(frames)
        rates = self._spectral_tendency(modes) - self.decay(modes) * modes
        # Subtracting before the transform keeps its rounding below that of the states.
        change = bases.to_modes(frames.diff(dim=1))
        return torch.add(change / self.dt, rates[:, 1:] + rates[:, :-1], alpha=-0.5)

    def curvature(self, frequencies: Tensor) -> Tensor:
        """What the scheme's ``-d²/dx²`` multiplies a wave of each frequency by."""
        if self.scheme == "spectral":
            return (2 * math.pi * frequencies) ** 2
        return bases.second_difference(frequencies, self.grid)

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
        return torch.add(*map(self.curvature, bases.frequencies(self.grid)))

    @cached_tensor
    def _green(self) -> Tensor:
        eigenvalues = self._eigenvalues(torch.empty(0, dtype=torch.float64, device="cpu"))
        return torch.where(eigenvalues > 0, 1 / eigenvalues, 0)

    @cached_tensor
    def _mode_counts(self) -> Tensor:
        """For Parseval's sum over real and imaginary parts: most also stand for their mirrors."""
        _, ky = bases.frequencies(self.grid)
        return (1 + (2 * ky % self.grid > 0)).flatten().repeat_interleave(2)

    @cached_tensor
    def _input_factors(self) -> Tensor:
        """Scaled so that the inputs of a forced, turbulent flow are about as large as its ω."""
        kx, ky = bases.frequencies(self.grid)
        kept = torch.maximum(kx.abs(), ky) <= bases.highest_frequency(self.grid)
        turned = 2j / (kx**2 + ky**2).clamp(min=1)
        factors = [turned * ky, -turned * kx, 0.5j * kx, 0.5j * ky]
        factors += [(product / 25).to(turned.dtype) for product in (kx * kx, kx * ky, ky * ky)]
        return torch.view_as_real(torch.stack(factors) * kept)


class _Adapter(Adapter):
    extra_inputs = {"velocity": 2, "slopes": 2, "curvatures": 3}  # noqa: RUF012

    def features(self) -> Tensor:
        forcing = self.problem.forcing_on(self.problem.grid)
        return torch.cat([super().features(), (forcing / forcing.std().clamp(min=1e-30))[None]])

    def fine_inputs(self, states: Tensor, names: Collection[str]) -> Tensor:
        sizes = list(self.extra_inputs.values())
        kinds = zip(
            self.extra_inputs, self.problem._input_factors(states).split(sizes), strict=True
        )
        factors = torch.view_as_complex(torch.cat([part for name, part in kinds if name in names]))
        return bases.to_fields(bases.to_modes(states) * factors)

    def loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        if not self.is_as_shipped:
            return super().loss(lanes, layout, smoothing)
        problem = self.problem
        # The Poisson solve is global, so it needs the fine grid.
        frames = layout.merge(lanes.flatten(0, 1)).unflatten(0, lanes.shape[:2])
        if problem.scheme == "spectral":
            residual = problem._spectral_residual(frames)[:, :, 0]
        else:
            factors, omega = layout.spatial_factors, lanes.squeeze(3)
            psi = nk.decompose(problem.stream_function(frames).flatten(0, 1), factors)
            arguments, scheme = (psi.view(omega.shape), omega), problem._scheme(lanes, factors)
            if not smoothing:
                return nk.vorticity_loss(*arguments, **scheme)
            residual = bases.to_modes(nk.vorticity_residual(*arguments, **scheme))
        if smoothing:
            lowest = 4 * math.pi**2
            residual = (
                residual * (lowest / problem._eigenvalues(lanes).clamp(min=lowest)) ** smoothing
            )
        squares = torch.view_as_real(residual).square().flatten(2)
        return squares @ problem._mode_counts(lanes)
