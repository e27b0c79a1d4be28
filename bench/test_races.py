"""The race that ``evaluate`` ends with, for each shipped solver that has a fair rival there."""

import dataclasses

import pytest

import nstagger
from bench.test_solvers import TORUS
from nstagger.analysis.race import add_race
from nstagger.report import percent

CHANNELS = ["channel", "tunnel", "channel-lordnet", "channel3d"]


@pytest.mark.benchmark(group="races at equal error")
@pytest.mark.parametrize("name", ["periodic", *TORUS, "cavity", *CHANNELS])
def test_race(benchmark, device, processor_time, name):
    solver = nstagger.load(name, device)
    problem, count = solver.problem, 16
    if name in CHANNELS:
        kind = "cube" if problem.dims == 3 else "cylinder"
        problem, count = dataclasses.replace(problem, scenes=(kind,), inflow=(0.5, 0.5)), 1
    report = nstagger.Report(steps=solver.horizon)
    benchmark.pedantic(add_race, (report, solver, problem.initial_states(count).to(device)))
    race = report["race"]
    one, batch, gradient = race["one state"], race["batch"], race.get("gradient")
    benchmark.extra_info["row"] = {
        "solver": f"`{name}`",
        "step": str(race["steps"]),
        "error": percent(max(race["error"].values())),
        "ms": f"{1e3 * one['network seconds']:.1f}",
        "rival": one["classical"],
        "its error": percent(max(one["classical error"].values())),
        "speed-up": f"{one['ratio']:.2g}x",
        "for 16 states": f"{batch['ratio']:.2g}x" * (count > 1),
        "with a gradient": f"{gradient['ratio']:.2g}x" if gradient else "",
    }
