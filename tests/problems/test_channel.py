import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from nstagger.classical.iteration import anderson, restarted_anderson, settle
from nstagger.problems import Channel
from nstagger.problems.channel import geometry, scenes

FLAT, SOLID = Channel((60, 30), inflow=(0.2, 0.4)), Channel((40, 22, 20), inflow=(0.2, 0.4))
SCENES = [(problem, name) for problem in (FLAT, SOLID) for name in scenes.names(problem.dims)]


def shelf(grid):
    """A bump on the lower wall near the outlet."""
    mask = np.zeros(grid, dtype=bool)
    mask[-12:-10, :4] = True
    return mask


@pytest.mark.parametrize(("problem", "name"), SCENES, ids=lambda x: getattr(x, "dims", x))
def test_the_classical_solver_zeroes_both_losses(problem, name):
    frames = problem.solve(problem.start(name, 0.4), 4)
    losses, frozen = problem.losses(frames), problem.losses(frames[:, [1, 1]])
    assert losses[..., 0].max() < 1e-8 < 1e-6 < frozen[0, 0, 0]
    assert losses[..., 1].max() < 1e-8 * (1 if problem.dims == 2 else 21**2)
    momentum = problem.residual(frames)[(..., *[slice(1, -1)] * problem.dims)]
    torch.testing.assert_close(
        momentum.square().flatten(3).mean(3).sum(2), losses[..., 0], rtol=1e-4, atol=0
    )
    problem.check_states(frames[0])


def test_float64_converges_further():
    rounded = FLAT.start("block", 0.3).double()  # 0.3 is inexact, so the frame slips a little
    assert FLAT.losses(FLAT.solve(rounded, 2))[..., 0].max() < 1e-17
    assert FLAT.losses(FLAT.solve(FLAT.start("pipe").double(), 2)).max() < 1e-17


def test_poiseuille_flow_and_its_pressure_drop():
    problem = Channel((80, 26), dt=2.0, viscosity=2.0)
    last = problem.solve(problem.start(shelf(problem.grid), 0.05), 60, 60)[0, -1]
    # The faces at y = 1.5 and 23.5, in units of nodes, are the last that stand still.
    y, gap = torch.arange(2, 23) + 0.5, 22
    flux = 0.05 * 14
    parabola = 6 * flux * (y - 1.5) * (23.5 - y) / gap**3
    torch.testing.assert_close(problem.velocity(last)[0, 40, 2:23], parabola, rtol=0.01, atol=0)
    drop = (last[1, 35, 12] - last[1, 45, 12]) / 10
    assert drop.item() == pytest.approx(12 * problem.viscosity * flux / gap**3, rel=0.01)


def test_the_start_is_the_potential_flow_past_a_cylinder():
    problem, radius = Channel((240, 200)), 10
    x, y = np.indices(problem.grid) - np.array([120, 100])[:, None, None]
    # The surface runs through the outermost solid nodes, on average 0.4 cells inside the mask.
    u = problem.velocity(problem.start(x**2 + y**2 < (radius + 0.4) ** 2, 0.5))[0, 0, 120]
    height = torch.arange(115, 160) + 0.5 - 100
    expected = 1 + (radius / height) ** 2
    torch.testing.assert_close(u[115:160] / u[159], expected / expected[-1], rtol=0.03, atol=0)


def test_a_spinning_cylinder_is_lifted_towards_its_faster_side():
    x, y = np.indices(FLAT.grid) - np.array([25, 14.5])[:, None, None]
    for spin in (0.06, -0.06):
        state = FLAT.solve(FLAT.start(x**2 + y**2 < 25, 0.2, spin=spin), 20, 20)[0, -1]
        above, below = state[1, 20:30, 20].mean(), state[1, 20:30, 8].mean()
        assert math.copysign(1, spin) * (above - below) > 0.05


def test_a_swaying_body_follows_its_sine_and_returns():
    state = FLAT.start("block", sway=(0, 4), period=160)
    path = [state[:, 2:]]
    for _ in range(40):
        path.append(FLAT.next_scene(path[-1]))
    bodies = [scene[0, 0] == geometry.BODY for scene in path]
    heights = torch.tensor([body.nonzero()[:, 1].float().mean() for body in bodies])
    speeds = torch.stack(
        [scene[0, 2][body].mean() for scene, body in zip(path, bodies, strict=True)]
    )
    angle = torch.arange(41) * 2 * math.pi / 40
    assert torch.equal(heights - heights[0], (4 * angle.sin()).round())
    torch.testing.assert_close(speeds, 4 * 2 * math.pi / 160 * angle.cos())
    torch.testing.assert_close(path[-1][:, :-1], path[0][:, :-1])


def test_an_iteration_that_stalls_is_started_again():
    def residual(x):
        return torch.atan(5 * (x - torch.arange(3.0)))

    iterates = restarted_anderson(residual, lambda r: 10 * r, torch.full((1, 3), 9.0))
    root, converged = settle(iterates, 500, 1e-6)
    assert converged
    torch.testing.assert_close(root[0], torch.arange(3.0))


def test_conservative_advection_stays_calm_beside_a_spinning_ball():
    problem = Channel((48, 28, 28), advection="conservative")
    scene = scenes.empty(problem.grid, 0.45)
    ball = np.square(np.indices(problem.grid).T - (18, 14, 14)).T.sum(0) < 36
    scenes.add_body(scene, ball, [0.055] * 3)
    state = problem._switched_on(scene)

    def fastest(problem):
        frames = itertools.islice(problem.march(state, 30), 12)
        return max(geometry.fastest(frame, 3).item() for frame in frames)

    assert fastest(problem) < 0.7
    assert fastest(dataclasses.replace(problem, advection="advective")) > 1.0


