"""The shipped channel solvers, on shorter runs than `nstagger evaluate` makes."""

import dataclasses

import pytest
import torch

import nstagger
from nstagger.problems.channel import wakes

pytestmark = pytest.mark.filterwarnings("error::nstagger.OutOfRangeWarning")


@pytest.fixture(scope="module")
def solver():
    return nstagger.load("channel")


def first_period(signal):
    first, _, third, *_ = signal.sign().diff().nonzero().flatten().tolist()
    return third - first


def test_a_cylinder_sheds_as_the_classical_solver_says(solver):
    problem = solver.problem
    assert (solver.model.spatial_factors, solver.model.temporal_factor) == ((3, 1), 2)
    settled = solver.rollout(problem.start("cylinder", 0.6, seed=3), 300, 300)[:, 1]
    probe = wakes.wake_probe(problem, settled[0])
    found, truth = solver.rollout(settled, 60), problem.solve(settled, 60)
    assert (problem.losses(found).mean(1) < torch.tensor([1.19e-4, 1e-5])).all()
    signal, true_signal = (wakes.cross_flow(problem, x[0], probe) for x in (found, truth))
    assert true_signal.std() > 0.05
    assert signal.std().item() == pytest.approx(true_signal.std().item(), rel=0.15)
    assert first_period(signal) == pytest.approx(first_period(true_signal), rel=0.15)


def test_the_pipe(solver):
    frames = solver.rollout(solver.problem.start("pipe", 0.5), 100)
    momentum, frozen = (
        solver.problem.losses(x)[..., 0].mean() for x in (frames[:, 50:], frames[:, [75, 75]])
    )
    assert momentum < min(5e-7, 0.2 * frozen)


def test_an_unseen_shape_at_the_top_inflow(solver):
    frames = solver.rollout(solver.problem.start("star", 1.0), 80)[:, 40:]
    assert solver.problem.losses(frames)[..., 0].max() < 1.19e-4


def test_the_tunnels_drag_is_the_classical_solvers():
    tunnel = nstagger.load("tunnel")
    problem = tunnel.problem
    assert (problem.inlet, problem.outlet) == ("parabolic", "open")
    state = problem.start("crescent", 0.3)
    found, truth = (
        problem.forces(run(state, 80)[:, 40:])[0, :, 0].mean().item()
        for run in (tunnel.rollout, problem.solve)
    )
    assert found == pytest.approx(truth, rel=0.05)


def test_the_tunnel_survives_a_steep_plate_at_its_top_inflow():
    tunnel = nstagger.load("tunnel")
    problem = tunnel.problem
    state = dataclasses.replace(problem, scenes=("plate",)).initial_states(1, 1003)
    state = problem.sped_up(state, 0.7 / wakes.inflow_of(problem, state[0]))
    frames = tunnel.rollout(state, 72)[:, -2:]
    momentum, frozen = (problem.losses(x)[0, 0, 0] for x in (frames, frames[:, [0, 0]]))
    assert momentum < 0.5 * frozen


def test_the_lordnet_keeps_its_offsets_apart_and_follows_the_classical_solver():
    lordnet = nstagger.load("channel-lordnet")
    problem = lordnet.problem
    assert (lordnet.model.spatial_factors, lordnet.model.temporal_factor) == ((3, 1), 2)
    assert (lordnet.stepper.passes, lordnet.stepper.frames_per_call) == (1, 1)
    state = problem.start("cylinder", 0.4, seed=3)
    found, truth = (problem.velocity(run(state, 24)) for run in (lordnet.rollout, problem.solve))
    assert (found[:, -1] - truth[:, -1]).norm() < (truth[:, 0] - truth[:, -1]).norm() / 3


def test_the_lordnet_is_re_seeded_and_beats_a_frozen_step_in_a_developed_wake():
    lordnet = nstagger.load("channel-lordnet")
    problem = lordnet.problem
    assert lordnet.stepper.reseed_every == 8
    state = problem.solve(problem.start("cylinder", 0.45, seed=3), 500, 500, method="explicit")
    frames = lordnet.rollout(state[:, 1], 32)[:, 16:]
    frozen = problem.losses(frames[:, [0, 0]])[0, 0, 0]
    assert problem.losses(frames)[..., 0].mean() < min(1.19e-4, 0.5 * frozen)


def test_the_audit_trusts_the_re_seeded_lordnet():
    lordnet = nstagger.load("channel-lordnet")
    assert lordnet.audit(lordnet.problem.start("cylinder", 0.45, seed=3), 12).all()


def test_the_cube():
    solver = nstagger.load("channel3d")
    problem = solver.problem
    assert (problem.grid, solver.model.spatial_factors) == ((128, 64, 64), (2, 2, 2))
    frames = solver.rollout(problem.start("cube"), 5)[:, -2:]
    momentum, frozen = (problem.losses(x)[0, 0, 0] for x in (frames, frames[:, [0, 0]]))
    assert momentum < min(2e-4, 0.5 * frozen)


@torch.no_grad()
def in_a_small_3d_channel(grid, obstacle, inflow, steps, **settings):
    solver = nstagger.load("channel3d", **settings)
    problem = dataclasses.replace(solver.problem, grid=grid)
    stepper, frames = solver.stepper.for_problem(problem), [problem.start(obstacle, inflow)]
    for _ in range(steps):
        frames.append(stepper(frames[-1]))
    return problem, torch.stack(frames, 1)


def test_a_thick_rod_by_the_inlet_needs_the_line_search_and_the_spare_passes():
    rod = torch.zeros(48, 32, dtype=torch.bool)
    rod[12:22, 10:22] = True
    problem, frames = in_a_small_3d_channel((48, 32, 32), rod, 0.6, 20)
    assert problem.losses(frames)[..., 0].max() < 1e-4
    _, plain = in_a_small_3d_channel(problem.grid, rod, 0.6, 20, line_search=False, spare_passes=0)
    assert not problem.losses(plain)[..., 0].max() < 1e-3


@pytest.mark.parametrize("scene", ["ball", "moving"])
def test_spinning_and_moving_bodies_in_a_small_3d_channel(scene):
    problem, frames = in_a_small_3d_channel((64, 32, 32), scene, 0.5, 40)
    found, truth = frames[:, 20:], problem.solve(frames[:, 0], 40)[:, 20:]
    assert problem.losses(found)[..., 0].mean() < 3e-5
    drag, true_drag = (problem.forces(x)[..., 0].mean().item() for x in (found, truth))
    assert drag == pytest.approx(true_drag, rel=0.05)
