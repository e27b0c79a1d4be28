"""A new equation from its residual alone: Allen-Cahn, u_t = ε Δu + u - u³, on the unit torus."""

import sys
from dataclasses import dataclass

from torch import Tensor

import nstagger
from nstagger.cli import main
from nstagger.problems import Problem, random_field


@dataclass(frozen=True)
class AllenCahn(Problem):
    grid: int = 32
    dt: float = 0.02
    epsilon: float = 2e-3

    def sample(self, count: int, seed: int = 0) -> Tensor:
        return 3 * random_field(count, self.shape, seed).float()

    def residual(self, frames: Tensor) -> Tensor:
        u = (frames[:, 1:] + frames[:, :-1]) / 2  # the implicit midpoint rule
        neighbours = u.roll(1, -1) + u.roll(-1, -1) + u.roll(1, -2) + u.roll(-1, -2)
        laplacian = (neighbours - 4 * u) * self.grid**2
        return frames.diff(dim=1) / self.dt - (self.epsilon * laplacian + u - u**3)


if __name__ == "__main__":
    out = sys.argv[1] if len(sys.argv) > 1 else "runs/allen-cahn"
    config = {
        "problem": AllenCahn(),
        "model": {"n_modes": [14, 14], "spatial_factors": [2, 2], "temporal_factor": 5},
        "data": {"horizon": 100, "trajectories": 192},
        "training": {"steps": 700, "batch": 6, "predicted_frames": 2, "optimizer": "soap"},
    }
    solver = nstagger.train(config, out, resume=True)
    report = nstagger.evaluate(solver)
    print(f"Error-100: {report['error_k']['u']:.2%}")
    # The commands work on it too, in any program that has defined the class.
    main(["simulate", out, "--out", f"{out}/pictures", "--overwrite"])
