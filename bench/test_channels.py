"""The shipped channel solvers."""

import pytest

from bench.test_solvers import CHANNELS, evaluate


@pytest.mark.benchmark(group="shipped solvers")
@pytest.mark.parametrize("name", CHANNELS)
def test_solver(benchmark, device, name):
    evaluate(benchmark, device, name, speed=False)
