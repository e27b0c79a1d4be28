"""The shipped channel solvers, as ``nstagger evaluate`` runs them."""

import pytest

import nstagger


@pytest.mark.benchmark(group="the paper's scenes")
@pytest.mark.parametrize("name", ["channel", "channel3d"])
def test_solver(benchmark, device, name):
    table = benchmark.pedantic(nstagger.evaluate, (nstagger.load(name, device),)).tables[0]
    benchmark.extra_info.update(label=name, tables=[(table.title, table.header, table.rows)])
