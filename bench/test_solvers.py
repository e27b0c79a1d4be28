"""What ``nstagger evaluate`` prints for each shipped solver."""

import pytest

import nstagger


@pytest.mark.benchmark(group="shipped solvers")
@pytest.mark.parametrize("name", ["periodic", "cavity", "periodic256", "channel", "channel3d"])
def test_solver(benchmark, device, name):
    solver, options = nstagger.load(name, device), {"speed": name in ("periodic", "cavity")}
    report = benchmark.pedantic(nstagger.evaluate, (solver,), options)
    assert report["steps"] > 0
    tables = [(t.title, list(t.header), [list(map(str, r)) for r in t.rows]) for t in report.tables]
    benchmark.extra_info.update(label=name, tables=tables, report=dict(report))
