"""The shipped channel solvers, on the paper's scenes."""

import pytest

from bench.test_solvers import evaluate


@pytest.mark.benchmark(group="shipped solvers")
@pytest.mark.parametrize("name", ["channel", "channel3d"])
def test_solver(benchmark, device, name):
    evaluate(benchmark, device, name, speed=False)
