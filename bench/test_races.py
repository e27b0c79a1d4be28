"""The race that ``evaluate`` ends with, for the solvers whose rival is native."""

import dataclasses

import pytest

import nstagger
from nstagger.analysis.race import add_race


@pytest.mark.benchmark(group="races against the explicit method")
@pytest.mark.parametrize("name", ["cavity", "channel", "tunnel", "channel-lordnet", "channel3d"])
def test_race(benchmark, device, name):
    solver = nstagger.load(name, device)
    problem, count, scene = solver.problem, 4, ""
    if name != "cavity":
        kind = "cube" if problem.dims == 3 else "cylinder"
        problem = dataclasses.replace(problem, scenes=(kind,), inflow=(0.5, 0.5))
        count, scene = 1, f"A {kind} at inflow 0.5. "
    report = nstagger.Report(steps=solver.horizon)
    benchmark.pedantic(add_race, (report, solver, problem.initial_states(count).to(device)))
    (table,) = report.tables
    rows = [list(map(str, row)) for row in table.rows]
    benchmark.extra_info.update(
        label=name, tables=[(scene + table.title, list(table.header), rows)]
    )