@pytest.mark.parametrize("inflow", [0.4, -0.4])
def test_no_body_touches_the_inlet_of_the_shortest_channel(inflow):
    for seed in range(30):
        scene = scenes.draw("box", (40, 20, 20), inflow, np.random.default_rng(seed))
        assert not (scene.kinds[[5, -6]] == geometry.BODY).any()


@settings(max_examples=40)
@given(st.data())
def test_every_scene_fits_any_grid_and_keeps_off_the_walls(data):
    dims = data.draw(st.integers(2, 3))
    grid = data.draw(st.tuples(st.integers(40, 70), *[st.integers(20, 90 // dims)] * (dims - 1)))
    name, inflow = data.draw(st.sampled_from(scenes.names(dims))), data.draw(st.floats(-1, 1))
    scene = scenes.draw(name, grid, inflow, np.random.default_rng(data.draw(st.integers(0, 99))))
    assert scene.velocity[0, 0].sum() == pytest.approx(scene.velocity[0, -1].sum())
    assert not scene.velocity[:, scene.kinds == geometry.FLUID].any()
    assert (scene.kinds == geometry.BODY).any() == (name != "pipe")
    for axis, reach in enumerate(np.abs(scene.sway or [0]).round()):
        if name != "pipe":
            at = np.nonzero(scene.kinds == geometry.BODY)[axis]
            assert min(at.min(), grid[axis] - 1 - at.max()) - reach > geometry.FRAME[axis]


def test_the_papers_fixed_scenes():
    def extent(grid, name):
        body = np.argwhere(scenes.draw(name, grid, 1, np.random.default_rng()).kinds == 2)
        return body.min(0).tolist(), body.max(0).tolist()

    assert extent((300, 100), "block") == ([45, 40], [54, 59])
    assert extent((128, 64, 64), "cube") == ([59, 27, 27], [68, 36, 36])


def test_samples_depend_on_the_seed_alone():
    assert torch.equal(FLAT.sample(3, 4)[:2], FLAT.sample(2, 4))
    assert not torch.equal(FLAT.sample(1, 4), FLAT.sample(1, 5))


def test_speeding_a_state_up_equals_starting_it_faster():
    slow, fast = (FLAT.start("cylinder", speed) for speed in (0.2, 0.4))
    torch.testing.assert_close(FLAT.sped_up(slow, 2), fast, atol=1e-4, rtol=0)


def test_a_start_far_faster_than_the_usual_inflows_is_a_valid_state():
    FLAT.check_states(FLAT.start("box", reynolds=1e7))


def test_the_3d_boundary_loss_weighs_the_surface():
    faces = torch.zeros(1, 3, 11, 11, 11)
    faces[..., 2:9, 2:9, 2:9] = 1
    assert geometry.loss_weights(faces)[0, 0, :, 5, 5].tolist() == [
        0,
        0,
        21,
        21,
        1,
        1,
        1,
        21,
        21,
        0,
        0,
    ]


def with_channel(channel, value):
    state = FLAT.start("box")
    state[:, channel] = value
    return state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Channel(64), "2 or 3 sizes"),
        (lambda: Channel((300, 10)), "at least 20"),
        (lambda: Channel(inflow=0.5), "range of speeds"),
        (lambda: Channel(inflow=(0, 0)), "fastest inflow"),
        (lambda: Channel(scenes=("cilinder",)), "did you mean 'cylinder'"),
        (lambda: Channel(advection="conserving"), "did you mean 'conservative'"),
        (lambda: FLAT.start("box", math.nan), "finite"),
        (lambda: FLAT.start("pipe", spin=0.1), "free-standing"),
        (lambda: FLAT.start("block", sway=(0, 12)), "to a wall"),
        (lambda: FLAT.start("block", sway=(1,)), "each of 2 axes"),
        (lambda: FLAT.solve(with_channel(0, 0), 1), "off the prescribed velocity"),
        (lambda: FLAT.solve(with_channel(2, 0.5), 1), "0 .fluid., 1 .wall."),
        (lambda: FLAT.solve(FLAT.start("box", 30), 3), "does not converge.*passage$"),
        (lambda: SOLID.solve(SOLID.start("box", 30), 3), 'advection = "conservative"'),
    ],
)
def test_bad_input(call, message, monkeypatch):
    monkeypatch.setattr("nstagger.problems.channel.implicit._MOST_ITERATIONS", 200)
    with pytest.raises(ValueError, match=message):
        call()


def test_a_grid_too_large_is_refused():
    with pytest.raises(MemoryError, match="GB"):
        Channel((4000, 4000, 4000))


def test_the_states_of_a_batch_iterate_as_each_does_alone():
    matrices = torch.eye(12) + 0.2 * torch.randn(3, 12, 12)

    def tenth(chosen):
        def residual(x):
            return (matrices[chosen] @ x[..., None])[..., 0] + 0.1 * x.sin() - 1

        guess = torch.zeros(len(chosen), 12)
        return settle(anderson(residual, lambda r: r, guess), 10)[0]

    alone = torch.cat([tenth([index]) for index in range(3)])
    torch.testing.assert_close(tenth([0, 1, 2]), alone, atol=1e-3, rtol=0)


def test_the_classical_solver_ignores_autocast():
    problem = Channel((48, 24))
    expected = problem.solve(problem.sample(1, 5), 1)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(problem.solve(problem.sample(1, 5), 1), expected)
