"""The diffusion equation, the paper's example for choosing factors."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from nstagger_kernels.stencils import laplacian

from ..classical import bases
from ..classical.implicit import Implicit
from ..classical.method import Method
from ..classical.schemes import crank_nicolson
from ..limits import require_count, require_positive
from .base import Problem
from .random_field import random_field


@dataclass(frozen=True)
class Diffusion(Problem):
    """``u_t = D Δu`` on the unit torus, by central differences and Crank-Nicolson."""

    grid: int = 64
    diffusivity: float = 1.0
    dt: float = 5e-5

    def __post_init__(self) -> None:
        require_count("grid", self.grid, least=3)
        super().__post_init__()
        require_positive("diffusivity", self.diffusivity)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        return random_field(count, self.shape, seed).float()

    def residual(self, frames: Tensor) -> Tensor:
        self.check_shape(frames, "batch", "time")
        midpoint = (frames[:, 1:] + frames[:, :-1]) / 2
        return frames.diff(dim=1) / self.dt - self.diffusivity * laplacian(midpoint, 1 / self.grid)

    def methods(self) -> dict[str, Method]:
        return {"implicit": _CrankNicolson(self)}


class _CrankNicolson(Implicit):
    def march(self, states: Tensor) -> Iterator[Tensor]:
        problem, side = self.problem, self.problem.grid
        eigenvalues = torch.add(
            *(bases.second_difference(k, side) for k in bases.frequencies(side))
        )
        decay = problem.diffusivity * eigenvalues.to(states.device)
        none = torch.zeros_like(modes := bases.to_modes(states.double()))
        return crank_nicolson(
            modes, decay, lambda modes: (bases.to_fields(modes), none), problem.dt, states.dtype
        )
