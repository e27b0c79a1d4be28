"""Whole training steps of models that we wrote in the idioms of public codebases."""

import copy
import random
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import nstagger
import nstagger_kernels as nk
from nstagger.analysis.throughput import relative_error
from tests.nn.programs import Spectral
from tests.nn.test_programs import PLAIN

pytestmark = pytest.mark.benchmark(group="users' own code, a whole training step")


class Model(nn.Module):
    """A lifting, four blocks on a padded grid, and a head."""

    def __init__(self, width, grid, modes, activation=F.gelu, **spelling):
        super().__init__()
        padded, self.activation = [n + 8 for n in grid], activation
        self.lifting = nn.Linear(3, width)
        self.layers = nn.ModuleList(
            Spectral(random.Random(0), width, padded, modes, torch.float32, **PLAIN | spelling)
            for _ in range(4)
        )
        self.skips = nn.ModuleList(nn.Conv1d(width, width, 1) for _ in range(4))
        self.head = nn.Sequential(nn.Linear(width, 128), nn.GELU(), nn.Linear(128, 1))

    def forward(self, x):
        dims = x.dim() - 2
        x = F.pad(self.lifting(x).movedim(-1, 1), (0, 8) * dims)
        for index, (layer, skip) in enumerate(zip(self.layers, self.skips, strict=True)):
            x = self.activation(x) if index else x
            x = layer(x) + skip(x.flatten(2)).view(x.shape)
        return self.head(x[(..., *[slice(-8)] * dims)].movedim(1, -1))


WORKLOADS = {
    "1D": (16, 32, (1024,), 16, {}),
    "2D, corners assigned": (8, 20, (64, 64), 12, {}),
    "2D, real pairs, padded": (1, 32, (256, 256), 12, {"placing": "padded", "storing": "pairs"}),
    "2D, shifted, tanh": (10, 24, (32, 32), 8, {"placing": "shifted", "activation": torch.tanh}),
    "2D, other code between the transforms": (1, 48, (128, 128), 16, {"product": "scaled"}),
    "2D, one axis": (1, 64, (64, 64), 16, {"one_axis": True}),
    "3D": (1, 20, (24, 24, 24), 8, {}),
    "4D": (1, 16, (8, 8, 8, 8), 4, {}),
}


def step(model, optimiser, x):
    optimiser.zero_grad()
    model(x).square().mean().backward()
    optimiser.step()


@pytest.mark.parametrize("name", WORKLOADS)
def test_training_step(race, benchmark, device, rehearsal, name):
    if rehearsal:
        pytest.skip("too large for the emulator")
    batch, width, grid, modes, spelling = WORKLOADS[name]
    plain = Model(width, grid, modes, **spelling).to(device)
    fast = nstagger.accelerate(copy.deepcopy(plain), verbose=False)
    x = torch.randn(batch, *grid, 3, device=device)

    def results(model):
        y = model(x.to(model.lifting.weight.device))
        gradients = torch.autograd.grad(y.square().mean(), list(model.parameters()))
        return y.detach().cpu(), torch.cat([each.abs().flatten() for each in gradients]).cpu()

    with nk.without_tf32():
        error = max(map(relative_error, results(fast), results(copy.deepcopy(plain).cpu())))
    assert error < 1e-4
    ours, eager = (
        partial(step, m, torch.optim.Adam(m.parameters(), 1e-5), x) for m in (fast, plain)
    )
    seconds = race(ours, eager=eager)
    benchmark.extra_info["row"] = {
        "workload": f"{name}: {batch}x{'x'.join(map(str, grid))} w{width}",
        "as written, ms": 1e3 * seconds["eager"],
        "accelerate": seconds["eager"] / seconds["ours"],
        "error": f"{error:.0e}",
    }
