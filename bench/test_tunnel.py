"""The drag and Strouhal number of `tunnel` on unseen shapes, raced against classical steps."""

import math
import statistics
import time

import pytest
import torch

import nstagger
from bench.test_unseen_shapes import unseen
from nstagger.problems.channel import forces, wakes

REYNOLDS, HEIGHTS_TRAVELLED, RACES_A_FAMILY, ALLOWED = 200, 60, 2, 0.05
TRUTH, RIVAL = "explicit-fine", "explicit"

pytestmark = pytest.mark.benchmark(group="unseen shapes")


def readings(engine, state, steps):
    """Mean drag and Strouhal number, and the processor time that they took."""
    began, simulation = time.process_time(), nstagger.Simulation(engine, state, steps, steps)
    list(simulation)
    return {**simulation.readings()["forces"], "time": time.process_time() - began}


def entered(problem, state):
    """The state at the race's Reynolds number, and the steps of `tunnel`."""
    height = forces.frontal_size(state[0, problem.flow_channels])[0]
    inflow = min(REYNOLDS * problem.viscosity / problem.density / height, max(problem.inflow))
    state = problem.sped_up(state, inflow / wakes.inflow_of(problem, state[0]))
    return state, 8 * round(HEIGHTS_TRAVELLED * height / inflow / problem.dt / 8)


def race(solver, state):
    (state, steps), methods = entered(solver.problem, state), solver.problem.methods()
    engines = {"tunnel": solver, RIVAL: methods[RIVAL], TRUTH: methods[TRUTH]}
    return {name: readings(engine, state, steps) for name, engine in engines.items()}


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
    shedding = sum(each[TRUTH]["strouhal"] is not None for each in races)
    assert shedding
    title = (
        f"At Re {REYNOLDS}, or the top inflow for a thin body, while the inflow travels "
        f"{HEIGHTS_TRAVELLED} heights; {shedding} of the wakes shed. Errors are the median (worst) "
        "against the explicit method at a quarter of its step; a wake that wrongly sheds or fails "
        "to counts as 100%. Times are processor time on one thread, for a mean run with its forces."
    )
    header = [
        "",
        f"within {ALLOWED:.0%}",
        "mean drag",
        "Strouhal",
        "seconds",
        "time over the network's",
    ]
    rows = [contestant_row(name, races) for name in races[0]]
    benchmark.extra_info.update(label="tunnel", tables=[(title, header, rows)])
