"""The drag and Strouhal number of `tunnel` on unseen shapes, beside the explicit method's."""

import dataclasses
import math
import statistics
import time

import pytest
import torch
from torch.nn import functional

import nstagger
from bench.test_unseen_shapes import unseen
from nstagger.problems.channel import forces, geometry, wakes

REYNOLDS, HEIGHTS_TRAVELLED, RACES_A_FAMILY, ALLOWED = 200, 60, 2, 0.05

pytestmark = pytest.mark.benchmark(group="unseen shapes")
TRUTH = "explicit-fine"


def readings(gauge_report, height, seconds):
    """Mean drag and Strouhal number by this height."""
    found = gauge_report["forces"]
    growth = found["height"] / height
    strouhal = found["strouhal"] and found["strouhal"] / growth
    return {"drag": found["drag"] * growth, "strouhal": strouhal, "time": seconds}


def network_readings(solver, state, steps, height):
    """Its time is without that of finding the forces."""
    frames = solver.stream(state, steps)
    gauge, seconds = solver.problem.judge.gauge((frame := next(frames))[0]), 0.0
    while frame is not None:
        if not frame.isfinite().all():
            return {"drag": math.nan, "strouhal": math.nan, "time": seconds}
        gauge.see(frame[0])
        began = time.process_time()
        frame = next(frames, None)
        seconds += time.process_time() - began
    return readings(gauge.report(), height, seconds)


def halved(problem, state):
    """The same flow on cells twice as large. A body acts smaller than its mask, so it rounds up."""
    bodies = state[:, problem.flow_channels, *geometry.interior(problem.grid)] == geometry.BODY
    along, across = geometry.FRAME[:2]
    mask = functional.pad(functional.max_pool2d(bodies.float(), 2), (across, across, along, along))
    coarse = dataclasses.replace(problem, grid=mask.shape[1:], viscosity=problem.viscosity / 4)
    return coarse, coarse.start(mask[0].bool(), wakes.inflow_of(problem, state[0]) / 2)


def classical_readings(method, problem, state, steps, height):
    began = time.process_time()
    simulation = nstagger.Simulation(problem.methods()[method], state, steps, steps)
    list(simulation)
    return readings(simulation.readings(), height, time.process_time() - began)


def entered(problem, state):
    """The state at the race's Reynolds number, the steps of `tunnel`, and the bodies' height."""
    height = forces.frontal_size(state[0, problem.flow_channels])[0]
    inflow = min(REYNOLDS * problem.viscosity / problem.density / height, max(problem.inflow))
    state = problem.sped_up(state, inflow / wakes.inflow_of(problem, state[0]))
    return state, 8 * round(HEIGHTS_TRAVELLED * height / inflow / problem.dt / 8), height


def race(solver, state):
    problem = solver.problem
    state, steps, height = entered(problem, state)
    coarse = halved(problem, state)
    return {
        "tunnel": network_readings(solver, state, steps, height),
        TRUTH: classical_readings(TRUTH, problem, state, steps, height),
        "explicit": classical_readings("explicit", problem, state, steps, height),
        "explicit, half the grid": classical_readings("explicit", *coarse, steps, height / 2),
    }


def gap(found, truth):
    if found is None or truth is None:  # a steady wake
        return float(found != truth)
    return min(abs(found / truth - 1), 1.0) if math.isfinite(found) else 1.0


def contestant_row(name, races):
    drag, strouhal = (
        [gap(each[name][key], each[TRUTH][key]) for each in races] for key in ("drag", "strouhal")
    )
    times = [[each[who]["time"] for each in races] for who in (name, "tunnel")]
    return [
        name,
        f"{sum(max(pair) <= ALLOWED for pair in zip(drag, strouhal, strict=True))} of {len(races)}",
        *(f"{statistics.median(gaps):.1%} ({max(gaps):.1%})" for gaps in (drag, strouhal)),
        f"{statistics.fmean(times[0]):.2f}",
        f"{sum(times[0]) / sum(times[1]):.2g}",
    ]


def test_tunnel(benchmark, cpu_only, one_thread):
    solver, races = nstagger.load("tunnel"), []

    def run():
        for family, state in unseen(solver.problem, RACES_A_FAMILY):
            races.append(race(solver, state))
            print(family, races[-1], flush=True)

    with torch.no_grad():
        benchmark.pedantic(run)
    shedding = sum(each[TRUTH]["strouhal"] is not None for each in races)
    assert shedding
    title = (
        f"At Re {REYNOLDS}, or the top inflow for a thin body, while the inflow travels "
        f"{HEIGHTS_TRAVELLED} heights; {shedding} of the wakes shed. Errors are the median (worst) "
        "against `explicit-fine`; a run that diverges, or a wake that wrongly sheds or fails to, "
        "counts as 100%. Times are processor time on one thread, for a mean run. The explicit "
        "method's include its forces, and the network's do not."
    )
    header = ["", f"within {ALLOWED:.0%}", "mean drag", "Strouhal", "seconds", "time over tunnel's"]
    rows = [contestant_row(name, races) for name in races[0]]
    benchmark.extra_info.update(label="tunnel", tables=[(title, header, rows)])
