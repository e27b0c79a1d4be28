"""Complex weights stored as Tucker, CP or tensor-train factors.

Shapes, the meaning of a rank and the initial spread agree with TensorLy's, which neuraloperator
uses. Tucker is a core and a matrix per axis, CP a vector and a matrix per axis, and a tensor train
a three-axis core per axis.
"""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import schema
from ..limits import require_count, require_positive

Rank = float | int | str | Sequence[int]
# A weight of fewer entries is formed in less time than the further calls would take.
_SMALL = 1 << 15


def factorization_name(name: str | None) -> Any:
    """In lower case, and None for a dense weight."""
    plain = str(name or "dense").lower().removeprefix("complex")
    if plain not in (known := ("dense", "tucker", "cp", "tt")):
        raise schema.unknown("factorization", name, known)
    return None if plain == "dense" else plain


def _positive_root(coefficients: Sequence[float]) -> float:
    return max(root.real for root in np.roots(coefficients) if abs(root.imag) < 1e-9)


def ranks_for(
    kind: str, shape: Sequence[int], rank: Rank, fixed: bool | Sequence[int] | None = None
) -> tuple[int, ...]:
    """A float is about the share of the dense weight's entries; whole numbers are the ranks.

    Args:
        fixed: Axes that a Tucker core keeps whole. True means the first.
    """
    rank = 1.0 if rank == "same" else rank
    whole = [0] if fixed is True else list(fixed or ())
    count = {"tucker": len(shape), "cp": 1, "tt": len(shape) - 1}[kind]
    ranks: list[Any]
    if isinstance(rank, Sequence):
        ranks = list(rank[1:-1] if kind == "tt" else rank)
    elif not isinstance(rank, float):
        ranks = [shape[a] if kind == "tucker" and a in whole else rank for a in range(count)]
    else:
        require_positive("rank", rank)
        ranks = [max(1, round(n)) for n in _sizes_for_share(kind, shape, rank, whole)]
    if len(ranks) != count:
        raise ValueError(f"rank {rank!r} does not fit a {kind} weight of shape {tuple(shape)}")
    for each in ranks:
        require_count("each rank", each)
    return tuple(map(int, ranks))


def _sizes_for_share(
    kind: str, shape: Sequence[int], share: float, whole: list[int]
) -> list[float]:
    size = math.prod(shape)
    if kind == "cp":
        return [size * share / sum(shape)]
    if kind == "tucker":
        powers = np.zeros(max(len(shape) - len(whole), 1) + 1)
        powers[-1 - (len(shape) - len(whole))] += size
        powers[-2:] += sum(n * n for n in shape), -share * size
        fraction = _positive_root(list(powers))
        return [n if a in whole else n * fraction for a, n in enumerate(shape)]
    means = [(a + b) / 2 for a, b in pairwise(shape)]
    inner = sum(a * n * b for (a, b), n in zip(pairwise(means), shape[1:-1], strict=True))
    ends = shape[0] * means[0] + shape[-1] * means[-1]
    fraction = _positive_root([inner or means[0] ** 2 * shape[0], ends, -share * size])
    return [mean * fraction for mean in means]


def factor_shapes(kind: str, shape: Sequence[int], ranks: Sequence[int]) -> list[tuple[int, ...]]:
    if kind == "tt":
        return [(a, n, b) for (a, b), n in zip(pairwise((1, *ranks, 1)), shape, strict=True)]
    per_axis = ranks if kind == "tucker" else [ranks[0]] * len(shape)
    return [tuple(ranks), *zip(shape, per_axis, strict=True)]


def ranks_of(kind: str, factors: Sequence[Tensor]) -> tuple[int, ...]:
    return tuple(core.shape[0] for core in factors[1:]) if kind == "tt" else tuple(factors[0].shape)


@torch.no_grad()
def initialise(kind: str, factors: Sequence[Tensor], spread: float) -> None:
    """For factors that hold real and imaginary parts on a last axis."""
    terms = math.prod(ranks_of(kind, [pair[..., 0] for pair in factors]))
    random = factors[1:] if kind == "cp" else factors
    each = (spread / terms ** (1 if kind == "tt" else 0.5)) ** (1 / len(random))
    for factor in random:
        factor.normal_(std=each / math.sqrt(2))
    if kind == "cp":
        factors[0].zero_()[..., 0] = 1


def multiply_out(kind: str, factors: Sequence[Tensor]) -> Tensor:
    """The dense weight of complex factors."""
    if kind == "tucker":
        # Each product takes the first axis and leaves it last, so a round restores the order.
        return functools.reduce(lambda a, b: torch.tensordot(a, b, ([0], [1])), factors)
    if kind == "tt":
        return functools.reduce(lambda a, b: torch.tensordot(a, b, 1), factors)[0, ..., 0]
    scales, *matrices = factors
    half = len(matrices) // 2
    return torch.tensordot(_outer(matrices[:half]) * scales, _outer(matrices[half:]), ([-1], [-1]))


def applying_pays(kind: str, factors: Sequence[Tensor], batch: int) -> bool:
    """Whether :func:`apply` takes fewer products at each mode than :func:`multiply_out` does."""
    if math.prod([factor.shape[-2] for factor in factors[kind != "tt" :]]) < _SMALL:
        return False
    if kind == "tt":
        (inputs, rank), (_, outputs, next_rank) = factors[0].shape[1:], factors[1].shape
        return batch * rank * (inputs + outputs * next_rank) < inputs * outputs * next_rank
    inputs, outputs = len(factors[1]), len(factors[2])
    return batch * (inputs + outputs) < inputs * outputs


def apply(kind: str, factors: Sequence[Tensor], z: Tensor) -> Tensor:
    """The weight on spectra ``(B, in, *modes)``, with its channels left in their factors."""
    modes = z.shape[2:]
    if kind == "tt":
        at_modes = functools.reduce(lambda a, b: torch.tensordot(a, b, 1), factors[2:]).flatten(1)
        reduced = (factors[0][0].T @ z.flatten(2))[:, :, None] * at_modes
        return (factors[1].transpose(0, 1).flatten(1) @ reduced.flatten(1, 2)).unflatten(2, modes)
    first, into, back, *matrices = factors
    reduced = z.flatten(2).permute(2, 0, 1).contiguous() @ into
    if kind == "cp":
        reduced = reduced * (_outer(matrices) * first).view(-1, 1, len(first))
    else:
        # Each product takes the last axis and leaves it first, so no copy moves the core.
        core = functools.reduce(lambda a, b: b @ a.reshape(-1, b.shape[1]).T, matrices[::-1], first)
        reduced = reduced @ core.view(-1, *first.shape[:2])
    return (reduced @ back.T).permute(1, 2, 0).unflatten(2, modes)


def _outer(matrices: Sequence[Tensor]) -> Tensor:
    return functools.reduce(lambda a, b: a[..., None, :] * b, matrices)
