"""Runge-Kutta on coarser grids and with longer steps: the race's rivals for any equation."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nstagger_kernels.constants import constant
from nstagger_kernels.shapes import format_shape

from .bases import MOST_POINTS_BETWEEN_WALLS, along
from .frames import step_counts
from .method import Rival

_SHARES = (1 / 4, 3 / 8, 1 / 2, 3 / 4)
_FEWEST_POINTS = 8
_MOST_SUBSTEPS = 256


def stepped_rivals(method: Any, steps: int, is_exponential: bool) -> Iterator[Iterable[Rival]]:
    """The full grid comes first: once a rival is accurate, the race drops those that cost more."""
    name = "exponential Runge-Kutta" if is_exponential else "Runge-Kutta"
    for coarse, order in itertools.product([method, *_coarser(method)], (4, 2)):
        run = partial(_last, method.problem, coarse, is_exponential, steps, order)
        grid = format_shape(coarse.problem.shape)
        yield [
            Rival(f"{name} {order}, {count} step(s), {grid} points", partial(run, count))
            for count in step_counts(steps * _MOST_SUBSTEPS)
        ]


def _coarser(method: Any) -> Iterator[Any]:
    fine = method.problem.shape
    shapes = (
        tuple(min(n, max(_FEWEST_POINTS, 2 * round(n * share / 2))) for n in fine)
        for share in _SHARES
    )
    for shape in sorted(set(shapes) - {fine}) if max(fine) <= MOST_POINTS_BETWEEN_WALLS else ():
        coarse = None
        with contextlib.suppress(Exception):  # a user's code may hold on one grid only
            tried = method.on_grid(shape)
            tried.tendency(torch.ones(1, tried.problem.channels, *shape))
            coarse = tried
        if coarse is not None and coarse.problem.space.shape == shape:
            yield coarse


def _last(
    problem: Any,
    coarse: Any,
    is_exponential: bool,
    steps: int,
    order: int,
    count: int,
    states: Tensor,
) -> Tensor:
    axes, fields = (problem.space.axes, coarse.problem.space.axes), problem.flow_channels
    start, h = _resampled(states, *axes), steps * problem.dt / count
    split = coarse.split(start, h * is_exponential)
    modes = split.basis.to_modes(start[:, :fields])
    modes, _ = split.stepper(h, order, modes)(modes, 0.0, count)
    flow = _resampled(split.basis.to_fields(modes), *axes[::-1])
    return torch.cat([flow, problem.given_after(states[:, fields:], steps)], 1)


def _resampled(fields: Tensor, old: Any, new: Any) -> Tensor:
    for dim, (axis, other) in enumerate(zip(old, new, strict=True), -len(old)):
        if axis.points != other.points:
            kind = axis.boundary if isinstance(axis.boundary, str) else "walls"
            matrix = _interpolation(kind, axis.points, other.points, fields.dtype, fields.device)
            fields = along(fields, dim, matrix)
    return fields


@constant
def _interpolation(kind: str, old: int, new: int, dtype: torch.dtype, device: torch.device) -> Any:
    """``(new, old)``: by the waves that both grids hold, or between walls by cubics."""
    sources, targets = torch.arange(old).double(), torch.arange(new).double()
    if kind == "periodic":
        waves = torch.fft.rfft(torch.eye(old).double(), dim=0)[: math.ceil(min(old, new) / 2)]
        return (torch.fft.irfft(waves, new, dim=0) * (new / old)).to(device, dtype)
    is_on_walls = kind == "nodes"
    places = targets * (old - 1) / (new - 1) if is_on_walls else (targets + 0.5) * old / new - 0.5
    firsts, matrix = (places.floor() - 1).clamp(0, old - 4), torch.zeros(new, old).double()
    for own in range(4):
        others = [(places - firsts - k) / (own - k) for k in range(4) if k != own]
        matrix += torch.stack(others).prod(0)[:, None] * (sources == firsts[:, None] + own)
    return matrix.to(device, dtype)
