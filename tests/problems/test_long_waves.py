import math

import pytest
import torch

from nstagger.nn import Stagger
from nstagger.problems import Channel
from nstagger.problems.channel import long_waves


@pytest.mark.parametrize("grid", [(128, 6), (128, 4, 6)])
@pytest.mark.parametrize(("length", "counts_as"), [(4, 4), (16, 16), (64, 64), (128, 64)])
def test_a_wave_is_weighted_by_its_eigenvalue(grid, length, counts_as):
    dims, wave = len(grid), torch.cos(2 * math.pi / length * torch.arange(128))
    residual = torch.zeros(1, 1, dims, *grid)
    residual[0, 0, 1] = wave.view(-1, *[1] * (dims - 1))
    weight = (dims / math.sin(math.pi / counts_as) ** 2) ** 0.7
    assert long_waves.extra_loss(residual, 0.35).item() == pytest.approx((weight - 1) / 2, rel=1e-4)


def test_a_chequerboard_costs_nothing_more():
    board = (-1.0) ** (torch.arange(8)[:, None] + torch.arange(6))
    assert long_waves.extra_loss(board.expand(1, 1, 2, 8, 6), 1.0).abs() < 1e-6


def test_smoothing_adds_to_a_channels_loss_unless_the_step_is_right():
    problem, layout = Channel((60, 30)), Stagger(torch.nn.Identity(), (3, 1))
    solved = problem.solve(problem.start("block", 0.3), 1)
    frames = torch.cat([solved, solved[:, [0, 0]]])
    lanes = layout.split(frames.flatten(0, 1)).unflatten(0, (2, 2))
    right, frozen = (problem.lane_loss(lanes, layout, 0.5) - problem.lane_loss(lanes, layout))[:, 0]
    assert 0 <= right < 1e-4 * frozen
    assert frozen > problem.losses(frames)[1, 0, 0]
