"""Given channels, time, walls and fixed points in a user's problem, and choosing its method."""

import math
from dataclasses import dataclass

import pytest
import torch

import nstagger
from nstagger.classical.method import all_rivals, method_of
from nstagger.problems import Axis, Cavity, Grid, Periodic, Problem, Wall

pytestmark = pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
SMALL = {"n_modes": [4], "hidden_channels": 8, "n_layers": 1, "spatial_factors": [2]}


def config_of(problem, model=(), data=(), steps=2, **training):
    return {
        "problem": problem,
        "model": SMALL | {"temporal_factor": 2} | dict(model),
        "data": {"trajectories": 8, "horizon": 8} | dict(data),
        "training": {"steps": steps, **training},
    }


@dataclass(frozen=True)
class Driven(Problem):
    """``u_t = -rate * u + cos(t)``, with a rate for each sample."""

    grid: tuple[int, ...] = (8,)
    dt: float = 0.05
    channels, given_channels, keeps_time = 3, 2, True

    def sample(self, count, seed=0):
        u, rate = torch.rand(2, count, 1, generator=torch.Generator().manual_seed(seed))
        return torch.stack([u, 0.5 + 2 * rate, 0 * u], 1).expand(-1, -1, 8).contiguous()

    def residual(self, frames):
        u, rate, t = ((frames[:, 1:] + frames[:, :-1]) / 2).split(1, 2)
        return frames[:, :, :1].diff(dim=1) / self.dt + rate * u - t.cos()


def test_the_classical_solver_knows_the_given_channels_and_the_time():
    start = Driven().sample(3).double()
    (u, rate, _), last = start.unbind(1), Driven().solve(start, 40, 40)[:, 1]
    forced = (rate * math.cos(2) + math.sin(2) - rate * (-2 * rate).exp()) / (rate**2 + 1)
    exact = torch.stack([u * (-2 * rate).exp() + forced, rate, 0 * u + 2], 1)
    torch.testing.assert_close(last, exact, atol=5e-4, rtol=0)


def test_a_network_learns_from_given_channels_and_never_predicts_them(tmp_path):
    data = {"trajectories": 64, "horizon": 20, "windows": 8}
    settings = config_of(Driven(), {"joint_frames": True}, data, 200, batch=8, log_loss=False)
    nstagger.train(settings, tmp_path)
    solver, start = nstagger.load(tmp_path), Driven().sample(8)
    assert solver.model.architecture.out_channels == 2  # one for each frame
    found, truth = solver.rollout(start, 20), Driven().solve(start, 20)
    torch.testing.assert_close(found[:, :, 1:], truth[:, :, 1:])
    ignorant = Driven().solve(torch.cat([start[:, :1], start[:, 1:].flip(0)], 1), 20)
    assert (found - truth)[:, :, 0].norm() < 0.2 * (ignorant - truth)[:, :, 0].norm()
    assert solver.audit(start, 20).sum() >= 7
    start[:, 2] = 1e3
    assert solver.stepper.size(start).max() < 2  # a late frame does not count as diverged


def test_a_residual_may_have_entries_for_the_given_channels():
    class Padded(Driven):
        def residual(self, frames):
            return torch.cat([super().residual(frames), 0 * frames[:, 1:, 1:]], 2)

    start = Driven().sample(2)
    assert torch.equal(Padded().solve(start, 3), Driven().solve(start, 3))


@pytest.mark.filterwarnings("error:dt=")
def test_a_residual_alone_has_its_step_checked_but_not_in_the_race():
    Driven().solve(start := Driven().sample(2), 80)
    Drifting(dt=0.5).solve(Drifting().sample(2), 2)  # half steps would move its givens twice
    with pytest.warns(UserWarning, match="dt=0.5 is too long"):
        Driven(dt=0.5).solve(start, 2)
    assert next(all_rivals(Driven(), 20))[0].run(start).isfinite().all()


def test_a_residual_alone_gives_the_race_explicit_rivals():
    start = Driven().sample(2)
    rivals = {rival.label: rival for family in all_rivals(Driven(), 20) for rival in family}
    found = rivals["Runge-Kutta 4, 5 step(s), 8 points"].run(start)
    torch.testing.assert_close(found, Driven().solve(start, 20, 20)[:, 1], atol=1e-3, rtol=0)


