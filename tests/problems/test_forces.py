"""Forces on bodies, and the channel's ends that published flows need."""

import math
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nstagger.nn import StaggerFNO
from nstagger.problems import Channel
from nstagger.problems.channel import forces, geometry, obstacles, shapes, wakes

from ..helpers import ROOT

TUNNEL = Channel((60, 30), viscosity=0.4, inlet="parabolic", outlet="open")
SHARP = replace(TUNNEL, surface="sharp")


def ball(problem, centre, radius=4):
    offsets = np.indices(problem.grid) - np.reshape(centre, (-1, *[1] * problem.dims))
    return (offsets**2).sum(0) <= radius**2


def momentum_balance(problem, frames, box):
    """The force on what the box holds: what flows in through its sides, less what it gains."""
    velocity, pressure = problem.velocity(frames), frames[1, problem.flow_channels - 1]
    middle, found = velocity.mean(0), []
    for c, u in enumerate(middle):
        force = -problem.density / problem.dt * velocity.diff(dim=0)[0, c][box].sum()
        for axis, carrier in enumerate(middle):
            # Through the lower side, along this axis, of the cell around each face.
            flux = problem.density * (u + u.roll(1, axis)) * (carrier + carrier.roll(1, c)) / 4
            flux = flux - problem.viscosity * (u - u.roll(1, axis))
            flux = flux + pressure.roll(1, c) * (axis == c)
            force = force + (flux - flux.roll(-1, axis))[box].sum()
        found.append(force)
    return torch.stack(found)


@pytest.mark.parametrize(
    ("problem", "centre", "spin"),
    [
        (TUNNEL, (22, 13), 0.03),
        (SHARP, (22, 13), 0.03),
        (Channel((40, 22, 22), viscosity=0.4), (18, 10, 11), 0.0),
    ],
    ids=["2D", "sharp", "3D"],
)
def test_the_force_balances_the_momentum_of_a_box_around_the_body(problem, centre, spin):
    state = problem.start(ball(problem, centre, 3), 0.3, spin=spin).double()
    frames = problem.solve(state, 4)[:, -2:]
    found = problem.forces(frames)
    box = tuple(slice(c - 6, c + 7) for c in centre)
    expected = momentum_balance(problem, frames[0], box)
    assert found.shape == (1, 1, problem.dims)
    assert found[0, 0, 0] > 0
    assert (found[0, 0] - expected).norm() < 0.02 * expected.norm()


def test_forces_are_differentiable_and_leave_walls_out():
    frames = TUNNEL.solve(TUNNEL.start("block", 0.3).double(), 1)

    def faster(factor):
        return TUNNEL.forces(TUNNEL.sped_up(frames, factor))

    assert torch.autograd.gradcheck(faster, torch.ones((), dtype=torch.float64, requires_grad=True))
    pipe = Channel((60, 30))
    assert not pipe.forces(pipe.solve(pipe.start("pipe"), 1)).any()


@pytest.mark.parametrize("grid", [(60, 30), (40, 22, 20)], ids=["2D", "3D"])
def test_the_inlet_is_a_parabola_and_the_outlet_keeps_its_flux(grid):
    problem = replace(TUNNEL, grid=grid)
    frames = problem.solve(problem.start("box", 0.3), 5)
    assert problem.losses(frames).max() < 1e-6
    problem.check_states(frames[0])
    u = problem.velocity(frames)[0, -1, 0][:, *[slice(1, -2)] * (len(grid) - 1)]
    across = u[2].reshape(grid[1] - 3, -1).amax(1)
    across = across[across > 1e-4]
    assert 0 < across[0] < 0.08
    across = across[1:-1]  # in 2D the outermost faces end on a wall's point, which stands still
    y = torch.linspace(-1, 1, len(across))
    parabola = np.polyfit(y, across, 2)
    assert parabola[1:] == pytest.approx([0, 0.3], abs=3e-3)
    assert np.polyval(parabola, y) == pytest.approx(across.numpy(), abs=1e-5)
    assert u[-3].sum().item() == pytest.approx(u[2].sum().item(), rel=1e-3)


def test_a_wake_leaves_an_open_outlet_as_if_the_channel_went_on():
    def wake(length, outlet):
        problem = Channel((length, 30), viscosity=0.1, inlet="parabolic", outlet=outlet)
        last = problem.solve(problem.start(ball(problem, (16, 13)), 0.4), 70, 70)[0, -1]
        return problem.velocity(last)[:, 30:50, 2:-2]

    endless = wake(110, "open")
    errors = {
        end: (wake(60, end) - endless).norm() / endless.norm() for end in ("open", "prescribed")
    }
    # Converged in float64, they are 0.020 and 0.075.
    assert errors["open"] < min(0.025, errors["prescribed"] / 3)


def test_a_steady_wake_has_a_steady_force():
    problem = replace(TUNNEL, grid=(300, 100), viscosity=0.1)
    x, y = np.indices(problem.grid) - np.reshape((80, 50), (2, 1, 1))
    wing = np.hypot((x + 0.2 * y) / 25, (y - 0.2 * x) / 5) < 1
    frames = problem.solve(problem.start(wing, 0.3), 120)[:, -30:]
    lift = problem.forces(frames)[0, :, 1]
    assert lift.diff(n=2).abs().max() < 0.02 * lift.mean().abs()


