"""The two tests of factors: what a sub-grid loses (Proposition 3.1), and how far fields move."""

import math

import torch
from torch import Tensor

import nstagger_kernels as nk

from ..limits import require_memory

_SPATIAL_FACTORS = (1, 2, 3, 4, 6, 8, 16)
_RANK_TOLERANCE = 1e-3
# A direction counts as kept if a sub-grid sees it at this share of its full-grid strength.
_VISIBLE = 0.5
LARGEST_REACH = 1 / 8
MOST_SNAPSHOTS = 512


def rank_kept(snapshots: Tensor) -> tuple[int, dict[tuple[int, ...], int]]:
    """The numerical rank of ``(M, C, *grid)``, and how much of it the worst sub-grid keeps."""
    require_memory(
        32 * snapshots.numel(), "the rank of these fields", "give fewer or coarser fields"
    )
    matrix, grid = snapshots.flatten(1).double(), snapshots.shape[2:]
    energies, mixtures = torch.linalg.eigh(matrix @ matrix.T)
    strong = energies > _RANK_TOLERANCE**2 * energies[-1]
    if not strong.any():
        raise ValueError("the fields are zero everywhere, so they say nothing about factors")
    directions = ((mixtures[:, strong] / energies[strong].sqrt()).T @ matrix).unflatten(
        1, snapshots.shape[1:]
    )
    kept = {}
    for factor in _SPATIAL_FACTORS:
        factors = tuple(factor if n % factor == 0 and n >= 4 * factor else 1 for n in grid)
        lanes = nk.decompose(directions, factors).flatten(2).transpose(0, 1)
        seen = torch.linalg.eigvalsh(lanes @ lanes.mT) * math.prod(factors)
        kept[factors] = int((seen > _VISIBLE**2).sum(1).min())
    return len(directions), kept


def cells_a_frame(frames: Tensor) -> float:
    """Of ``(N, T, C, *grid)``: the shift that would change the fields as much as time does."""
    slope = sum(
        frames.diff(dim=axis).square().mean().item()
        for axis in range(3, frames.dim())
        if frames.shape[axis] > 1
    )
    return math.sqrt(frames.diff(dim=1).square().mean().item() / slope) if slope else 0.0


def shows_the_rank(rank: int, snapshots: int) -> bool:
    return rank <= 0.9 * snapshots
