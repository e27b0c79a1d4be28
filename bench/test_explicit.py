"""What the explicit method's steps and gradients cost, as the grid grows."""

import time

import numpy as np
import pytest
import torch

from nstagger.analysis.timing import sample
from nstagger.problems import Cavity, Channel

pytestmark = pytest.mark.benchmark(group="the explicit method")
OPEN = {"inlet": "parabolic", "outlet": "open", "advection": "conservative"}


def channel(*grid, **motion):
    """A round body, a quarter along."""
    problem = Channel(grid, **OPEN)
    centre = np.reshape([grid[0] / 4, *(n / 2 + 1 for n in grid[1:])], (-1, *[1] * len(grid)))
    mask = np.square(np.indices(grid) - centre).sum(0) < (grid[1] / 8) ** 2
    return problem, problem.start(mask, 0.4, **motion)


def cavity(side):
    return Cavity(side, viscosity=0.064 / side, dt=0.64 / side), torch.zeros(1, 1, side, side)


JOBS = {
    "channel, 300x100": (lambda: channel(300, 100), 200),
    "channel, 948x316": (lambda: channel(948, 316), 60),
    "channel, 300x100, swaying": (lambda: channel(300, 100, sway=(5, 10)), 50),
    "channel, 59x30x30": (lambda: channel(59, 30, 30), 50),
    "channel, 128x64x64": (lambda: channel(128, 64, 64), 12),
    "cavity, 64x64": (lambda: cavity(64), 2700),
    "cavity, 202x202": (lambda: cavity(202), 1000),
}


def processor_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


@pytest.mark.parametrize("job", JOBS)
def test_job(benchmark, cpu_only, job):
    make, steps = JOBS[job]
    (problem, state), threads = make(), torch.get_num_threads()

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
    torch.set_num_threads(1)
    try:
        benchmark.pedantic(sample, (last,))
        rounds = [{name: processor_seconds(run) for name, run in runs.items()} for _ in range(3)]
    finally:
        torch.set_num_threads(threads)
    seconds = {name: np.median([each[name] for each in rounds]) for name in runs}
    benchmark.extra_info["row"] = {
        "job": job,
        "frames of dt": str(steps),
        "ms": 1e3 * seconds["explicit"],
        "ns a point and dt": 1e9 * seconds["explicit"] / steps / state[0, 0].numel(),
        "implicit over explicit": seconds.get("implicit", 0) * steps / few / seconds["explicit"]
        or "",
        "with gradient, over without": seconds.get("gradient", 0) / seconds["explicit"] or "",
    }
