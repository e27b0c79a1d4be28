"""Timing one contestant with pytest-benchmark while its rivals take turns with it."""

import os
import statistics
from importlib.metadata import version

import pytest
import torch

from nstagger.analysis.timing import hardware, sample

ROUNDS = 3


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="cpu or cuda")


def pytest_benchmark_update_json(config, output_json):
    """The results are committed, so they keep what the report needs and nothing of the host."""
    output_json["commit_info"] = {}
    output_json["machine_info"] = {
        "hardware": hardware(torch.device(config.getoption("--device"))),
        "packages": {name: version(name) for name in ("torch", "neuraloperator")},
        "allocator": "tuned" if os.environ.get("MALLOC_MMAP_MAX_") == "0" else "default",
    }
    for entry in output_json["benchmarks"]:
        entry["params"] = None
        entry["stats"].pop("data", None)


@pytest.fixture
def device(request):
    chosen = torch.device(request.config.getoption("--device"))
    if chosen.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU that torch can see")
    return chosen


@pytest.fixture
def cpu_only(device):
    if device.type != "cpu":
        pytest.skip("measures the CPU kernels")


@pytest.fixture(autouse=True)
def fresh():
    torch.manual_seed(0)
    torch.compiler.reset()


@pytest.fixture(autouse=True)
def float32_convolutions(monkeypatch):
    """cuDNN rounds to TF32 by default, so a peer on a GPU would differ from us by 1e-4."""
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)


@pytest.fixture
def race(benchmark, device):
    """``race(ours, name=rival, ...)`` gives each contestant's median seconds a call.

    In each round every rival has a turn, and then ours. A turn is as many calls as fill 0.2 s.
    """

    def run(ours, rounds=ROUNDS, **rivals):
        calls = max(1, round(0.2 / sample(ours)))
        samples, made = {name: [] for name in rivals}, 0

        def rivals_turn():
            nonlocal made
            if made % calls == 0:
                for name, rival in rivals.items():
                    samples[name].append(sample(rival))
            made += 1

        def finished():
            ours()
            if device.type == "cuda":
                torch.cuda.synchronize()

        benchmark.pedantic(finished, setup=rivals_turn, rounds=rounds * calls)
        seconds = {name: statistics.median(times) for name, times in samples.items()}
        seconds["ours"] = benchmark.stats.stats.median
        benchmark.extra_info.update(seconds=seconds)
        return seconds

    return run
