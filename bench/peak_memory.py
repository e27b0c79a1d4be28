"""The growth of a process's peak resident memory over one job. Linux only.

python bench/peak_memory.py step|peer-step BATCH X Y CHANNEL_MLP
python bench/peak_memory.py rollout STEPS
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path

import nstagger
from nstagger.analysis.throughput import Workload, forward_backward


def status(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def growth(job: Callable[[], object]) -> int:
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status("VmRSS")
    job()
    return status("VmHWM") - before


def prepare(kind: str, *sizes: int) -> Callable[[], object]:
    if kind == "rollout":
        solver = nstagger.load("periodic")
        solver.stepper.increment_scale.zero_()  # far past its horizon, it must not diverge
        states = solver.problem.sample(16)
        return lambda: solver.rollout(states, sizes[0], sizes[0])
    workload = Workload(sizes[0], sizes[1:3], channel_mlp=bool(sizes[3]))
    model, x = workload.ours() if kind == "step" else workload.peer(), workload.input("cpu")
    return lambda: [forward_backward(model, x) for _ in range(2)]


if __name__ == "__main__":
    print(growth(prepare(sys.argv[1], *map(int, sys.argv[2:]))))
