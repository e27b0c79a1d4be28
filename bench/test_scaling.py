"""Memory, threads and problem size."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

import nstagger
from nstagger.analysis.throughput import Workload, forward, forward_backward, sgemm

pytestmark = pytest.mark.usefixtures("cpu_only")


def peak_megabytes(*job):
    script = Path(__file__).with_name("peak_memory.py")
    return int(subprocess.check_output([sys.executable, script, *map(str, job)])) / 1e6


def step_memory(kind, workload):
    return peak_megabytes(kind, workload.batch, *workload.grid, int(workload.channel_mlp))


@pytest.mark.benchmark(group="peak memory of a training step")
@pytest.mark.parametrize("mlp", [False, True])
@pytest.mark.parametrize("shape", [(16, (64, 64)), (4, (256, 256))], ids=str)
def test_peak_memory(benchmark, shape, mlp):
    workload = Workload(*shape, channel_mlp=mlp)
    ours = benchmark.pedantic(step_memory, ("step", workload))
    theirs = step_memory("peer-step", workload)
    benchmark.extra_info["row"] = {
        "workload": str(workload),
        "ours, MB": ours,
        "neuraloperator, MB": theirs,
        "share": ours / theirs,
    }


@pytest.mark.benchmark(group="two threads against one")
@pytest.mark.parametrize("run", [forward, forward_backward])
@pytest.mark.parametrize("shape", [(1, (32, 32)), (1, (300, 100)), (16, (64, 64))], ids=str)
def test_threads(race, benchmark, shape, run):
    def on_one_thread(work):
        torch.set_num_threads(1)
        work()
        torch.set_num_threads(2)

    threads, workload = torch.get_num_threads(), Workload(*shape)
    ours, product = partial(run, workload.ours(), workload.input("cpu")), sgemm("cpu")
    torch.set_num_threads(2)
    seconds = race(
        ours,
        rounds=7,
        sgemm=product,
        sgemm_alone=partial(on_one_thread, product),
        alone=partial(on_one_thread, ours),
    )
    torch.set_num_threads(threads)
    gain, sgemm_gain = seconds["alone"] / seconds["ours"], seconds["sgemm_alone"] / seconds["sgemm"]
    label = f"{workload}, {run.__name__.replace('_', ' + ')}"
    benchmark.extra_info["row"] = {
        "workload": label,
        "gain": gain,
        "SGEMM's gain": sgemm_gain,
        "share": gain / sgemm_gain,
    }


@pytest.mark.benchmark(group="ten times the job")
@pytest.mark.parametrize("what", ["batch", "grid points", "steps"])
def test_tenfold(race, benchmark, what):
    if what == "steps":
        solver = nstagger.load("periodic")
        solver.stepper.increment_scale.zero_()  # far past its horizon, it must not diverge
        small, large = (
            partial(solver.rollout, solver.problem.sample(16), steps, steps)
            for steps in (400, 4000)
        )
        memory, label = (
            [peak_megabytes("rollout", steps) for steps in (400, 4000)],
            "steps of a rollout, from 400",
        )
    else:
        sizes = (
            Workload(4, (64, 64)),
            Workload(40, (64, 64)) if what == "batch" else Workload(4, (256, 160)),
        )
        small, large = (partial(forward_backward, size.ours(), size.input("cpu")) for size in sizes)
        memory, label = (
            [step_memory("step", size) for size in sizes],
            f"{what} of a training step, from 4x64x64",
        )
    seconds = race(large, rounds=5, small=small)
    benchmark.extra_info["row"] = {
        "ten times the": label,
        "time": seconds["ours"] / seconds["small"],
        "memory": memory[1] / memory[0],
    }
