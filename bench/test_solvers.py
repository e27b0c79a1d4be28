"""What ``nstagger evaluate`` prints for each shipped solver."""

import pytest

import nstagger
from nstagger.runtime.loading import shipped_solvers

PREDICTABLE = [
    name
    for name in shipped_solvers()
    if not isinstance(nstagger.load(name).problem, nstagger.problems.Channel)
]


def evaluate(benchmark, device, name, speed):
    report = benchmark.pedantic(nstagger.evaluate, (nstagger.load(name, device),), {"speed": speed})
    assert report["steps"] > 0
    tables = [(t.title, list(t.header), [list(map(str, r)) for r in t.rows]) for t in report.tables]
    benchmark.extra_info.update(label=name, tables=tables)


@pytest.mark.benchmark(group="shipped solvers")
@pytest.mark.parametrize("name", PREDICTABLE)
def test_solver(benchmark, device, name):
    evaluate(benchmark, device, name, speed=name not in ("periodic256", "reactor"))
