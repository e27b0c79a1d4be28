"""The drag and Strouhal number of `tunnel` on unseen shapes, raced against classical steps."""

import dataclasses
import itertools
import math
import statistics
import time

import pytest
import torch

import nstagger
from bench.test_unseen_shapes import unseen
from nstagger.problems.channel import forces, wakes

REYNOLDS, HEIGHTS_TRAVELLED, RACES_A_FAMILY, ALLOWED = 200, 60, 2, 0.05
# Cheaper settings of the classical solver: steps of ours in one of its own, and its iterations.
SHORTCUTS = ((1, 10), (2, 20), (4, 30))

pytestmark = pytest.mark.benchmark(group="unseen shapes")


def readings(problem, frames, stride=1):
    """Mean drag, Strouhal number, and processor time for a step of ours, without the readings'."""
    gauge, seconds = problem.gauge((first := next(frames))[0]), 0.0
    gauge.see(first[0])
    for steps in itertools.count():  # noqa: B007
        began = time.process_time()
        frame = next(frames, None)
        seconds += time.process_time() - began
        if frame is None:
            break
        gauge.see(frame[0])
    found = gauge.report()["forces"]
    return {key: found[key] for key in ("drag", "strouhal")} | {"time": seconds / steps / stride}


def race(solver, state):
    problem = solver.problem
    height = forces.frontal_size(state[0, problem.flow_channels])[0]
    inflow = min(REYNOLDS * problem.viscosity / problem.density / height, max(problem.inflow))
    state = problem.sped_up(state, inflow / wakes.inflow_of(problem, state[0]))
    steps = 8 * round(HEIGHTS_TRAVELLED * height / inflow / problem.dt / 8)
    found = {
        "classical": readings(problem, problem.frames_at(state, range(steps + 1))),
        "tunnel": readings(problem, solver.stream(state, steps)),
    }
    for stride, iterations in SHORTCUTS:
        longer = dataclasses.replace(problem, dt=stride * problem.dt)
        frames = itertools.chain(
            [state], itertools.islice(longer.march(state, iterations), steps // stride)
        )
        found[f"classical, dt x {stride}, {iterations} iterations"] = readings(
            longer, frames, stride
        )
    return found


def gap(found, truth):
    if found is None or truth is None:  # a steady wake
        return float(found != truth)
    return min(abs(found / truth - 1), 1.0) if math.isfinite(found) else 1.0


def contestant_row(name, races):
    drag, strouhal = (
        [gap(each[name][key], each["classical"][key]) for each in races]
        for key in ("drag", "strouhal")
    )
    times = [[each[who]["time"] for each in races] for who in (name, "tunnel")]
    return [
        name,
        f"{sum(max(pair) <= ALLOWED for pair in zip(drag, strouhal, strict=True))} of {len(races)}",
        *(f"{statistics.median(gaps):.1%} ({max(gaps):.1%})" for gaps in (drag, strouhal)),
        f"{1e3 * statistics.fmean(times[0]):.1f}",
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
    shedding = sum(each["classical"]["strouhal"] is not None for each in races)
    assert shedding
    title = (
        f"At Re {REYNOLDS}, or the top inflow for a thin body, while the inflow travels "
        f"{HEIGHTS_TRAVELLED} heights; {shedding} of the wakes shed. Errors are the median (worst) "
        "against the converged classical solver; a wake that wrongly sheds or fails to counts as "
        "100%. Times are processor time on one thread, for a step of `tunnel`."
    )
    header = ["", f"within {ALLOWED:.0%}", "mean drag", "Strouhal", "ms", "time over ours"]
    rows = [contestant_row(name, races) for name in races[0]]
    benchmark.extra_info.update(label="tunnel", tables=[(title, header, rows)])
