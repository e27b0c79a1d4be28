"""The paper's comparison of extra inputs, with a narrow U-Net on half its grid."""

import dataclasses

import numpy as np
import pytest
import torch

import nstagger
from nstagger.problems import Channel
from nstagger.problems.channel.wakes import PAPERS_SCENES
from nstagger.problems.seeds import FIRST_TRAINING_SEED

PROBLEM = Channel(grid=(150, 50), inflow=(0.5, 0.7), scenes=PAPERS_SCENES[2])
STEPS, SEEDS, FLOWS, HORIZON = 2500, (0, 1), 16, 120
# With the paper's losses on the cylinder and the pipe, for factors (3, 1) and s_T = 1.
INPUTS = {
    "none": ([], "2.84e-04, 1.94e-04"),
    "vorticity": (["vorticity"], "2.56e-04, 1.79e-04"),
    "positional encoding": (["positional_encoding"], "1.46e-04, 8.06e-05"),
}


def unseen_frames(scene):
    states = dataclasses.replace(PROBLEM, scenes=(scene,)).sample(5)
    return PROBLEM.solve(states, HORIZON, HORIZON // 10)[:, 1:].flatten(0, 1)


def config(inputs, seed, file):
    """Classical frames are the inputs, since this small a network spoils a pool of its own."""
    network = {"network": "unet", "hidden_channels": 8, "n_layers": 4, "extra_inputs": inputs}
    return {
        "problem": PROBLEM,
        "model": {**network, "spatial_factors": [3, 1], "temporal_factor": 1},
        "data": {
            **{"source": "windows", "file": str(file), "layout": "ntcxy", "use": "frames"},
            **{"trajectories": FLOWS, "horizon": HORIZON, "windows": HORIZON // 2},
        },
        "training": {
            **{"steps": STEPS, "batch": 2, "seed": seed},
            **{"optimizer": "soap", "learning_rate": 4e-3},
        },
    }


def momentum(pairs):
    return f"{PROBLEM.losses(pairs)[..., 0].mean():.2e}"


@pytest.mark.benchmark(group="the paper's extra inputs")
def test_inputs(benchmark, cpu_only, tmp_path):
    file = tmp_path / "flows.npy"
    np.save(file, PROBLEM.solve(PROBLEM.sample(FLOWS, FIRST_TRAINING_SEED), HORIZON))
    frames = [unseen_frames(scene) for scene in PAPERS_SCENES[2]]
    rows = [["a frozen step", *(momentum(torch.stack([x, x], 1)) for x in frames), ""]]

    def run():
        for name, (inputs, published) in INPUTS.items():
            solvers = [
                nstagger.train(config(inputs, seed, file), tmp_path / f"{name}-{seed}")
                for seed in SEEDS
            ]
            cells = [", ".join(momentum(s.rollout(x, 1)) for s in solvers) for x in frames]
            rows.append([name, *cells, published])
            print(rows, flush=True)

    benchmark.pedantic(run)
    title = (
        f"A U-Net of width 8 on 150x50, with factors (3, 1) and `s_T` = 1, after {STEPS} steps on "
        f"the residual from each of {len(SEEDS)} seeds. Its inputs in training are frames of "
        f"{FLOWS} classical flows. A figure is the mean momentum loss of one step from 50 frames "
        "of unseen scenes. The paper's are of long rollouts on 300x100."
    )
    header = ["inputs", *PAPERS_SCENES[2], "the paper's"]
    benchmark.extra_info.update(label="unet", tables=[(title, header, rows)])
