import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from nstagger import Stagger
from nstagger.problems import Cavity, Diffusion, Periodic, Problem


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_second_order_in_space_against_taylor_green():
    errors = []
    for n in (16, 32, 64):
        flow = Periodic(n, viscosity=1e-2, dt=0.32 / n, forcing="none")
        x, y = 2 * math.pi * flow.positions()
        start = (x.sin() * y.sin())[None, None]
        steps = round(0.4 / flow.dt)
        exact = start * math.exp(-8 * math.pi**2 * 1e-2 * 0.4)
        errors.append((flow.solve(start, steps, steps)[:, 1] - exact).abs().max().item())
    assert orders(errors) == pytest.approx(2, abs=0.05)


def test_second_order_in_time_with_advection():
    start = 20 * Periodic(16).sample(1).double()
    ends = [
        Periodic(16, dt=1 / steps).solve(start, steps, steps)[:, 1] for steps in (10, 20, 40, 80)
    ]
    assert orders(torch.stack(ends).diff(dim=0).flatten(1).norm(dim=1).tolist()) == pytest.approx(
        2, abs=0.05
    )


def test_a_weak_wave_is_carried_by_a_known_shear():
    """ψ = sin(2πy) / 2π moves fluid along x at cos(2πy), and makes sin 2πkx drift with it."""
    flow = Periodic(128, viscosity=0, dt=1e-3, forcing="none")
    x, y = 2 * math.pi * flow.positions()
    shear = 2 * math.pi * y.sin()
    end = flow.solve((shear + 1e-4 * (6 * x).sin())[None, None], 20, 20)[0, 1, 0]
    # The wave's own velocity acts on the shear, which slows its drift by 1 / k².
    drifted = (6 * (x - 2 * math.pi * 0.02 * y.cos() * (1 - 1 / 36))).sin()
    assert ((end - shear) / 1e-4 - drifted).abs().max() < 0.03


@pytest.mark.parametrize(
    "problem",
    [
        Periodic(20),
        Periodic(9, 0.5),
        Periodic(12, scheme="spectral"),
        Cavity(20, spin_up=0.1),
        Diffusion(20),
    ],
    ids=repr,
)
def test_the_classical_solver_zeroes_the_residual_that_training_uses(problem):
    frames = problem.solve(problem.sample(2).double(), 6)
    still = problem.residual(frames[:, :1].expand(-1, 2, -1, -1, -1))
    assert problem.residual(frames).shape[:2] == (2, 6)
    assert problem.residual(frames[:, 1:]).abs().max() < 1e-8 * still.abs().max()
    assert torch.equal(problem.solve(frames[:, 0], 5, 2), frames[:, :5:2])


@pytest.mark.parametrize(
    "problem", [Periodic(12), Periodic(12, scheme="spectral"), Cavity(12)], ids=repr
)
def test_the_loss_on_lanes_is_the_mean_square_residual(problem):
    frames, layout = torch.randn(2, 3, 1, 12, 12).double(), Stagger(torch.nn.Identity(), (2, 3))
    lanes = layout.split(frames.flatten(0, 1)).unflatten(0, (2, 3))
    expected = problem.residual(frames).square().flatten(2).mean(2)
    torch.testing.assert_close(problem.lane_loss(lanes, layout), expected)
    torch.testing.assert_close(problem.lane_loss(lanes, layout, smoothing=1e-12), expected)
    assert (problem.lane_loss(lanes, layout, smoothing=1) < 0.1 * expected).all()


def test_random_fields():
    states = Periodic().sample(400, seed=3)
    assert states.shape == (400, 1, 64, 64)
    assert states.square().mean().sqrt() == pytest.approx(0.113, rel=0.04)
    assert states.mean((2, 3)).abs().max() < 1e-7
    assert torch.equal(Periodic().sample(2, seed=3), states[:2])
    assert not torch.equal(Periodic().sample(2, seed=4), states[:2])


def test_the_linear_baseline_is_exact_where_advection_vanishes():
    flow = Periodic(16)
    start = (4 * math.pi * flow.positions().sum(0)).cos()[None, None]
    torch.testing.assert_close(
        flow.baselines(start, 30, 10)["drop advection"], flow.solve(start, 30, 10)
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: Periodic(8).solve(torch.full((2, 1, 8, 8), math.nan), 1),
            ValueError,
            "state 0 holds NaN",
        ),
        (lambda: Periodic(8).solve(torch.zeros(8, 8), 1), ValueError, r"\(batch, 1, 8, 8\)"),
        (lambda: Periodic(8).solve(torch.zeros(1, 1, 8, 8).half(), 1), TypeError, "float16"),
        (lambda: Periodic(8).solve(torch.zeros(1, 1, 8, 8), 5, 0), ValueError, "every"),
        (lambda: Periodic(8).solve(1e6 * torch.randn(1, 1, 8, 8), 1), ValueError, "smaller dt"),
        (lambda: Periodic(8).solve(torch.zeros(999, 1, 8, 8), 10**9), MemoryError, "GB"),
        (lambda: Periodic(10**6), MemoryError, "GB"),
        (lambda: Periodic(dt=0), ValueError, "dt"),
        (lambda: Periodic(scheme="spectal"), ValueError, "did you mean 'spectral'"),
        (lambda: Cavity(8).solve(torch.ones(1, 1, 8, 8), 1), ValueError, "walls"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_class_cannot_take_a_shipped_problems_name():
    with pytest.raises(TypeError, match="rename"):
        type("Cavity", (Problem,), {})


@dataclass(frozen=True)
class ResidualOnly(Diffusion):
    march = Problem.march


@pytest.mark.parametrize("dt", [1e-4, 1e-1], ids=["mild", "stiff"])
def test_a_residual_alone_gives_a_classical_solver(dt):
    start = Diffusion(8).sample(2).double()
    torch.testing.assert_close(
        ResidualOnly(8, dt=dt).solve(start, 3), Diffusion(8, dt=dt).solve(start, 3)
    )