class Drifting(Driven):
    keeps_time = False

    def sample(self, count, seed=0):
        return torch.rand(count, 3, 8, generator=torch.Generator().manual_seed(seed))

    def given_after(self, given, steps):
        return given.roll(steps, -1)


@pytest.mark.parametrize("problem", [Driven(), Drifting()], ids=["clock", "drifting"])
@pytest.mark.parametrize("source", ["windows", "pool"])
def test_given_channels_move_on_every_time_offset_and_sub_grid(tmp_path, problem, source):
    data = {"source": source, "noise": 0.01} | ({"denoise": True} if source == "pool" else {})
    solver = nstagger.train(config_of(problem, data=data), tmp_path)
    start = problem.sample(2)
    found = solver.rollout(start, 5)
    torch.testing.assert_close(found[:, 5, 1:], problem.given_after(start[:, 1:], 5))
    torch.testing.assert_close(solver.rollout(start, 5, subgrid=(1,)), found[..., 1::2])


@dataclass(frozen=True)
class Slab(Problem):
    """Two temperatures between walls at x = 1 and 3."""

    grid: tuple[int, ...] = (8,)
    dt: float = 0.5
    channels = 2

    @property
    def space(self):
        walls = [(Wall("value", 300), Wall("flux", 2)), (Wall("flux", 1), Wall("value"))]
        return Grid(Axis(8, 2.0, walls, start=1.0))

    def residual(self, frames):
        bends = self.space.padded(frames[:, 1:]).diff(2) / self.space.axes[0].spacing ** 2
        return frames.diff(dim=1) / self.dt - bends


def test_each_field_meets_its_own_walls():
    (x,) = Slab().space.coordinates()
    assert (x[0], x[-1]) == (1.125, 2.875)
    steady = Slab().solve(torch.ones(1, 2, 8).double(), 70, 70)[0, 1]
    torch.testing.assert_close(steady, torch.stack([300 + 2 * (x - 1), 3 - x]), atol=1e-4, rtol=0)


def test_each_axis_has_its_own_boundary():
    grid = Grid(Axis(3), Axis(2, boundary=(Wall("flux"), Wall("value"))))
    padded = grid.padded(torch.arange(6.0).view(1, 3, 2))[0]
    assert padded[:, 1].tolist() == [4, 0, 2, 4, 0]
    assert padded[2].tolist() == [2, 2, 3, -3]
    assert len(grid.waves()) == 3
    for boundary in ("wall", (), (Wall("flux"),), (Wall("neumann"), Wall("flux")), ("a", "b")):
        with pytest.raises(ValueError, match="a boundary is"):
            Grid(Axis(4, boundary=boundary))


@dataclass(frozen=True)
class Held(Problem):
    """Its residual wraps around, and knows nothing of the ends that are held."""

    grid: tuple[int, ...] = (8,)
    dt: float = 0.1
    diffusivity: float = 1.0

    @property
    def space(self):
        return Grid(Axis(8, boundary="nodes"), free=torch.tensor([0.0, 1, 1, 1, 1, 1, 1, 0]))

    def sample(self, count, seed=0):
        values = torch.rand(count, 1, 8, generator=torch.Generator().manual_seed(seed))
        return self.space.on_free_points(values)

    def residual(self, frames):
        u = frames[:, 1:]
        bends = u.roll(1, -1) + u.roll(-1, -1) - 2 * u
        return frames.diff(dim=1) / self.dt - self.diffusivity * bends


@pytest.mark.parametrize("problem", [Held(), Held(diffusivity=100.0)], ids=["mild", "stiff"])
def test_fixed_points_bind_the_classical_solver_and_the_loss(problem):
    frames = problem.solve(problem.sample(2), 3)
    assert not frames[..., [0, -1]].any()
    assert problem.residual(frames)[..., 0].abs().min() > 1e-3
    whole = nstagger.Stagger(torch.nn.Identity(), (1,))
    assert problem.adapter.loss(frames[:, :, None], whole).max() < 1e-9


