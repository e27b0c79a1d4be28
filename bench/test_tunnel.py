"""The drag and Strouhal number of `tunnel` on unseen shapes, beside the implicit method's."""

import dataclasses
import itertools
import math
import statistics
import time
from typing import NamedTuple

import pytest
import torch
from torch.nn import functional

import nstagger
from bench.test_unseen_shapes import unseen
from nstagger.problems.channel import forces, geometry, wakes

REYNOLDS, HEIGHTS_TRAVELLED, RACES_A_FAMILY, ALLOWED = 200, 60, 2, 0.05

pytestmark = pytest.mark.benchmark(group="unseen shapes")


class Classical(NamedTuple):
    """A setting of the classical solver. Its cell and step are in those of `tunnel`."""

    cell: int
    step: float
    iterations: int | None

    def __str__(self):
        effort = f"{self.iterations} iterations" if self.iterations else "converged"
        return f"classical, {'half the grid, ' * (self.cell == 2)}dt x {self.step:g}, {effort}"


TRUTH = Classical(1, 0.5, None)
# The method at the network's own step; the cheapest setting that stayed within 5% on shapes of the
# training families, from seeds 1000 and up; and half the grid, which did not.
RIVALS = (Classical(1, 1, None), Classical(1, 0.5, 3), Classical(2, 1, 8))


def readings(problem, frames, height):
    """Mean drag and Strouhal number by this height, and processor time without the readings'."""
    gauge, seconds = problem.judge.gauge((frame := next(frames))[0]), 0.0
    while frame is not None:
        if not frame.isfinite().all():
            return {"drag": math.nan, "strouhal": math.nan, "time": seconds}
        gauge.see(frame[0])
        began = time.process_time()
        frame = next(frames, None)
        seconds += time.process_time() - began
    found = gauge.report()["forces"]
    growth = found["height"] / height
    strouhal = found["strouhal"] and found["strouhal"] / growth
    return {"drag": found["drag"] * growth, "strouhal": strouhal, "time": seconds}


def halved(problem, state):
    """The same flow on cells twice as large. A body acts smaller than its mask, so it rounds up."""
    bodies = state[:, problem.flow_channels, *geometry.interior(problem.grid)] == geometry.BODY
    along, across = geometry.FRAME[:2]
    mask = functional.pad(functional.max_pool2d(bodies.float(), 2), (across, across, along, along))
    coarse = dataclasses.replace(problem, grid=mask.shape[1:], viscosity=problem.viscosity / 4)
    return coarse, coarse.start(mask[0].bool(), wakes.inflow_of(problem, state[0]) / 2)


def classical_readings(setting, problem, state, steps, height):
    if setting.cell == 2:
        problem, state = halved(problem, state)
    problem = dataclasses.replace(problem, dt=setting.step * problem.dt)
    later = itertools.islice(
        problem.methods()["implicit"].march(state, setting.iterations), round(steps / setting.step)
    )
    return readings(problem, itertools.chain([state], later), height / setting.cell)


def entered(problem, state):
    """The state at the race's Reynolds number, the steps of `tunnel`, and the bodies' height."""
    height = forces.frontal_size(state[0, problem.flow_channels])[0]
    inflow = min(REYNOLDS * problem.viscosity / problem.density / height, max(problem.inflow))
    state = problem.sped_up(state, inflow / wakes.inflow_of(problem, state[0]))
    return state, 8 * round(HEIGHTS_TRAVELLED * height / inflow / problem.dt / 8), height


def race(solver, state):
    state, steps, height = entered(solver.problem, state)
    found = {"tunnel": readings(solver.problem, solver.stream(state, steps), height)}
    for setting in (TRUTH, *RIVALS):
        found[str(setting)] = classical_readings(setting, solver.problem, state, steps, height)
    return found


def gap(found, truth):
    if found is None or truth is None:  # a steady wake
        return float(found != truth)
    return min(abs(found / truth - 1), 1.0) if math.isfinite(found) else 1.0


def contestant_row(name, races):
    drag, strouhal = (
        [gap(each[name][key], each[str(TRUTH)][key]) for each in races]
        for key in ("drag", "strouhal")
    )
    times = [[each[who]["time"] for each in races] for who in (name, "tunnel")]
    return [
        name,
        f"{sum(max(pair) <= ALLOWED for pair in zip(drag, strouhal, strict=True))} of {len(races)}",
        *(f"{statistics.median(gaps):.1%} ({max(gaps):.1%})" for gaps in (drag, strouhal)),
        f"{statistics.fmean(times[0]):.1f}",
        f"{sum(times[0]) / sum(times[1]):.1f}",
    ]


def test_tunnel(benchmark, cpu_only):
    solver, races, threads = nstagger.load("tunnel"), [], torch.get_num_threads()

    def run():
        for family, state in unseen(solver.problem, RACES_A_FAMILY):
            races.append(race(solver, state))
            print(family, races[-1], flush=True)

    torch.set_num_threads(1)
    try:
        with torch.no_grad():
            benchmark.pedantic(run)
    finally:
        torch.set_num_threads(threads)
    shedding = sum(each[str(TRUTH)]["strouhal"] is not None for each in races)
    assert shedding
    title = (
        f"At Re {REYNOLDS}, or the top inflow for a thin body, while the inflow travels "
        f"{HEIGHTS_TRAVELLED} heights; {shedding} of the wakes shed. Errors are the median (worst) "
        "against the converged classical solver at half the step; a run that diverges, or a wake "
        "that wrongly sheds or fails to, counts as 100%. Times are processor time on one thread, "
        "for a mean run."
    )
    header = ["", f"within {ALLOWED:.0%}", "mean drag", "Strouhal", "seconds", "time over ours"]
    rows = [contestant_row(name, races) for name in races[0]]
    benchmark.extra_info.update(label="tunnel", tables=[(title, header, rows)])
