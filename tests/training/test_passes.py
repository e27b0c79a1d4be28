"""Networks that see the residual of their guess, and mend it in further passes."""

import copy

import pytest
import torch

import nstagger
from nstagger.problems import Channel

from ..helpers import TINY_CHANNEL

PASSES = {"model.passes": 2, "model.extra_inputs": ["vorticity", "neighbours"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("passes")
    overrides = {**PASSES, "training.steps": 150, "training.batch": 1, "problem.scenes": ["box"]}
    nstagger.train(TINY_CHANNEL, path, overrides=overrides)
    return path


@pytest.fixture(scope="module")
def solver(folder):
    return nstagger.load(folder)


@pytest.fixture(scope="module")
def states(solver):
    return solver.problem.solve(solver.problem.sample(3), 4, 4)[:, 1]


def changed(solver, passes, **settings):
    solver = copy.deepcopy(solver)
    vars(solver.stepper).update(settings, passes=passes)
    return solver


def error(problem, frames):
    momentum, slip = problem.losses(frames).mean(1).unbind(1)
    inflow = frames[:, 0, 3, 0].amax(1)
    rate = problem.density / problem.dt
    return (momentum + rate**2 * slip).sqrt() / (problem.density * inflow**2)


def test_passes_beyond_those_of_training_still_lower_the_residual(solver, states):
    frozen = error(solver.problem, torch.stack([states] * 3, 1))
    two, four = (error(solver.problem, changed(solver, n).rollout(states, 2)) for n in (2, 4))
    assert (two < 0.7 * frozen).all()
    assert (four < two).all()
    assert four.mean() < 0.9 * two.mean()


@pytest.mark.parametrize("grid", [(48, 24), (40, 20, 20)])
def test_a_review_measures_the_losses_of_its_guess(grid):
    problem = Channel(grid)
    state = problem.start("moving", 0.3)
    frames = torch.stack([state, problem.unchanged(state)], 1)
    flows, scenes = frames.tensor_split([problem.flow_channels], 2)
    review = problem.reviewer(flows[:, 0], scenes[:, 1:], ["vorticity"])(flows[:, 1:])
    assert review.inputs().shape == (1, problem.review_count(1, ["vorticity"]), *grid)
    if len(grid) == 2:  # in 3D the boundary loss has weights of its own
        torch.testing.assert_close(review.error, error(problem, frames), rtol=0.1, atol=0)
    solved = problem.solve(state, 1)[:, 1:, : problem.flow_channels]
    assert problem.reviewer(flows[:, 0], scenes[:, 1:], [])(solved).error < 0.02 * review.error


@pytest.mark.parametrize("grid", [(48, 24), (40, 20, 20)])
def test_the_transport_is_the_slope_of_the_residuals_curl_along_the_flow(grid):
    problem, dims = Channel(grid), len(grid)
    flow, scene = problem.start("box", 0.3).tensor_split([problem.flow_channels], 1)
    inputs = problem.reviewer(flow, scene[:, None], ["transport"])(flow[:, None]).inputs()[0]
    assert len(inputs) == problem.review_count(1, ["transport"])
    parts = 2 * dims - 3
    velocity, _, curl, _, transport = inputs.split([dims, 2 + dims, parts, 1, parts])
    slopes = torch.gradient(curl, dim=list(range(1, dims + 1)))
    expected = sum(speed * slope for speed, slope in zip(velocity, slopes, strict=True)) / 2
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(transport, expected)


def test_each_state_stops_at_the_tolerance_whatever_its_batch_does(solver, states):
    problem = solver.problem
    two = changed(solver, 2).rollout(states, 2)
    flows, scenes = two.tensor_split([2], 2)
    errors = problem.reviewer(flows[:, 0], scenes[:, 1:], [])(flows[:, 1:]).error
    stopping = changed(solver, 4, tolerance=1.001 * errors.min().item())
    together = stopping.rollout(states, 2)
    alone = torch.cat([stopping.rollout(state, 2) for state in states.split(1)])
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=0)
    moved_on = (together - two).abs().flatten(1).amax(1) > 1e-4
    assert moved_on.tolist() == (errors > errors.min()).tolist()


def overshooting(solver, passes, **settings):
    solver = changed(solver, passes, **settings)
    solver.stepper.increment_scale.mul_(3)
    return solver


def test_a_line_search_tames_a_network_that_overshoots(solver, states):
    frozen = error(solver.problem, torch.stack([states] * 3, 1))
    plain, two, four = (
        error(solver.problem, overshooting(solver, n, line_search=search).rollout(states, 2))
        for n, search in [(2, False), (2, True), (4, True)]
    )
    assert (plain > frozen).all()
    assert (two < 0.7 * frozen).all()
    assert (four < two).all()


def test_spare_passes_and_the_line_search_change_a_step_but_not_the_loss(solver, states):
    plain, spare = (
        overshooting(solver, 2),
        overshooting(solver, 2, spare_passes=1, line_search=True),
    )
    three = overshooting(solver, 3, line_search=True)
    assert torch.equal(spare.stepper(states), three.stepper(states))
    lanes = solver.model.split(states)
    found, expected = (
        torch.stack([*s.stepper.predictions(s.stepper.on_lanes, lanes)]) for s in (spare, plain)
    )
    assert torch.equal(found, expected)


@pytest.mark.parametrize("line_search", [False, True])
def test_the_gradient_runs_through_every_pass(solver, states, line_search):
    made = (overshooting if line_search else changed)(solver, 3, line_search=line_search)
    stepper, state = made.stepper.double(), states[:1].double()

    def energy(factor):
        return (
            solver.problem.velocity(stepper(solver.problem.sped_up(state, factor))).square().sum()
        )

    assert torch.autograd.gradcheck(energy, torch.ones((), dtype=torch.float64, requires_grad=True))


def test_an_untrained_network_cannot_overflow_within_a_call(solver, states):
    wild = changed(solver, 8)
    wild.stepper.increment_scale.mul_(30)
    assert wild.stepper(states).isfinite().all()


def test_a_later_stage_may_take_more_passes_and_keeps_them(folder, tmp_path):
    overrides = {**PASSES, "training.start_from": str(folder), "training.steps": 1}
    more = {"model.passes": 5, "model.tolerance": 0.01, "model.spare_passes": 2}
    nstagger.train(TINY_CHANNEL, tmp_path / "more", overrides=overrides | more)
    stepper = nstagger.load(tmp_path / "more").stepper
    assert (stepper.passes, stepper.tolerance, stepper.spare_passes) == (5, 0.01, 2)
    with pytest.raises(ValueError, match=r"model\.passes = 2"):
        nstagger.train(TINY_CHANNEL, tmp_path / "one", overrides=overrides | {"model.passes": 1})


@pytest.mark.parametrize(
    ("config", "overrides", "message"),
    [
        (TINY_CHANNEL, {"model.passes": 0}, "passes"),
        (TINY_CHANNEL, {"model.passes": 2}, "already see the residual"),
        (TINY_CHANNEL, {"model.extra_inputs": ["transport"]}, "set model.passes"),
        (TINY_CHANNEL, {**PASSES, "model.spare_passes": -1}, "spare_passes"),
        (TINY_CHANNEL, {**PASSES, "model.tolerance": -1.0}, "tolerance"),
        (TINY_CHANNEL, {**PASSES, "model.joint_frames": False, "data.noise": 0.0}, "joint_frames"),
    ],
)
def test_bad_settings(tmp_path, config, overrides, message):
    with pytest.raises(ValueError, match=message):
        nstagger.train(config, tmp_path / "run", overrides=overrides)
