"""The lid-driven cavity, in vorticity-stream form."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

import nstagger_kernels as nk
from nstagger_kernels.stencils import vorticity, zero_walls

from ..limits import require_count, require_positive
from .base import Layout, Problem
from .caching import cached_tensor
from .explicit import Rival, runge_kutta, step_counts
from .implicit import march_crank_nicolson
from .random_field import random_field
from .seeds import MEAN_TRAJECTORY_SEED

_LID_SPEED = 1.0
# Half of Runge-Kutta 4's stable reach along the real axis, which suits the imaginary one too.
_STABLE_REACH = 1.39
_FEW_STEPS = 256


@dataclass(frozen=True)
class Cavity(Problem):
    """``ω_t = -ψ_y ω_x + ψ_x ω_y + ν Δω`` with ``ω = -Δψ`` in the unit square.

    Central differences, Crank-Nicolson and Thom's wall vorticity. The lid at ``y = 1`` moves
    towards +x at speed 1, so ``Re = 1 / viscosity``. The state is ψ on all nodes
    ``x_i = i / (N - 1)``, ``(B, 1, N, N)``, and is zero on the walls.

    Attributes:
        spin_up: Time for which :meth:`sample` runs a random field under the lid.
        field_sigma: As in :class:`Periodic`.
    """

    grid: int = 64
    viscosity: float = 1e-3
    dt: float = 1e-2
    spin_up: float = 1.98
    field_sigma: float = 512.0
    periodic: ClassVar[bool] = False
    quantity: ClassVar[str | None] = "stream function"
    sampling_settings: ClassVar[tuple[str, ...]] = ("spin_up", "field_sigma")

    def __post_init__(self) -> None:
        require_count("grid", self.grid, least=4)
        super().__post_init__()
        require_positive("viscosity", self.viscosity)
        require_positive("spin_up", self.spin_up, or_zero=True)
        require_positive("field_sigma", self.field_sigma)

    @property
    def spacing(self) -> float:
        return 1 / (self.grid - 1)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        omega = random_field(count, self.shape, seed, self.field_sigma)
        psi = self._from_modes(self._to_modes(omega) / self._eigenvalues(omega))
        return next(self.frames_at(psi.float(), [round(self.spin_up / self.dt)]))

    def residual(self, frames: Tensor) -> Tensor:
        """On the inner nodes: ``(B, T - 1, 1, N - 2, N - 2)``."""
        self.check_shape(frames, "batch", "time")
        return nk.vorticity_residual(frames, **self._scheme((1, 1)))[:, :, None, 1:-1, 1:-1]

    def lane_loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        psi, scheme = lanes.squeeze(3), self._scheme(layout.spatial_factors)
        if not smoothing:
            return nk.vorticity_loss(psi, **scheme)
        eigenvalues = self._eigenvalues(lanes)
        damping = (eigenvalues[0, 0] / eigenvalues) ** smoothing
        return (
            (self._to_modes(nk.vorticity_residual(psi, **scheme)) * damping).square().mean((2, 3))
        )

    def march(self, states: Tensor) -> Iterator[Tensor]:
        start = states.double()
        eigenvalues = self._eigenvalues(start)
        decay = self.viscosity * eigenvalues

        def evaluate(modes: Tensor) -> tuple[Tensor, Tensor]:
            psi = self._from_modes(modes / eigenvalues)
            tendency = nk.vorticity_tendency(
                psi[:, 0], spacing=self.spacing, viscosity=self.viscosity, lid_speed=_LID_SPEED
            )
            return psi, self._to_modes(tendency[:, None]).addcmul_(decay, modes)

        modes = self._to_modes(start) * eigenvalues
        return march_crank_nicolson(modes, decay, evaluate, self.dt, states.dtype)

    def quick_frames_at(self, states: Tensor, wanted: list[int]) -> Iterator[Tensor]:
        # Each Runge-Kutta step must span several of dt to be worth its four evaluations.
        speed = max(
            _LID_SPEED, *(states.diff(dim=a).abs().max().item() / self.spacing for a in (2, 3))
        )
        longest = _STABLE_REACH / (speed / 2 / self.spacing + 4 * self.viscosity / self.spacing**2)
        if wanted[-1] < max(_FEW_STEPS, 2 * len(wanted)) or not longest > 2 * self.dt:
            yield from super().quick_frames_at(states, wanted)
            return
        frame = states.detach()
        for before, step in itertools.pairwise([0, *wanted]):
            if time := (step - before) * self.dt:
                frame = self._explicit(time, math.ceil(time / longest), frame)
            yield frame.to(states.dtype, copy=True)

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        eigenvalues = self._eigenvalues(like)
        gain = self.dt / (1 + self.dt / 2 * self.viscosity * eigenvalues) / eigenvalues
        inner = torch.nn.functional.pad(residual[:, 0], (1, 1, 1, 1))
        return self._from_modes(self._to_modes(inner) * gain)

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        yield from super().rivals(steps)
        yield [
            Rival(f"Runge-Kutta 4, {count} steps", partial(self._explicit, steps * self.dt, count))
            for count in step_counts(steps)
        ]

    def _explicit(self, time: float, count: int, states: Tensor) -> Tensor:
        start = states[:, 0].float()
        sines, inverse = self._sines(start), 1 / self._eigenvalues(start)
        scheme = {"spacing": self.spacing, "viscosity": self.viscosity, "lid_speed": _LID_SPEED}

        def tendency(psi: Tensor) -> Tensor:
            modes = sines.T @ (nk.vorticity_tendency(psi, None, **scheme) @ sines)  # type: ignore[arg-type]
            return sines @ (modes.mul_(inverse) @ sines.T)

        return runge_kutta(start, tendency, time, count)[:, None]

    def unfamiliar(self, states: Tensor) -> list[str]:
        if not self.spin_up:
            return []
        # The speed beside the lid after the spin-up, by Stokes's first problem.
        usual = math.erfc(self.spacing / 4 / math.sqrt(self.viscosity * self.spin_up)) * _LID_SPEED
        if states[:, 0, :, -2].mean(1).abs().min() > 0.25 * usual * self.spacing:
            return []
        return [
            "the fluid at the lid is nearly at rest, but training saw it after a spin-up of "
            f"{self.spin_up:g}"
        ]

    def free_points(self) -> Tensor:
        return zero_walls(torch.ones(self.shape))

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        psi = states.squeeze(-3)
        return {"psi": psi, "omega": vorticity(psi, self.spacing, _LID_SPEED)}

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        others = self.sample(8, MEAN_TRAJECTORY_SEED).to(states)
        mean = self.solve(others, steps, every).mean(0, keepdim=True)
        answers = mean.expand(len(states), *mean.shape[1:])
        return {**super().baselines(states, steps, every), "mean trajectory": answers}

    def check_states(self, states: Tensor) -> None:
        super().check_states(states)
        on_walls = (states - zero_walls(states)).abs().max()
        if on_walls > 1e-5 * states.abs().max():
            raise ValueError(
                f"a cavity state is the stream function, zero on all four walls, but this one "
                f"reaches {on_walls.item():.3g} there; is it a vorticity, or another geometry?"
            )

    def _scheme(self, factors: tuple[int, ...]) -> dict[str, Any]:
        return {
            "factors": factors,
            "spacing": self.spacing,
            "dt": self.dt,
            "viscosity": self.viscosity,
            "lid_speed": _LID_SPEED,
        }

    def _to_modes(self, field: Tensor) -> Tensor:
        sines = self._sines(field)
        return sines.T @ (field @ sines)

    def _from_modes(self, modes: Tensor) -> Tensor:
        sines = self._sines(modes)
        return sines @ (modes @ sines.T)

    @cached_tensor
    def _sines(self) -> Tensor:
        """Orthonormal eigenvectors of the second difference, ``(N, N - 2)``; zero on the walls."""
        k = torch.arange(1, self.grid - 1, dtype=torch.float64)
        inner = math.sqrt(2 * self.spacing) * torch.sin(math.pi * self.spacing * k[:, None] * k)
        return torch.nn.functional.pad(inner, (0, 0, 1, 1))

    @cached_tensor
    def _eigenvalues(self) -> Tensor:
        k = torch.arange(1, self.grid - 1, dtype=torch.float64)
        axis = (2 / self.spacing * torch.sin(math.pi * self.spacing * k / 2)) ** 2
        return axis[:, None] + axis
