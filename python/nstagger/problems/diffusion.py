"""The diffusion equation, the paper's example for choosing factors."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from nstagger_kernels.stencils import laplacian

from ..limits import require_count, require_positive
from .base import Problem
from .periodic import periodic_eigenvalues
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

    def march(self, states: Tensor) -> Iterator[Tensor]:
        half = self.dt / 2 * self.diffusivity * periodic_eigenvalues(self.grid).to(states.device)
        modes, keep = torch.fft.rfft2(states.double()), (1 - half) / (1 + half)
        while True:
            modes = modes * keep
            yield torch.fft.irfft2(modes, s=self.shape)
