"""The lid-driven cavity, in vorticity-stream form."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

import nstagger_kernels as nk
from nstagger_kernels.flow import Box, advance_cavity, each_flow
from nstagger_kernels.stencils import vorticity, zero_walls

from ..classical.bases import wall_modes
from ..classical.implicit import Implicit
from ..classical.method import FINE_SHARE, Method, Rival
from ..classical.schemes import crank_nicolson
from ..limits import require_count, require_positive
from .base import Problem
from .caching import cached_tensor
from .domain import Grid, box
from .judge import Judge
from .parts import Adapter, Layout, Storage
from .random_field import random_field
from .seeds import MEAN_TRAJECTORY_SEED

_LID_SPEED = 1.0
_FEW_STEPS = 256
# Nodes times frames that take some milliseconds.
_LONG_RUN = 4_000_000
# About the longest stable step, in cells that the lid moves. A fine step is not much over dt.
_USUAL_COURANT = 2.5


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
    stored_as: ClassVar[Storage] = Storage("stream function", ("spin_up", "field_sigma"))

    def __post_init__(self) -> None:
        require_count("grid", self.grid, least=4)
        super().__post_init__()
        require_positive("viscosity", self.viscosity)
        require_positive("spin_up", self.spin_up, or_zero=True)
        require_positive("field_sigma", self.field_sigma)

    @property
    def spacing(self) -> float:
        return 1 / (self.grid - 1)

    @property
    def space(self) -> Grid:
        return Grid(*box(self.shape, "nodes"), free=zero_walls(torch.ones(self.shape)))

    def sample(self, count: int, seed: int = 0) -> Tensor:
        omega = random_field(count, self.shape, seed, self.field_sigma)
        psi = self._from_modes(self._to_modes(omega) / self._eigenvalues(omega))
        return next(self.frames_at(psi.float(), [round(self.spin_up / self.dt)]))

    def residual(self, frames: Tensor) -> Tensor:
        """On the inner nodes: ``(B, T - 1, 1, N - 2, N - 2)``."""
        self.check_shape(frames, "batch", "time")
        return nk.vorticity_residual(frames, **self._scheme((1, 1)))[:, :, None, 1:-1, 1:-1]

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        eigenvalues = self._eigenvalues(like)
        gain = self.dt / (1 + self.dt / 2 * self.viscosity * eigenvalues) / eigenvalues
        inner = torch.nn.functional.pad(residual[:, 0], (1, 1, 1, 1))
        return self._from_modes(self._to_modes(inner) * gain)

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        psi = states.squeeze(-3)
        return {"psi": psi, "omega": vorticity(psi, self.spacing, _LID_SPEED)}

    def check_states(self, states: Tensor) -> None:
        super().check_states(states)
        on_walls = (states - zero_walls(states)).abs().max()
        if on_walls > 1e-5 * states.abs().max():
            raise ValueError(
                f"a cavity state is the stream function, zero on all four walls, but this one "
                f"reaches {on_walls.item():.3g} there; is it a vorticity, or another geometry?"
            )

    def methods(self) -> dict[str, Method]:
        return {
            "implicit": _CrankNicolson(self),
            "explicit": _RungeKutta(self),
            "explicit-fine": _RungeKutta(
                self, min(FINE_SHARE, self.dt / _USUAL_COURANT / self.spacing)
            ),
        }

    @property
    def adapter(self) -> Adapter:
        return _Adapter(self)

    @property
    def judge(self) -> Judge:
        return _Judge(self)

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
        """``(N, N - 2)``, and zero on the walls."""
        return torch.nn.functional.pad(wall_modes(self.grid - 1, True)[0], (0, 0, 1, 1))

    @cached_tensor
    def _eigenvalues(self) -> Tensor:
        axis = wall_modes(self.grid - 1, True)[1] / self.spacing**2
        return axis[:, None] + axis


class _CrankNicolson(Implicit):
    def march(self, states: Tensor) -> Iterator[Tensor]:
        problem = self.problem
        start = states.double()
        eigenvalues = problem._eigenvalues(start)
        decay = problem.viscosity * eigenvalues

        def evaluate(modes: Tensor) -> tuple[Tensor, Tensor]:
            psi = problem._from_modes(modes / eigenvalues)
            tendency = nk.vorticity_tendency(
                psi[:, 0],
                spacing=problem.spacing,
                viscosity=problem.viscosity,
                lid_speed=_LID_SPEED,
            )
            return psi, problem._to_modes(tendency[:, None]).addcmul_(decay, modes)

        modes = problem._to_modes(start) * eigenvalues
        return crank_nicolson(modes, decay, evaluate, problem.dt, states.dtype)


class _RungeKutta(Method):
    """Of second order, with this share of the longest stable step."""

    is_differentiable = True

    def __init__(self, problem: Cavity, step_share: float = 1.0) -> None:
        super().__init__(problem)
        self.step_share = step_share

    def march(self, states: Tensor) -> Iterator[Tensor]:
        return self.land_on(states, itertools.count(1))

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        for before, step in itertools.pairwise(itertools.chain([0], wanted)):
            if step > before:
                states = self._advanced(step - before, self.step_share, states)
            yield states

    def is_shortcut(self, states: Tensor, wanted: Sequence[int]) -> bool:
        # Each state takes a call a frame, and friction may allow only steps far below dt.
        problem = self.problem
        is_long = wanted[-1] >= max(_FEW_STEPS, 2 * len(wanted))
        is_stiff = problem.viscosity * problem.dt > problem.spacing**2 / 4
        return self.step_share < 1 and states.is_cpu and is_long and not is_stiff

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        if self.step_share == 1:
            shares = [2 ** (-halvings / 2) for halvings in range(13)]
            yield [
                Rival(f"explicit, step x {s:.2g}", partial(self._advanced, steps, s))
                for s in shares
            ]

    def _advanced(self, steps: int, share: float, states: Tensor) -> Tensor:
        problem = self.problem
        square, time = Box(problem.spacing, problem.viscosity, _LID_SPEED), steps * problem.dt
        advance = partial(advance_cavity, box=square, duration=time, step_share=share)
        is_long = steps * problem.grid**2 >= _LONG_RUN
        later = each_flow(advance, states[:, 0].unbind(), states, is_long)
        return torch.stack([psi for psi, _ in later])[:, None]


class _Adapter(Adapter):
    def loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        if not self.is_as_shipped:
            return super().loss(lanes, layout, smoothing)
        problem = self.problem
        psi, scheme = lanes.squeeze(3), problem._scheme(layout.spatial_factors)
        if not smoothing:
            return nk.vorticity_loss(psi, **scheme)
        eigenvalues = problem._eigenvalues(lanes)
        damping = (eigenvalues[0, 0] / eigenvalues) ** smoothing
        return (
            (problem._to_modes(nk.vorticity_residual(psi, **scheme)) * damping)
            .square()
            .mean((2, 3))
        )


class _Judge(Judge):
    def unfamiliar(self, states: Tensor) -> list[str]:
        problem = self.problem
        if not problem.spin_up:
            return []
        # The speed beside the lid after the spin-up, by Stokes's first problem.
        usual = (
            math.erfc(problem.spacing / 4 / math.sqrt(problem.viscosity * problem.spin_up))
            * _LID_SPEED
        )
        if states[:, 0, :, -2].mean(1).abs().min() > 0.25 * usual * problem.spacing:
            return []
        return [
            "the fluid at the lid is nearly at rest, but training saw it after a spin-up of "
            f"{problem.spin_up:g}"
        ]

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        problem, trivial = self.problem, super().baselines(states, steps, every)
        if not self.is_as_shipped:
            return trivial
        others = problem.sample(8, MEAN_TRAJECTORY_SEED).to(states)
        mean = problem.solve(others, steps, every).mean(0, keepdim=True)
        answers = mean.expand(len(states), *mean.shape[1:])
        return {**trivial, "mean trajectory": answers}
