"""The paper's comparison of extra inputs, with a narrow U-Net on half its grid."""

import dataclasses

import pytest
import torch

import nstagger
from nstagger.problems import Channel
from nstagger.problems.channel.wakes import PAPERS_SCENES

PROBLEM = Channel(grid=(150, 50))
STEPS, SEEDS = 4000, (0, 1)
# With the paper's losses on the cylinder and the pipe, for factors (3, 1) and s_T = 1.
INPUTS = {
    "none": ([], "2.84e-04, 1.94e-04"),
    "vorticity": (["vorticity"], "2.56e-04, 1.79e-04"),
    "positional encoding": (["positional_encoding"], "1.46e-04, 8.06e-05"),
}


def unseen_frames(scene):
    return PROBLEM.solve(dataclasses.replace(PROBLEM, scenes=(scene,)).sample(5), 200, 20)[:, 1:]


def config(inputs, seed):
    network = {"network": "unet", "hidden_channels": 8, "n_layers": 4, "extra_inputs": inputs}
    return {
        "problem": PROBLEM,
        "model": {**network, "spatial_factors": [3, 1], "temporal_factor": 1},
        "data": {"trajectories": 20, "horizon": 200},
        "training": {
            **{"steps": STEPS, "batch": 2, "seed": seed},
            **{"optimizer": "soap", "learning_rate": 2.5e-3},
        },
    }


def momentum(pairs):
    return f"{PROBLEM.losses(pairs)[..., 0].mean():.2e}"


@pytest.mark.benchmark(group="the paper's extra inputs")
def test_inputs(benchmark, cpu_only, tmp_path):
    frames = [unseen_frames(scene).flatten(0, 1) for scene in PAPERS_SCENES[2]]
    rows = [["a frozen step", *(momentum(torch.stack([x, x], 1)) for x in frames), ""]]

    def run():
        for name, (inputs, published) in INPUTS.items():
            solvers = [nstagger.train(config(inputs, s), tmp_path / f"{name}-{s}") for s in SEEDS]
            cells = [", ".join(momentum(s.rollout(x, 1)) for s in solvers) for x in frames]
            rows.append([name, *cells, published])
            print(rows, flush=True)

    benchmark.pedantic(run)
    title = (
        f"A U-Net of width 8 on 150x50, with factors (3, 1) and `s_T` = 1, after {STEPS} steps "
        f"from each of {len(SEEDS)} seeds. A figure is the mean momentum loss of one step from 50 "
        "classical frames of unseen scenes. The paper's are of long rollouts on 300x100."
    )
    header = ["inputs", *PAPERS_SCENES[2], "the paper's"]
    benchmark.extra_info.update(label="unet", tables=[(title, header, rows)])
