"""The growth of a process's peak resident memory over one job. Linux only.

python bench/peak_memory.py step|peer-step BATCH X Y CHANNEL_MLP
python bench/peak_memory.py rollout STEPS
python bench/peak_memory.py explicit STEPS X [Y [Z]]    (a cavity has one side)
"""

import ctypes
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import nstagger
from nstagger.analysis.throughput import Workload, forward_backward
from nstagger.problems import Cavity, Channel, Problem
from nstagger_kernels import constants


def status(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def growth(job: Callable[[], object]) -> int:
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status("VmRSS")
    job()
    return status("VmHWM") - before


def flow(*grid: int, **motion: Any) -> tuple[Problem, torch.Tensor]:
    """A channel with a round body a quarter along, or for one side a cavity at rest."""
    if len(grid) == 1:
        (side,) = grid
        return Cavity(side, viscosity=0.064 / side, dt=0.64 / side), torch.zeros(1, 1, side, side)
    problem = Channel(grid, inlet="parabolic", outlet="open", advection="conservative")
    centre = np.reshape([grid[0] / 4, *(n / 2 + 1 for n in grid[1:])], (-1, *[1] * len(grid)))
    mask = np.square(np.indices(grid) - centre).sum(0) < (grid[1] / 8) ** 2
    return problem, problem.start(mask, 0.4, **motion)


def prepare(kind: str, *sizes: int) -> Callable[[], object]:
    if kind == "explicit":
        torch.set_num_threads(1)
        tiny, start = flow(*(40, 20, 20)[: len(sizes) - 1])
        tiny.solve(start, 1, method="explicit")  # loads the code
        problem, state = flow(*sizes[1:])
        constants.clear()
        ctypes.CDLL(None).malloc_trim(0)  # or the job would reuse what making the state freed
        return lambda: problem.solve(state, sizes[0], sizes[0], "explicit")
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
