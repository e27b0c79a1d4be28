"""The users' suite: a model of neuraloperator or of the original scripts, by each of our routes."""

import copy
from functools import partial

import pytest
import torch

import nstagger
from bench import roofline
from nstagger.analysis.throughput import (
    USERS_SUITE,
    forward_backward,
    product_flops,
    relative_error,
    sgemm,
)
from tests.nn.peers import Script

pytestmark = pytest.mark.benchmark(group="users' suite, forward + backward")


def compare(race, benchmark, label, peer, x, model, ours):
    """``model`` is the converted peer, and ``ours`` is ``x`` with its channels first."""
    converted = partial(forward_backward, model, ours)
    accelerated = nstagger.accelerate(copy.deepcopy(peer), verbose=False)
    eager, in_place = (partial(forward_backward, each, x) for each in (peer, accelerated))
    error = max(relative_error(run().flatten(), eager().flatten()) for run in (converted, in_place))
    assert error < 1e-5
    seconds = race(converted, eager=eager, accelerate=in_place, sgemm=sgemm(x.device))
    flops = product_flops(model.architecture, len(x), ours.shape[2:], backward=True)
    benchmark.extra_info["row"] = {
        "workload": label,
        "peer, ms": 1e3 * seconds["eager"],
        "StaggerFNO": seconds["eager"] / seconds["ours"],
        "accelerate": seconds["eager"] / seconds["accelerate"],
        "share": seconds["ours"] / seconds["accelerate"],
        "ceiling": seconds["eager"] / roofline.least_seconds(flops, seconds),
        "error": f"{error:.0e}",
    }


@pytest.mark.parametrize("workload", USERS_SUITE, ids=str)
def test_neuraloperator(race, benchmark, device, workload):
    x, peer = workload.input(device), workload.peer().to(device)
    label = f"{workload}, {workload.modes} modes"
    compare(race, benchmark, label, peer, x, nstagger.convert(peer), x)


@pytest.mark.parametrize(
    ("batch", "side", "width", "padding"), [(20, 64, 20, 0), (20, 85, 32, 9)], ids=["flow", "Darcy"]
)
def test_original_script(race, benchmark, device, batch, side, width, padding):
    peer = Script(padding=padding, width=width, modes=12, inputs=1).to(device)
    x = torch.randn(batch, side, side, 1, device=device)
    model = nstagger.convert(peer.cpu()).to(device)
    label = f"{batch}x{side}x{side} w{width}, the original script"
    compare(race, benchmark, label, peer.to(device), x, model, x.movedim(-1, 1))
