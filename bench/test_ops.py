"""The residual and the layout changes, against PyTorch."""

from functools import partial

import pytest
import torch
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

import nstagger_kernels as nk
from nstagger.analysis.throughput import relative_error
from nstagger.problems import Channel
from nstagger.problems.channel import geometry
from nstagger_kernels.mac import reference as mac_reference
from nstagger_kernels.shapes import format_shape
from nstagger_kernels.vorticity import reference


def race_gradients(race, benchmark, label, fused, plain, fields):
    def gradient(loss):
        return torch.autograd.grad(loss(*fields), fields)[0]

    ours, eager, compiled = (
        partial(gradient, loss) for loss in (fused, plain, torch.compile(plain))
    )
    error = max(relative_error(ours(), rival()) for rival in (eager, compiled))
    assert error < 1e-5
    seconds = race(ours, rounds=7, eager=eager, compiled=compiled)
    ratio = min(seconds["eager"], seconds["compiled"]) / seconds["ours"]
    benchmark.extra_info.update(label=label, ratio=ratio, error=error)


@pytest.mark.benchmark(group="ops")
@pytest.mark.parametrize("kind", ["from psi", "from psi and omega", "cavity"])
def test_vorticity_loss_with_gradient(race, benchmark, device, rehearsal, kind):
    batch, frames, side = (1, 2, 8) if rehearsal else (8, 41, 64)
    fields = [
        torch.randn(batch, frames, 4, side // 2, side // 2, device=device, requires_grad=True)
        for _ in range(1 + ("omega" in kind))
    ]
    forcing = None if kind == "cavity" else torch.randn(side, side, device=device)
    scheme = reference.Scheme(1 / 64, 1e-2, 1e-3, 1.0 if kind == "cavity" else None)

    def fused(psi, omega=None):
        return nk.vorticity_loss(
            psi, omega, factors=(2, 2), forcing=forcing, **scheme._asdict()
        ).mean()

    def plain(psi, omega=None):
        return reference.residual(psi, omega, forcing, (2, 2), scheme)[1].mean()

    label = f"residual with gradient, {format_shape((batch, frames, side, side))}, {kind}"
    race_gradients(race, benchmark, label, fused, plain, fields)


@pytest.mark.benchmark(group="ops")
@pytest.mark.parametrize(
    ("batch", "frames", "grid", "factors"),
    [(8, 3, (300, 100), (3, 1)), (1, 2, (128, 64, 64), (2, 2, 2))],
    ids=["2D", "3D"],
)
def test_mac_loss_with_gradient(race, benchmark, device, rehearsal, batch, frames, grid, factors):
    if rehearsal:
        batch, grid = 1, (48, 24) if len(grid) == 2 else (40, 20, 20)
    problem, scheme = Channel(grid), mac_reference.Scheme(4.0, 4.0, 0.1)
    flow, scene = problem.sample(batch).to(device).tensor_split([problem.flow_channels], 1)
    lanes = nk.decompose(flow, factors)[:, None].repeat_interleave(frames, 1)
    lanes = (lanes + 0.01 * torch.randn_like(lanes)).requires_grad_()
    faces = [x[:, None].repeat_interleave(frames - 1, 1) for x in geometry.boundary_faces(scene)]

    def fused(lanes):
        return nk.mac_loss(lanes, *faces, factors=factors, **scheme._asdict()).mean()

    def plain(lanes):
        return mac_reference.residual(lanes, *faces, factors, scheme)[1].mean()

    label = f"MAC residual with gradient, {format_shape((batch, frames, *grid))}"
    race_gradients(race, benchmark, label, fused, plain, [lanes])


@pytest.mark.benchmark(group="ops")
@pytest.mark.parametrize(("batch", "size", "factor"), [(40, 64, 2), (10, 256, 4)])
@pytest.mark.parametrize("op", ["decompose", "reconstruct"])
def test_layout(race, benchmark, device, op, batch, size, factor):
    x = torch.randn(batch, 1, size, size, device=device)
    if op == "decompose":
        ours, rival = (
            partial(nk.decompose, x, (factor, factor)),
            partial(pixel_unshuffle, x, factor),
        )
    else:
        lanes = pixel_unshuffle(x, factor)
        ours, rival = (
            partial(nk.reconstruct, lanes[:, :, None], (factor, factor)),
            partial(pixel_shuffle, lanes, factor),
        )
    assert torch.equal(ours().flatten(), rival().flatten())
    seconds = race(ours, rounds=5, eager=rival)
    label = f"{op}, {batch}x{size}x{size} by {factor}"
    benchmark.extra_info.update(label=label, ratio=seconds["eager"] / seconds["ours"], error=0.0)
