"""Two threads against one while another process keeps a core busy. Both get the same two cores."""

import os
import subprocess
import sys
import time
from functools import partial

import pytest
import torch

import nstagger
from nstagger.training.config_files import read_config
from nstagger.training.trainer import Trainer

pytestmark = pytest.mark.benchmark(group="beside a busy process")


@pytest.fixture
def busy_machine(cpu_only):
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) != 2:
        pytest.skip("needs exactly two cores; run it under `taskset -c 0,1`")
    threads, other = torch.get_num_threads(), subprocess.Popen([sys.executable, "-c", "while 1: 0"])
    yield
    other.kill()
    other.wait()
    torch.set_num_threads(threads)


def rollout(name, count, steps):
    solver = nstagger.load(name)
    return partial(solver.rollout, solver.problem.sample(count), steps, steps)


def training_step(preset):
    trainer = Trainer(read_config(preset, {"data.trajectories": 8}), torch.device("cpu"))
    trainer.prepare_data()
    return trainer.step


JOBS = {
    "periodic rollout, 1 state": partial(rollout, "periodic", 1, 200),
    "periodic rollout, 16 states": partial(rollout, "periodic", 16, 200),
    "channel rollout": partial(rollout, "channel", 1, 10),
    "demo training step": partial(training_step, "demo"),
}


@pytest.mark.parametrize("label", JOBS)
def test_two_threads_against_one(race, benchmark, busy_machine, label):
    job = JOBS[label]()

    def repeated(threads, calls=5):
        """A whole stretch is timed, since a median of single calls would hide the stalls."""
        torch.set_num_threads(threads)
        for _ in range(calls):
            job()

    start = time.perf_counter()
    repeated(1)
    calls = max(1, round(2.5 / (time.perf_counter() - start)))
    seconds = race(partial(repeated, 2, calls), rounds=7, one=partial(repeated, 1, calls))
    benchmark.extra_info["row"] = {
        "job": label,
        "one thread, ms": 1e3 * seconds["one"] / calls,
        "two threads, ms": 1e3 * seconds["ours"] / calls,
        "two over one": seconds["ours"] / seconds["one"],
    }
