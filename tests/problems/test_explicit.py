"""The explicit method of the channel and the cavity."""

import runpy

import numpy as np
import pytest
import torch

import nstagger
import nstagger_kernels as nk
from nstagger.problems import Cavity, Channel, ChannelCase
from nstagger.problems.channel import geometry
from nstagger.problems.channel.explicit import RungeKutta

from ..helpers import ROOT

PLANE, SPACE = (48, 30), (40, 20, 20)
OPEN = {"inlet": "parabolic", "outlet": "open"}


def blobs(grid, *centres, radius=3.6):
    places = np.moveaxis(np.indices(grid), 0, -1)
    return np.any([np.linalg.norm(places - at, axis=-1) < radius for at in centres], 0)


DISC, BALL = blobs(PLANE, (16, 14)), blobs(SPACE, (14, 9, 10))
SCENES = {
    "spin": ({}, DISC, {"spin": 0.04}),
    "sharp, open, two bodies": (
        {"surface": "sharp", **OPEN},
        blobs(PLANE, (16, 9), (36, 19)),
        {"spin": 0.004},
    ),
    "on a wall": ({"surface": "sharp"}, blobs(PLANE, (16, 4), (28, 18)), {}),
    "pipe": ({"grid": (48, 41), **OPEN}, "pipe", {}),
    "sway": ({"advection": "conservative"}, DISC, {"sway": (1.0, 2.0), "period": 100.0}),
    "reversed": ({}, DISC, {"inflow": -0.3}),
    "3D, open": ({"grid": SPACE, "advection": "conservative", **OPEN}, BALL, {"spin": 0.03}),
    "3D, sway": (
        {"grid": SPACE, "inlet": "parabolic"},
        BALL,
        {"sway": (0, 1.0, 1.0), "period": 50.0},
    ),
}


def scene(name, dt):
    options, obstacle, motion = SCENES[name]
    problem = Channel(**{"grid": PLANE, "dt": dt, "viscosity": 0.3, **options})
    return problem, problem.start(obstacle, **{"inflow": 0.3, **motion})


def gap(found, truth):
    return ((found - truth).norm() / truth.norm()).item()


def gauged(engine, state, steps, every):
    simulation = nstagger.Simulation(engine, state, steps, every)
    *_, last = simulation
    columns = simulation.readings().columns
    return last, np.stack(
        [v for k, v in columns.items() if k.endswith("_force")] or [np.zeros(steps)], 1
    )


@pytest.mark.filterwarnings("ignore:a solid that joins a wall")
@pytest.mark.parametrize("name", SCENES)
def test_it_agrees_with_the_implicit_method(name):
    problem, state = scene(name, dt=0.5)
    steps, inner = 16, geometry.masks(state, problem.dims).meaningful
    truth, true_forces = gauged(problem, state, steps, steps)
    with nk.record_backends() as calls:
        found, forces = gauged(RungeKutta(problem, 0.1), state, steps, steps)
    assert {backend for op, backend in calls if op.endswith("_flow")} == {"cpu"}
    problem.check_states(found)
    assert torch.equal(found[:, problem.flow_channels :], truth[:, problem.flow_channels :])
    changes = [(problem.velocity(x) - problem.velocity(state)) * inner for x in (found, truth)]
    pressures = [problem.fields(x)["pressure"] for x in (found, truth)]
    means = [torch.tensor(x[2:].mean(0)) + 1e-9 for x in (forces, true_forces)]
    assert gap(*changes) < 0.03
    assert gap(*pressures) < 0.05
    assert gap(*means) < 0.02


def test_the_gap_to_the_implicit_method_is_of_second_order():
    gaps = []
    for dt in (2.0, 1.0):
        problem, state = scene("spin", dt)
        state, steps = state.double(), round(8 / dt)
        (found,) = RungeKutta(problem, 0.1).frames_at(state, [steps])
        gaps.append((found - problem.solve(state, steps)[:, -1])[:, 0].norm())
    assert 3.5 < gaps[0] / gaps[1] < 4.5


