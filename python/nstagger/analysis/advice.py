"""Choosing factors: what a sub-grid loses (Proposition 3.1), and how far information travels."""

import math

import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape
from nstagger_kernels.stencils import laplacian

from ..classical.frames import collect
from ..classical.method import quick_frames
from ..io.fields import FieldFile
from ..nn.positions import coordinates
from ..problems import Diffusion, Problem
from ..report import Chart, Report, Table
from ..stepping import STEPPERS
from ..training.factors import (
    LARGEST_REACH,
    MOST_SNAPSHOTS,
    cells_a_frame,
    rank_kept,
    shows_the_rank,
)

_TEMPORAL_FACTORS = (1, 2, 5, 10, 20, 40, 100)


def reach_of_problem(problem: Problem) -> dict[int, float]:
    """By ``s_T``: the radius in cells that holds 99% of the response to a nudge at one point."""
    state, grid = problem.sample(1, seed=1).double(), problem.shape
    points = [tuple(n * eighths // 8 for n in grid) for eighths in (2, 4, 7)]
    states = state.repeat(len(points) + 1, *[1] * (state.dim() - 1))
    for index, point in enumerate(points, 1):
        states[(index, 0, *point)] += 1e-6 * state.abs().max()
    sides = torch.tensor(grid).view(-1, 1)
    wraps = torch.tensor([[axis.is_periodic] for axis in problem.space.axes])
    cells, reach = coordinates(grid, closed=False).flatten(1) * sides, {}
    for period, frame in zip(
        _TEMPORAL_FACTORS, quick_frames(problem, states, _TEMPORAL_FACTORS), strict=True
    ):
        radii = []
        for response, point in zip(frame[1:] - frame[0], points, strict=True):
            apart = (cells - torch.tensor(point).view(-1, 1)).abs()
            apart = torch.where(wraps, torch.minimum(apart, sides - apart), apart)
            distance, order = apart.norm(dim=0).sort()
            energy = response.square().sum(0).flatten()[order].cumsum(0)
            radii.append(distance[torch.searchsorted(energy, 0.99 * energy[-1])].item())
        reach[period] = max(radii)
    return reach


def reach_of_data(frames: Tensor) -> dict[int, float]:
    """By ``s_T`` in frames: the shift, in cells, that would change the fields as time does."""
    if frames.shape[1] < 2:
        return {}
    speed = cells_a_frame(frames)
    return {period: speed * period for period in _TEMPORAL_FACTORS}


def sample_of(file: FieldFile) -> Tensor:
    """The first samples and frames, as many as :func:`advise` can use."""
    most = max(8, min(MOST_SNAPSHOTS, 2**26 // math.prod(file.shape[2:])))
    times = min(file.shape[1], max(4, most // file.shape[0]))
    return file.read(slice(min(most // times, file.shape[0])), slice(times))


def advise(source: Problem | Tensor) -> Report:
    """For a problem, or for data ``(N, T, C, *grid)``: the largest factors that pass both tests."""
    if isinstance(source, Problem):
        if source.space.neighbours() is not None:
            raise ValueError("advice needs a regular grid; on a mesh, try 2 to 8 lanes")
        if not STEPPERS[source.adapter.stepper_kind].lanes_are_independent:
            raise ValueError(
                "advice is for lanes that exchange nothing; for a channel, start from the factors "
                "of the `channel` and `channel3d` presets"
            )
        solved = quick_frames(source, source.sample(128, seed=1), range(0, 61, 20))
        frames, reach = collect(solved, 4), reach_of_problem(source)
    else:
        if not source.isfinite().all():
            raise ValueError("the data holds NaN or Inf; repair it or leave those samples out")
        frames, reach = source, reach_of_data(source)
    snapshots = frames.flatten(0, 1)
    snapshots = snapshots[:: math.ceil(len(snapshots) / MOST_SNAPSHOTS)]
    rank, kept = rank_kept(snapshots)
    limit = LARGEST_REACH * min(frames.shape[3:])
    notes = [] if reach else ["the data has one frame a sample, so it says nothing about s_T"]
    if not shows_the_rank(rank, len(snapshots)):
        notes.append(
            f"{len(snapshots)} fields are too few to show the full rank; the spatial factors may "
            "be too large"
        )
    report = Report(
        {
            "spatial_factors": max((f for f in kept if kept[f] == rank), key=math.prod),
            "temporal_factor": max(
                (period for period, cells in reach.items() if cells <= limit), default=1
            ),
            "rank": rank,
            "rank_kept": [{"factors": factors, "rank": value} for factors, value in kept.items()],
            "reach_limit": limit,
            "reach": [
                {"temporal_factor": period, "cells": cells} for period, cells in reach.items()
            ],
            "notes": notes,
        }
    )
    factors, period = list(report["spatial_factors"]), report["temporal_factor"]
    advisable = f"spatial_factors = {factors}, temporal_factor = {period}"
    report.tables = [
        Table("", ["spatial factors", f"rank kept, of {rank}"], list(kept.items())),
        Table(
            "",
            ["s_T", f"cells reached (limit {limit:g})"],
            [(t, f"{c:.3g}") for t, c in reach.items()],
        ),
        Table("\n".join([f"Largest advisable: {advisable}", *(f"Note: {note}" for note in notes)])),
    ]
    ranks = {"rank": ([format_shape(factors) for factors in kept], list(kept.values()))}
    cells = {"reach": (list(reach), list(reach.values()))}
    report.charts = [
        Chart("Rank kept by the worst sub-grid", "spatial factors", "rank", ranks, ""),  # type: ignore[arg-type]
        Chart("How far information travels", "s_T", "cells", cells, "", [limit]),  # type: ignore[arg-type]
    ]
    if isinstance(source, Diffusion):  # the paper's example
        report["bandwidth"] = counts = bandwidth_curve(source.grid, source.grid + 8)
        line = {"entries": (range(len(counts)), counts)}
        title = "Transfer matrix, explicit diffusion"
        report.charts.append(Chart(title, "steps", "non-zero entries in a row", line, ""))  # type: ignore[arg-type]
    return report


def bandwidth_curve(grid: int, steps: int) -> list[int]:
    """Non-zero entries in a row of explicit diffusion's transfer matrix, after 0..steps steps."""
    row = torch.zeros(grid, grid, dtype=torch.float64)
    row[0, 0] = 1
    counts = []
    for _ in range(steps + 1):
        counts.append(int(row.count_nonzero()))
        row = (row + 0.2 * laplacian(row, 1.0) > 0).double()  # the pattern alone cannot underflow
    return counts
