"""torch's CPU instance norm misreads a channels-last gradient of one sample."""

import pytest
import torch
from torch import nn

import nstagger
from nstagger.nn import Architecture, SpectralConv

from ..kernels import cases
from .peers import Corners, peer


class Normed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.skip, self.norm = Corners(2, 2), nn.Conv2d(2, 2, 1), nn.InstanceNorm2d(2)

    def forward(self, x):
        for _ in range(2):
            x = (self.norm(self.layer(self.norm(x))) + self.skip(x)).tanh()
        return x


def fast(model):
    return nstagger.accelerate(model, verbose=False)


def after_a_norm(model):
    return nn.Sequential(nn.InstanceNorm2d(2), model)


LATER_SCRIPT = Architecture((4, 4), 2, 2, 4, 2, block="spectral_mlp", norm="instance_norm")
MODELS = {
    "StaggerFNO": lambda: nstagger.StaggerFNO((4, 4), 2, 2, 8, norm="instance_norm"),
    "StaggerFNO in 3D": lambda: nstagger.StaggerFNO((4, 4, 4), 2, 2, 8, norm="instance_norm"),
    "the later script": lambda: nstagger.StaggerFNO.from_architecture(LATER_SCRIPT),
    "neuraloperator": lambda: fast(peer(norm="instance_norm")),
    "a user's norms": lambda: fast(Normed()),
    "before SpectralConv": lambda: after_a_norm(SpectralConv(2, 2, (4, 4))),
    "before StaggerFNO": lambda: after_a_norm(
        nstagger.StaggerFNO((4, 4), 2, 2, 8, positional_embedding=None)
    ),
    "before a user's layer": lambda: after_a_norm(fast(Corners(2, 2))),
    "before neuraloperator": lambda: after_a_norm(fast(peer(positional_embedding=None))),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_of_one_sample_agrees_with_differences(name):
    model = MODELS[name]()
    for parameter in model.parameters():
        parameter.data = parameter.data.to(torch.promote_types(parameter.dtype, torch.float64))
    x = torch.randn(1, 2, *[6] * (3 if "3D" in name else 2), dtype=torch.float64)
    assert torch.autograd.gradcheck(model, x.requires_grad_(), atol=1e-8, fast_mode=True)


@pytest.mark.parametrize(
    "case",
    [
        cases.block(1, 2, 2, (4, 4), (2, 2)),
        cases.gated(1, 2, 2, 2, (4, 4), (2, 2)),
        cases.mlp(1, 2, 3, 2, (4, 4), gated=True),
        cases.convolution(1, 2, 2, (4, 4)),
        cases.fno(1, (4, 4), (2, 2), 2, False),
        cases.transform((1, 8, 4, 4), (2, 3), ((0, 1), (0, 1)), inverse=False),
    ],
    ids=repr,
)
def test_an_op_may_follow_a_norm(case):
    x, *others = case.inputs()

    def function(x):
        return case.function(nn.functional.instance_norm(x), *others)

    assert torch.autograd.gradcheck(function, x, atol=1e-8, fast_mode=True)