def test_the_cavity_agrees_with_the_implicit_method():
    problem = Cavity(grid=24, viscosity=3e-3, spin_up=0.5)
    states = problem.sample(2)
    truth = problem.solve(states, 300, 150)
    coarse, fine = (
        gap(problem.solve(states, 300, 150, m), truth) for m in ("explicit", "explicit-fine")
    )
    assert coarse < 5e-3
    assert fine < coarse / 8


@pytest.mark.parametrize("name", ["sharp, open, two bodies", "sway", "3D, open"])
def test_gradients_in_the_inflow_and_the_state_match_finite_differences(name):
    problem, state = scene(name, dt=2.0)
    state = state.double()
    bump = torch.zeros_like(state)
    bump[:, 0, 22:26, 8:11] = 0.1 * geometry.masks(state, problem.dims).free[0, 22:26, 8:11]

    def objective(x):
        start = problem.sped_up(state, 1 + (0 if "sway" in name else x[0])) + x[1] * bump
        frames = problem.solve(start, 3, method="explicit")
        return problem.forces(frames)[0, -1].sum() + frames[0, -1, 0, 8:].square().mean()

    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(objective(x), x)
    with torch.no_grad():
        steps = 1e-6 * torch.eye(2, dtype=torch.float64)
        expected = torch.stack([(objective(h) - objective(-h)) / 2e-6 for h in steps])
    assert expected[1].abs() > 1e-4
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


def test_the_cavitys_gradient_matches_finite_differences():
    problem = Cavity(grid=8, viscosity=0.02, spin_up=0.1)
    state = problem.sample(1).double().requires_grad_()

    def last(x):
        return problem.solve(nk.stencils.zero_walls(x), 100, 100, "explicit")[:, -1]

    assert torch.autograd.gradcheck(last, state)


def test_sparse_frames_keep_every_steps_force():
    problem, state = scene("spin", dt=2.0)
    method = problem.methods()["explicit"]
    frames = problem.solve(state, 60, method="explicit")
    last, forces = gauged(method, state, 60, 30)
    assert gap(last, frames[:, -1]) < 1e-3
    assert gap(torch.tensor(forces[10:]), problem.forces(frames)[0, 10:]) < 0.01


def test_a_scene_can_change_during_a_run():
    problem, state = scene("spin", dt=2.0)
    other = problem.start(blobs(PLANE, (25, 16), (34, 4)), 0.3)
    simulation = nstagger.Simulation(problem.methods()["explicit"], state, 20, 10)
    next(simulation), next(simulation)
    with pytest.warns(UserWarning, match="joins a wall"):
        simulation.change(other[:, 2:])
    last = next(simulation)
    assert torch.equal(last[:, 2:], other[:, 2:])
    assert problem.losses(torch.stack([last, last], 1))[0, 0, 1] < 1e-10


def test_solids_that_it_cannot_take_are_refused():
    problem, state = scene("spin", dt=2.0)
    blowing, blocked = state.clone(), state.clone()
    blowing[0, 3, 16, 14] += 0.1
    blocked[0, 2, 30:32] = geometry.WALL
    for states, cause in ((blowing, "rigidly"), (blocked, "no path")):
        with pytest.raises(ValueError, match=cause):
            problem.solve(states, 1, method="explicit")


def test_a_given_length_sets_the_reynolds_number_and_the_coefficients():
    problem, figures = Channel(PLANE, dt=2.0), []
    for options in ({"reynolds": 70}, {"reynolds": 140, "length": 14}):
        state = problem.start(DISC, **options)
        simulation = nstagger.Simulation(problem.methods()["explicit"], state, 10, 10)
        list(simulation)
        figures.append(simulation.readings()["forces"])
    by_height, by_length = figures
    assert (by_height["length"], by_length["length"], by_length["height"]) == (7, 14, 7)
    assert by_length["reynolds"] == pytest.approx(140)
    assert by_length["drag"] == pytest.approx(by_height["drag"] / 2)


