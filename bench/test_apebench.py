"""APEBench's three nonlinear 1D scenarios (Koehler et al., 2024), by its score and its budget."""

import functools
import math
import time
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import nstagger
from nstagger.classical.implicit import Implicit
from nstagger.classical.splitting import split_of
from nstagger.problems import Adapter, Problem
from nstagger.problems.assessment import relative_gaps

POINTS, TESTS, SCORED, WARM_UP = 160, 30, 100, 500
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
        **{"spatial_factors": [1], "temporal_factor": 1, "conserved": [0]},
    },
    "data": {"trajectories": 50, "horizon": 50, "windows": 50},
    "training": {"steps": 2500, "batch": 20, "optimizer": "soap", "learning_rate": 3e-3},
}
METHOD = (
    "The score is the geometric mean over 100 steps of the mean relative error on 30 unseen "
    "states, less any on which ETDRK2 itself blows up, from one seed of training. "
    "The scenarios are rewritten here, with other random states, and the "
    "published figures are read off a chart. As there, the data are 50 trajectories of 50 ETDRK2 "
    "steps, and a batch is 20 single steps. Our loss is that scheme's residual, which here equals "
    "their supervised one, but we minimise its logarithm, by SOAP and not Adam, for 2,500 of the "
    "10,000 steps. The network is `dilated`, with {weights:,} weights for their 30,000, and keeps "
    "the mean. This shows accuracy alone: the ETDRK2 step is faster than the network."
)


@functools.cache
def equation(title):
    return nstagger.Equation(
        {"u": SCENARIOS[title]}, {"x": [0, POINTS, POINTS]}, scheme="dealiased"
    )


class WithoutPositions(Adapter):
    def features(self):
        return torch.zeros(1, POINTS)


class Marching(Implicit):
    def march(self, states):
        while True:
            yield (states := self.problem.advanced(states))


@dataclass(frozen=True)
class Scenario(Problem):
    """The benchmark's truth is one ETDRK2 step, which for KdV is far from the converged one."""

    title: str
    grid: tuple[int, ...] = (POINTS,)
    dt: float = 1.0
    adapter = property(WithoutPositions)

    def advanced(self, states, steps=1):
        split = split_of(equation(self.title), states)
        modes = split.basis.to_modes(states)
        return split.basis.to_fields(split.stepper(self.dt, 2, modes)(modes, 0.0, steps)[0])

    def methods(self):
        return {"etdrk2": Marching(self)}

    def residual(self, frames):
        earlier = frames[:, :-1]
        return frames[:, 1:] - self.advanced(earlier.flatten(0, 1)).view(earlier.shape)

    def sample(self, count, seed=0):
        """Five waves of random heights and phases, with a largest value of 1."""
        draws = np.random.default_rng(seed).uniform(-1, 1, (count, 2, 5, 1))
        angles = 2 * math.pi * np.outer(range(1, 6), range(POINTS)) / POINTS
        u = torch.tensor(draws[:, 0] * np.cos(angles + math.pi * draws[:, 1])).sum(1, True)
        u = u / u.abs().amax(2, keepdim=True)
        return (self.advanced(u, WARM_UP) if self.title == "Kuramoto-Sivashinsky" else u).float()


def scores(problem, found, truth):
    """The benchmark's, and that of the worst state alone."""
    gaps = relative_gaps(problem, found, truth)["u"][:, 1:]
    return gaps.mean(0).log().mean().exp().item(), gaps.log().mean(1).exp().max().item()


@pytest.mark.benchmark(group="APEBench")
@pytest.mark.filterwarnings("ignore:step 100 is past the horizon")
def test_scenarios(benchmark, cpu_only, tmp_path):
    def row(title):
        problem, began = Scenario(title), time.process_time()
        solver = nstagger.train({"problem": problem, **CONFIG}, tmp_path / title)
        seconds, start = time.process_time() - began, problem.initial_states(TESTS)
        truth = problem.solve(start.double(), SCORED)
        sound = truth.isfinite().flatten(1).all(1)
        start, truth = start[sound], truth[sound]
        found = solver.rollout(start, SCORED)
        kept, _ = scores(problem, start[:, None].expand_as(found), truth)
        figures = *scores(problem, found, truth), *PUBLISHED[title], kept
        weights.add(sum(weight.numel() for weight in solver.stepper.parameters()))
        return [title, len(start), *(f"{figure:.2g}" for figure in figures), f"{seconds:.0f}"]

    weights = set()
    rows = benchmark.pedantic(lambda: list(map(row, SCENARIOS)))
    header = ["", "states", "ours", "worst state", "its FNO", "its best", "keep the initial state"]
    table = METHOD.format(weights=max(weights)), [*header, "CPU seconds"], rows
    benchmark.extra_info.update(label="dilated", tables=[table])
