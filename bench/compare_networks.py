"""Train each network with each extra input for the same number of steps, and print a table.

    python bench/compare_networks.py runs/comparison [--steps 600]

The channel is half the paper's size, with factors (3, 1) and s_T = 1. A cell is the median and
the mean momentum loss of one call on unseen classical frames, in 1e-4. Running it again resumes.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import torch

import nstagger
from nstagger.analysis.cost import gmacs
from nstagger.problems import Channel
from nstagger.problems.channel.wakes import PAPERS_SCENES

PROBLEM = Channel(grid=(150, 50))
NETWORKS: dict[str, dict[str, Any]] = {
    "unet": {"hidden_channels": 8, "n_layers": 4},
    "fno": {"hidden_channels": 16, "n_layers": 4, "n_modes": [12, 12]},
    "lordnet": {"hidden_channels": 24, "n_layers": 2},
    "compact_unet": {"hidden_channels": 16, "n_layers": 4},
}
INPUTS = {
    "none": [],
    "vorticity": ["vorticity"],
    "positional encoding": ["positional_encoding"],
    "as shipped": ["vorticity", "tendency", "neighbours"],
}


def unseen_frames() -> torch.Tensor:
    """Steps 20, 40, ..., 100 of five cylinder and five pipe scenes."""
    starts = [dataclasses.replace(PROBLEM, scenes=(name,)).sample(5) for name in PAPERS_SCENES[2]]
    return PROBLEM.solve(torch.cat(starts), 100, 20)[:, 1:].flatten(0, 1)


def config(network: str, inputs: list[str], steps: int) -> dict[str, Any]:
    staggering = {"spatial_factors": [3, 1], "temporal_factor": 1}
    return {
        "problem": PROBLEM,
        "model": {"network": network, **NETWORKS[network], **staggering, "extra_inputs": inputs},
        "data": {"trajectories": 20, "horizon": 100},
        "training": {"steps": steps, "batch": 2, "optimizer": "soap", "learning_rate": 2.5e-3},
    }


def momentum(pairs: torch.Tensor) -> str:
    losses = 1e4 * PROBLEM.losses(pairs)[..., 0]
    return f"{losses.median():.2f} / {losses.mean():.1f}"


def main(out: Path, steps: int) -> None:
    frames = unseen_frames()
    print(f"A step that changes nothing: {momentum(torch.stack([frames, frames], 1))}\n")
    print("| network | GMACs a step |", " | ".join(INPUTS), "|")
    print("|---" * (len(INPUTS) + 2) + "|")
    for network in NETWORKS:
        cells, costs = [], []
        for name, inputs in INPUTS.items():
            folder = out / f"{network}-{name.replace(' ', '-')}"
            solver = nstagger.train(config(network, inputs, steps), folder, resume=folder.exists())
            cells.append(momentum(solver.rollout(frames, 1)))
            costs.append(gmacs(solver.model, PROBLEM.shape, 1)["all lanes"])
        print(f"| `{network}` | {costs[0]:.2f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=600)
    main(**vars(parser.parse_args()))
