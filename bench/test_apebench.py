"""APEBench's three nonlinear 1D scenarios (Koehler et al., 2024), by its score and its budget."""

import math
import time

import numpy as np
import pytest
import torch

import nstagger
from nstagger.problems import Adapter
from nstagger.problems.assessment import relative_gaps

POINTS, PARTS, TESTS, SCORED = 160, 8, 30, 100
# In cells and steps, derivative j has its difficulty over 2 ** (j - 1) as its coefficient.
SCENARIOS = {
    "Burgers": "0.75 * laplacian(u) - 1.5 * dx(u**2) / 2",
    "KdV": "-3.5 * dx(laplacian(u)) - 1.125 * laplacian(laplacian(u)) - 2 * dx(u**2) / 2",
    "Kuramoto-Sivashinsky": "-0.6 * laplacian(u) - 1.875 * laplacian(laplacian(u))"
    " - 3 * (dx(u)**2 - mean(dx(u)**2))",
}
# Its FNO and its best network, read off the project page's chart to about 0.01.
PUBLISHED = {"Burgers": (0.07, 0.01), "KdV": (0.21, 0.08), "Kuramoto-Sivashinsky": (0.54, 0.16)}
CONFIG = {
    "model": {
        **{"network": "dilated", "hidden_channels": 20, "n_layers": 8, "options": {"reach": 8}},
        **{"spatial_factors": [1], "temporal_factor": PARTS, "extra_inputs": []},
    },
    "data": {"trajectories": 50, "horizon": 50 * PARTS, "windows": 50, "noise": 0.0},
    "training": {"steps": 2500, "batch": 20, "learning_rate": 3e-3, "supervised_weight": 0.0},
}


class WithoutPositions(Adapter):
    def features(self):
        return torch.zeros(1, POINTS)


class Scenario(nstagger.Equation):
    adapter = property(WithoutPositions)

    def sample(self, count, seed=0):
        """Five waves of random heights and phases, with a largest value of 1."""
        draws = np.random.default_rng(seed).uniform(-1, 1, (count, 2, 5, 1))
        angles = 2 * math.pi * np.outer(range(1, 6), range(POINTS)) / POINTS
        u = torch.tensor(draws[:, 0] * np.cos(angles + math.pi * draws[:, 1])).sum(1, True)
        u = (u / u.abs().amax(2, keepdim=True)).float()
        if self.rates["u"] != SCENARIOS["Kuramoto-Sivashinsky"]:
            return u
        return scenario("Kuramoto-Sivashinsky", 0.5).solve(u, 1000, 1000)[:, 1]


def scenario(name, dt=1 / PARTS):
    return Scenario({"u": SCENARIOS[name]}, {"x": [0, POINTS, POINTS]}, dt=dt, scheme="dealiased")


def scores(solver, seed=0):
    """Per answer: the geometric mean over the steps of the mean error, and of each state's."""
    problem, steps = solver.problem, SCORED * PARTS
    start = problem.initial_states(TESTS, seed)
    truth, frames = problem.solve(start.double(), steps, PARTS), [start]
    with torch.no_grad():
        for _ in range(SCORED):
            frames.append(solver.stepper(frames[-1]))
    answers = {"solver": torch.stack(frames, 1), **problem.judge.baselines(start, steps, PARTS)}
    gaps = {name: relative_gaps(problem, x, truth)["u"][:, 1:] for name, x in answers.items()}
    return {
        name: (gap.mean(0).log().mean().exp().item(), gap.log().mean(1).exp().max().item())
        for name, gap in gaps.items()
    }


@pytest.mark.benchmark(group="APEBench")
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(benchmark, cpu_only, tmp_path, name):
    began = time.process_time()
    solver = benchmark.pedantic(nstagger.train, ({"problem": scenario(name), **CONFIG}, tmp_path))
    seconds, ((own, worst), (kept, _)) = time.process_time() - began, scores(solver).values()
    benchmark.extra_info["row"] = {
        "scenario": name,
        "score": f"{own:.2g}",
        "worst state": f"{worst:.2g}",
        "its FNO": PUBLISHED[name][0],
        "its best": PUBLISHED[name][1],
        "keep the initial state": kept,
        "weights": sum(weight.numel() for weight in solver.stepper.parameters()),
        "CPU seconds": f"{seconds:.0f}",
    }
