"""The race that ``evaluate`` ends with, for the solvers whose rival is native."""

import dataclasses
import time
import types

import pytest

import nstagger
from nstagger.analysis import timing
from nstagger.analysis.race import add_race


@pytest.mark.benchmark(group="races against the explicit method")
@pytest.mark.parametrize("name", ["cavity", "channel", "tunnel", "channel-lordnet", "channel3d"])
def test_race(benchmark, device, one_thread, monkeypatch, name):
    if device.type == "cpu":  # so that other work on the machine does not count
        monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=time.process_time))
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
