"""What the explicit method's steps and gradients cost, as the grid grows and on two threads."""

import itertools
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from bench.peak_memory import flow
from bench.test_busy import busy_machine  # noqa: F401 - a fixture
from bench.test_scaling import peak_megabytes
from nstagger.analysis.timing import sample, seconds
from nstagger_kernels.flow import interior, ops
from nstagger_kernels.shapes import format_shape

pytestmark = pytest.mark.usefixtures("cpu_only", "one_thread")

JOBS = {
    "channel, 300x100": (partial(flow, 300, 100), 200),
    "channel, 948x316": (partial(flow, 948, 316), 60),
    "channel, 300x100, swaying": (partial(flow, 300, 100, sway=(5, 10)), 50),
    "channel, 59x30x30": (partial(flow, 59, 30, 30), 50),
    "channel, 128x64x64": (partial(flow, 128, 64, 64), 12),
    "cavity, 64x64": (partial(flow, 64), 2700),
    "cavity, 202x202": (partial(flow, 202), 1000),
}
# Grids, and the frames of dt that are timed at once.
GROWTHS = [
    (((300, 100), 400), ((927, 303), 60)),
    (((65, 33, 33), 100), ((128, 64, 64), 24)),
    (((64,), 8000), ((198,), 1600)),
    (((198,), 1600), ((622,), 240)),
]
SHARED = [((128, 64, 64), 24, 1), ((927, 303), 60, 1), ((300, 100), 200, 4), ((64,), 2700, 16)]


def processor_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


@pytest.mark.benchmark(group="the explicit method")
@pytest.mark.parametrize("job", JOBS)
def test_job(benchmark, job):
    make, steps = JOBS[job]
    problem, state = make()

    def last(start=state, count=steps, method="explicit"):
        return problem.solve(start, count, count, method)[:, -1]

    def gradient():
        start = state.clone().requires_grad_()
        last(start)[:, 0].square().sum().backward()

    few = max(1, steps // 12)
    runs = {"explicit": last, "implicit": lambda: last(count=few, method="implicit")}
    if state[0, 0].numel() > 10**5:  # an implicit step would take seconds
        del runs["implicit"]
    runs |= {"gradient": gradient} if len(problem.shape) == 2 else {}
    benchmark.pedantic(sample, (last,))
    rounds = [{name: processor_seconds(run) for name, run in runs.items()} for _ in range(3)]
    took = {name: np.median([each[name] for each in rounds]) for name in runs}
    benchmark.extra_info["row"] = {
        "job": job,
        "frames of dt": str(steps),
        "ms": 1e3 * took["explicit"],
        "ns a point and dt": 1e9 * took["explicit"] / steps / state[0, 0].numel(),
        "implicit over explicit": took.get("implicit", 0) * steps / few / took["explicit"] or "",
        "with gradient, over without": took.get("gradient", 0) / took["explicit"] or "",
    }


@pytest.fixture
def stepping(monkeypatch):
    """``stepping(grid, frames)(threads)`` goes on by so many frames, and gives a step's ms."""
    until, steps = ops._until, []

    def counted(*operands):
        field, log = until(*operands)
        steps.append(len(log))
        return field, log

    def prepared(grid, frames, count=1):
        problem, state = flow(*grid)
        wanted = itertools.count(frames, frames)
        later = problem.methods()["explicit"].land_on(torch.cat([state] * count), wanted)
        next(later)

        def milliseconds(threads=1):
            torch.set_num_threads(threads)
            steps.clear()
            return 1e3 * seconds(partial(next, later)) / sum(steps)

        return milliseconds

    monkeypatch.setattr(ops, "_until", counted)
    return prepared


def in_turns(benchmark, *contestants):
    rounds = benchmark.pedantic(lambda: [[run() for run in contestants] for _ in range(5)])
    return np.median(rounds, 0)


def name_of(grid):
    return f"channel, {format_shape(grid)}" if grid[1:] else f"cavity, {format_shape(grid * 2)}"


def inner_cells(grid):
    return torch.empty(grid)[interior(grid)].numel() if grid[1:] else (grid[0] - 2) ** 2


@pytest.mark.benchmark(group="the explicit method on ten times the cells")
@pytest.mark.parametrize(("small", "large"), GROWTHS, ids=str)
def test_ten_times_the_cells(benchmark, stepping, small, large):
    times = in_turns(benchmark, stepping(*small), stepping(*large))
    memory = [peak_megabytes("explicit", 20, *grid) for grid, _ in (small, large)]
    benchmark.extra_info["row"] = {
        "from": name_of(small[0]),
        "to": name_of(large[0]).split()[1],
        "inner cells": inner_cells(large[0]) / inner_cells(small[0]),
        "a step, µs": " to ".join(f"{1e3 * each:,.0f}" for each in times),
        "time": times[1] / times[0],
        "peak, MB": " to ".join(f"{each:.1f}" for each in memory),
        "memory": memory[1] / memory[0],
    }


def others_seconds():
    """The processor time of all other processes so far. Linux only."""
    user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
    return (user + nice + system) / os.sysconf("SC_CLK_TCK") - time.process_time()


@pytest.mark.benchmark(group="the explicit method on two threads")
@pytest.mark.parametrize("is_busy", [False, True], ids=["alone", "busy"])
@pytest.mark.parametrize(("grid", "frames", "count"), SHARED, ids=str)
def test_two_threads(request, benchmark, stepping, grid, frames, count, is_busy):
    run = stepping(grid, frames, count)
    if is_busy:
        request.getfixturevalue("busy_machine")
    began, before = time.perf_counter(), others_seconds()
    one, two = in_turns(benchmark, run, partial(run, 2))
    taken = (others_seconds() - before) / (time.perf_counter() - began)
    benchmark.extra_info["row"] = {
        "job": name_of(grid) + f", {count} states" * (count > 1),
        "cores that other processes took": f"{max(taken, 0):.1f}",
        "a step on one, µs": 1e3 * one,
        "on two, µs": 1e3 * two,
        "gain": one / two,
    }