def test_a_wake_that_has_yet_to_shed_is_reported():
    problem, notes = Channel((150, 60), dt=8.0, **OPEN), []
    for centre in (29.5, 33):
        state = problem.start(blobs(problem.grid, (40, centre), radius=6), reynolds=200)
        simulation = nstagger.Simulation(problem.methods()["explicit"], state, 280, 280)
        list(simulation)
        notes.append("still growing" in str(simulation.readings()))
    assert notes == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cells", "surface", "error"),
    [
        ("Schaefer and Turek, 2D-1", 20, "sharp", 0.03),
        ("Breuer, Re 40", 20, "sharp", 0.03),
        ("Breuer, Re 100", 20, "sharp", 0.03),
        ("Schaefer and Turek, 3D-1Z", 10, "soft", 0.05),
    ],
)
def test_published_flows(name, cells, surface, error):
    flows = runpy.run_path(str(ROOT / "bench/published_flows.py"))
    found = flows["CASES"][name][1](cells, surface)
    assert found == pytest.approx(flows["PUBLISHED"][name], rel=error)


def test_a_case_in_metres_meets_schaefer_and_tureks_drag():
    case = ChannelCase((1.0, 0.41), cell=0.005, speed=0.3, viscosity=1e-3, density=2.0)
    run = case.run(case.start(lambda x, y: np.hypot(x - 0.2, y - 0.2) - 0.05), duration=6.0)
    assert run.times[-1] == pytest.approx(6.0, abs=0.05)
    assert run.forces[-1, 0] / (0.2**2 * 0.1) == pytest.approx(5.5795, rel=0.02)
    (x, y), speed = case.coordinates("speed"), case.fields(run.state)["speed"][0]
    assert speed[abs(x).argmin(), abs(y - 0.205).argmin()] == pytest.approx(0.3, rel=0.01)
    with pytest.raises(ValueError, match="signed distance"):
        case.start(lambda x, y: x < y)


CASE = ChannelCase(np.array([1.0, 0.41]), cell=0.02, speed=0.3, viscosity=1e-3)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: CASE.start(lambda x, y: np.where(x > 0.5, np.nan, x)), r"NaN at \(0.52, "),
        (lambda: CASE.start(lambda x, y: np.hypot(x - 200, y - 200) - 50), "units of size"),
        (lambda: CASE.coordinates("presure"), "pressure"),
        (lambda: ChannelCase((1.0, 0.41), 0.1, 0.3, 1e-3), "a cell of 0.1 gives the grid 19x8"),
    ],
)
def test_a_case_names_its_mistakes(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()


def test_a_case_warns_of_a_body_that_its_grid_joins_to_a_wall():
    state = CASE.start(lambda x, y: np.hypot(x - 0.3, y - 0.13) - 0.1)
    with pytest.warns(UserWarning, match="joins a wall"):
        CASE.run(state, 0.1)


@pytest.mark.filterwarnings("ignore:a solid that joins a wall")
@pytest.mark.parametrize("surface", ["soft", "sharp"])
def test_a_wall_in_mid_stream_adds_nothing_to_the_force(surface):
    problem = Channel(PLANE, dt=0.5, viscosity=0.3, surface=surface)
    state = problem.start(DISC | blobs(PLANE, (32, 16)), 0.3)
    state[0, 2, 25:].clamp_(max=geometry.WALL)
    found, truth = (gauged(x, state, 12, 12)[1] for x in (RungeKutta(problem, 0.1), problem))
    assert found[4:, 0].mean() == pytest.approx(truth[4:, 0].mean(), rel=0.02)


def test_a_blocked_duct_is_refused():
    problem, state = scene("3D, open", dt=2.0)
    state[0, 4, 25:27] = geometry.WALL
    with pytest.raises(ValueError, match="no path"):
        problem.solve(state, 1, method="explicit")


@pytest.mark.parametrize("name", ["sway", "3D, sway"])
def test_autocast_changes_nothing(name):
    problem, state = scene(name, dt=4.0)
    with torch.autocast("cpu"):
        found = problem.solve(state, 3, method="explicit")
    assert torch.equal(found, problem.solve(state, 3, method="explicit"))


@pytest.mark.parametrize(
    ("problem", "steps"), [(Channel(PLANE, scenes=("box",)), 150), (Cavity(spin_up=0), 1000)]
)
def test_a_batch_on_threads_equals_its_states_alone(problem, steps):
    states, before = problem.sample(3), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        together = problem.solve(states, steps, steps, "explicit")
        alone = [problem.solve(state, steps, steps, "explicit") for state in states.split(1)]
    finally:
        torch.set_num_threads(before)
    assert torch.equal(together, torch.cat(alone))
