"""Gaussian random fields on the periodic unit box."""

import math

import numpy as np
import torch
from torch import Tensor

from ..limits import require_count, require_memory


def random_field(
    count: int,
    shape: tuple[int, ...],
    seed: int,
    sigma: float = 512.0,
    alpha: float = 4.0,
    tau: float = 8.0,
) -> Tensor:
    """Zero-mean draws from ``N(0, sigma² (-Δ + tau²)^-alpha)``: float64 ``(count, 1, *shape)``.

    A larger ``count`` with the same seed begins with the same fields.
    """
    require_count("the number of states", count)
    require_count("seed", seed, least=0)
    require_memory(64 * count * math.prod(shape), f"{count:,} random fields", "draw fewer at once")
    waves = np.meshgrid(*[np.fft.fftfreq(n, 1 / n) for n in shape], indexing="ij")
    spread = sigma * (4 * np.pi**2 * sum(k**2 for k in waves) + tau**2) ** (-alpha / 2)
    spread.flat[0] = 0
    noise = np.random.default_rng(seed).standard_normal((count, 1, *shape, 2)).view(complex)[..., 0]
    axes = tuple(range(2, noise.ndim))
    return torch.from_numpy(np.fft.ifftn(spread * noise, axes=axes, norm="forward").real.copy())
