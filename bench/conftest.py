"""Timing one contestant with pytest-benchmark while its rivals take turns with it."""

import contextlib
import os
import statistics
import time
import types
from importlib.metadata import distributions
from pathlib import Path

import pytest
import torch

import nstagger_kernels as nk
from nstagger.analysis import timing
from nstagger.analysis.timing import hardware, sample

ROUNDS = 3


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", choices=["cpu", "cuda", "emulator"])


def pytest_configure(config):
    if config.getoption("--device") == "emulator":
        from tests.emulator import driver

        driver.install()
        config.add_cleanup((stack := contextlib.ExitStack()).close)
        stack.enter_context(nk.use_backend("triton"))


def pytest_benchmark_generate_commit_info():
    return {}


def pytest_benchmark_generate_machine_info(config):
    """The results are committed, so they keep what the report needs and nothing of the host."""
    chosen = config.getoption("--device")
    names = "torch", "neuraloperator", *(["triton"] if chosen != "cpu" else [])
    machine = {
        "hardware": chosen if chosen == "emulator" else hardware(torch.device(chosen)),
        "packages": {name: found.version for name in names for found in distributions(name=name)},
        "allocator": "tuned" if os.environ.get("MALLOC_MMAP_MAX_") == "0" else "default",
    }
    if chosen != "cpu":
        is_own = os.environ.get("NSTAGGER_LAUNCH_TABLE")
        machine["launch_settings"] = "tuned" if is_own else "shipped"
    return machine


def pytest_benchmark_update_json(output_json):
    output_json["benchmarks"] = [
        entry
        for entry in output_json["benchmarks"]
        if {"row", "label"} & entry["extra_info"].keys()
    ]
    for entry in output_json["benchmarks"]:
        entry["params"] = None
        entry["stats"].pop("data", None)


@pytest.fixture(autouse=True)
def saved_at_once(request):
    """A run that is killed keeps its finished races. Older plugins can write their file once."""
    yield
    session = request.config._benchmarksession
    if session.benchmarks and isinstance(session.json, Path):
        session.handle_saving()


@pytest.fixture
def rehearsal(request):
    """The emulator shows that a benchmark works, on tiny shapes. Its times mean nothing."""
    return request.config.getoption("--device") == "emulator"


@pytest.fixture
def device(request, rehearsal):
    chosen = torch.device("cpu" if rehearsal else request.config.getoption("--device"))
    if chosen.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU that torch can see")
    return chosen


@pytest.fixture
def cpu_only(device):
    if device.type != "cpu":
        pytest.skip("measures the CPU kernels")


@pytest.fixture
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def processor_time(device, one_thread, monkeypatch):
    """So that other work on the machine does not count."""
    if device.type == "cpu":
        monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=time.process_time))


@pytest.fixture
def gpu_only(device, rehearsal):
    if device.type == "cpu" and not rehearsal:
        pytest.skip("measures the GPU kernels")


@pytest.fixture(autouse=True)
def fresh():
    torch.manual_seed(0)
    torch.compiler.reset()


@pytest.fixture
def race(benchmark, device, rehearsal):
    """``race(ours, name=rival, ...)`` gives each contestant's median seconds a call.

    In each round every rival has a turn, and then ours. A turn is as many calls as fill 0.2 s.
    """

    def run(ours, rounds=ROUNDS, **rivals):
        if benchmark.disabled:  # this run only fills the compilers' caches
            return {name: sample(work, 0) for name, work in (rivals | {"ours": ours}).items()}
        rounds = 1 if rehearsal else rounds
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

        try:
            benchmark.pedantic(finished, setup=rivals_turn, rounds=rounds * calls)
        except KeyboardInterrupt:
            benchmark.has_error = True  # or its empty statistics would cost the finished races too
            raise
        seconds = {name: statistics.median(times) for name, times in samples.items()}
        seconds["ours"] = benchmark.stats.stats.median
        benchmark.extra_info.update(seconds=seconds)
        return seconds

    return run