@pytest.mark.parametrize(("surface", "wider"), [("sharp", 0), ("soft", 1)])
@pytest.mark.parametrize("gap", [8, 13])
def test_the_pressure_along_a_slot_falls_as_poiseuilles(surface, wider, gap):
    problem = replace(TUNNEL, grid=(80, 30), viscosity=4.0, surface=surface)
    mask = np.zeros(problem.grid, dtype=bool)
    mask[15:65, :9] = mask[15:65, 8 + gap :] = True
    potential, pressure = problem.solve(problem.start(mask, 0.02).double(), 60, 60)[0, -1, :2]
    flux = (potential[40, 8 + gap] - potential[40, 8]).item()
    slope = (pressure[37, 12] - pressure[43, 12]).item() / 6
    assert slope == pytest.approx(12 * 4.0 * flux / (gap + wider) ** 3, rel=2.2 / gap**2)


def test_a_sharp_surface_has_one_residual_in_the_solver_and_the_losses():
    frames = SHARP.solve(SHARP.start("cylinder", 0.3, seed=1).double(), 2)
    assert SHARP.losses(frames).max() < 1e-14
    assert SHARP.residual(frames).abs().max() < 1e-7
    assert TUNNEL.losses(frames)[..., 0].min() > 1e-6
    # With nothing inside the frame the two surfaces agree, on any frames.
    frames[:, :, 2:, 5:-5, 3:-3] = 0
    torch.testing.assert_close(SHARP.losses(frames), TUNNEL.losses(frames))


@pytest.mark.parametrize("factors", [(3, 1), (2, 2)])
def test_a_sharp_surfaces_loss_is_the_same_on_lanes(factors):
    frames = TUNNEL.solve(TUNNEL.start("cylinder", 0.3, seed=1).double(), 2)
    layout = StaggerFNO((2, 2), 1, 1, 4, spatial_factors=factors)
    expected = SHARP.losses(frames) @ frames.new_tensor([1, 20])
    torch.testing.assert_close(SHARP.lane_loss(layout.split(frames[0])[None], layout), expected)


@pytest.mark.parametrize(("surface", "error"), [("soft", 0.06), ("sharp", 0.04)])
def test_a_coarse_grid_is_near_schaefer_and_turek(surface, error):
    flows = runpy.run_path(str(ROOT / "bench/published_flows.py"))
    published = flows["PUBLISHED"]["Schaefer and Turek, 2D-1"]
    assert flows["schaefer_turek"](10, surface, length=8) == pytest.approx(published, rel=error)


@given(st.floats(0.01, 0.1), st.floats(0, 7), st.floats(-2, 2))
def test_the_frequency_of_a_rippled_lift(frequency, phase, mean):
    time = np.arange(500)
    lift = mean + np.sin(2 * math.pi * frequency * time + phase) + 0.05 * (-1) ** time
    assert forces.lift_frequency(lift) == pytest.approx(frequency, rel=0.01)
    assert forces.lift_frequency(mean + 1e-3 * np.sin(time)) is None


def test_the_jumps_of_a_swaying_bodys_lift_are_not_counted_as_cycles():
    time = np.arange(500)
    assert forces.lift_frequency(np.sin(0.1 * time) + 4 * (time % 7 == 0)) is None


@given(st.sampled_from(sorted(shapes.FAMILIES)), st.integers(0, 999))
@pytest.mark.filterwarnings("ignore")
def test_every_family_of_shapes_gives_a_scene(name, seed):
    scene = obstacles.drawn(name, (150, 50), 0.4, np.random.default_rng(seed))
    assert (scene.kinds[5:-5, 3:-3] != geometry.FLUID).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Channel(outlet="opne"), "did you mean 'open'"),
        (lambda: Channel(surface="shrap"), "did you mean 'sharp'"),
        (lambda: Channel((40, 20, 20), surface="sharp"), "for 2D grids"),
        (lambda: TUNNEL.start("box", -0.3), "cannot be -0.3"),
        (lambda: TUNNEL.start("pipe", reynolds=100), "free-standing"),
        (lambda: TUNNEL.start("box", reynolds=-1), "reynolds"),
        (lambda: TUNNEL.initial_states(1, inflow=0.3, reynolds=9), "leave one of the two out"),
        (lambda: TUNNEL.forces(TUNNEL.start("box")[:, None]), "2 frames"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_rod_has_one_height_and_blockage_whichever_way_it_lies():
    problem = Channel((40, 20, 20))
    along_z = np.zeros(problem.grid, dtype=bool)
    along_z[14:18, 8:12, 3:17] = True
    for mask in (along_z, along_z.transpose(0, 2, 1)):
        state = problem.start(mask, reynolds=48)
        assert wakes.inflow_of(problem, state[0]) == pytest.approx(48 / (40 * 4))
        assert not problem.unfamiliar(state)