@pytest.mark.parametrize("iterations", [1, 2, 10])
def test_a_correction_is_never_worse_than_its_guess(iterations):
    for problem, gain in ((Held(diffusivity=100.0), 1), (Held(), 0.5)):
        start = problem.sample(2)
        corrected = method_of(problem).correct(start, start, iterations)
        before, after = (
            problem.residual(torch.stack([start, x], 1))[..., 1:-1].flatten(1).norm(dim=1)
            for x in (start, corrected)
        )
        assert (after <= gain * before).all()


@pytest.mark.parametrize(
    ("problem", "name"),
    [(Periodic(16), "explicit"), (Cavity(12, 1e-2, spin_up=0.2), "explicit-fine")],
    ids=["periodic", "cavity"],
)
def test_a_method_is_chosen_by_name(problem, name):
    start = problem.sample(2)
    usual, explicit = problem.solve(start, 20, 10), problem.solve(start, 20, 10, name)
    assert torch.equal(usual, problem.solve(start, 20, 10, method="implicit"))
    assert 0 < (explicit - usual).norm() < 2e-3 * usual.norm()
    with pytest.raises(ValueError, match="did you mean 'explicit'"):
        problem.solve(start, 1, method="explict")


def test_a_subclass_with_another_residual_is_no_benchmark_and_has_no_method_of_ours():
    class Damped(Periodic):
        def residual(self, frames):
            return super().residual(frames) + frames[:, 1:]

    torus = nstagger.load("torus-1e-3").problem
    assert torus.judge.is_benchmark
    assert not Damped(**vars(torus)).judge.is_benchmark
    assert list(Damped(**vars(torus)).methods()) == ["implicit"]


@dataclass(frozen=True)
class Loose(Held):
    grid: int = (8,)
    source: tuple[str, float] = ("sine", 2.0)


class NoDataclass(Problem):
    grid, dt = (8,), 0.1
    sample, residual, space = Held.sample, Held.residual, Held.space

    def __init__(self, diffusivity=0.1):
        self.diffusivity = diffusivity


def test_a_run_opens_as_the_problem_that_it_trained_on_or_does_not_begin(tmp_path):
    for name, problem in (("loose", Loose(source=("step", 1.0))), ("plain", NoDataclass())):
        nstagger.train(config_of(problem), tmp_path / name)
        assert vars(nstagger.load(tmp_path / name).problem) == vars(problem)
    for problem, message in (
        (NoDataclass(0.5), r"diffusivity = 0\.1, and not 0\.5"),
        (Loose(source=torch.ones(2)), "could not hold"),
    ):
        with pytest.raises(ValueError, match=message):
            nstagger.train(config_of(problem), tmp_path / "refused")
    assert not (tmp_path / "refused").exists()


def test_a_space_may_be_a_class_attribute_and_must_fit_the_grid(tmp_path):
    class Short(Held):
        space = Grid(Axis(6, boundary="nodes"))

    assert not Short().periodic
    with pytest.raises(ValueError, match=r"space has \(6,\) points, and grid has \(8,\)"):
        nstagger.train(config_of(Short()), tmp_path)
    with pytest.raises(ValueError, match="free must fit"):
        Grid(Axis(8), free=torch.ones(6))


@pytest.mark.parametrize(
    "change",
    [
        {"space": Grid(Axis(8), free=torch.arange(8) > 0)},
        {"given_after": lambda self, given, steps: given.roll(-steps, -1)},
    ],
    ids=["fixed points", "motion"],
)
def test_a_resume_refuses_other_fixed_points_or_given_channels_that_move_otherwise(
    tmp_path, change
):
    nstagger.train(config_of(type("Edited", (Drifting,), {})()), tmp_path)
    with pytest.raises(ValueError, match="gives other values"):
        nstagger.train(config_of(type("Edited", (Drifting,), change)()), tmp_path, resume=True)


@pytest.mark.parametrize("bad", [[math.nan, 0], [math.inf, 0], [math.inf, -math.inf]])
def test_states_are_refused_by_their_values_and_not_by_their_sum(bad):
    problem = nstagger.Equation({"u": "dx(u)"}, {"x": [0, 1, 8]})
    problem.check_states(states := torch.full((2, 1, 8), 3e38))
    states[1, 0, :2] = torch.tensor(bad)
    with pytest.raises(ValueError, match="state 1 holds NaN or Inf"):
        problem.check_states(states)
