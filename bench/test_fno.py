"""StaggerFNO against neuraloperator, eager and compiled, with the same weights."""

import math
from functools import partial

import pytest
import torch

import nstagger
import nstagger_kernels as nk
from bench import roofline
from nstagger.analysis import throughput
from nstagger.analysis.throughput import FNO_SUITE, Workload, forward, forward_backward

SUITE = [Workload(*shape, channel_mlp=mlp) for mlp in (False, True) for shape in FNO_SUITE]


def compare(race, benchmark, device, workload, run):
    x, peer = workload.input(device), workload.peer().to(device)
    model = nstagger.convert(peer)
    ours, eager, compiled = (
        partial(run, m, x) for m in (model, peer, torch.compile(peer, dynamic=False))
    )
    with nk.without_tf32(), nk.record_backends() as calls:
        found, *expected = ours(), compiled(), eager()
    error = throughput.relative_error(found, expected[0])
    if error >= 1e-5:
        # torch.compile can get the peer wrong. Eager then decides; both are timed all the same.
        benchmark.extra_info["compiled_error"] = error
        error = throughput.relative_error(found, expected[1])
    assert error < 1e-5
    seconds = race(ours, eager=eager, compiled=compiled, sgemm=throughput.sgemm(device))
    ratio = min(seconds["eager"], seconds["compiled"]) / seconds["ours"]
    benchmark.extra_info.update(
        label=str(workload),
        ratio=ratio,
        error=error,
        points_per_second=workload.batch * math.prod(workload.grid) / seconds["ours"],
        sgemm_gflops=throughput.SGEMM_FLOPS / seconds["sgemm"] / 1e9,
        backends=sorted({backend for _, backend in calls}),
    )
    if device.type == "cpu":
        sizes = model.architecture, workload.batch, workload.grid
        flops = throughput.product_flops(*sizes, backward=run is forward_backward)
        share = roofline.least_seconds(flops, seconds) / seconds["ours"]
        benchmark.extra_info.update(sgemm_share=share, ceiling=ratio / share)


@pytest.mark.benchmark(group="forward")
@pytest.mark.parametrize("workload", SUITE, ids=str)
def test_forward(race, benchmark, device, workload):
    compare(race, benchmark, device, workload, forward)


@pytest.mark.benchmark(group="forward + backward")
@pytest.mark.parametrize("workload", SUITE, ids=str)
def test_forward_backward(race, benchmark, device, workload):
    compare(race, benchmark, device, workload, forward_backward)
