"""The race that ``evaluate`` ends with, for the channel solvers, whose other figures take hours."""

import dataclasses

import pytest

import nstagger
from nstagger.analysis.race import add_race


@pytest.mark.benchmark(group="races in the channel")
@pytest.mark.parametrize("name", ["channel", "channel-lordnet", "tunnel", "channel3d"])
def test_race(benchmark, device, name):
    solver = nstagger.load(name, device)
    scene = "cube" if solver.problem.dims == 3 else "cylinder"
    problem = dataclasses.replace(solver.problem, scenes=(scene,), inflow=(0.5, 0.5))
    report = nstagger.Report(steps=solver.horizon)
    benchmark.pedantic(add_race, (report, solver, problem.initial_states(1).to(device)))
    (table,) = report.tables
    rows = [list(map(str, row)) for row in table.rows]
    title = f"A {scene} at inflow 0.5. {table.title}"
    benchmark.extra_info.update(label=name, tables=[(title, list(table.header), rows)])
