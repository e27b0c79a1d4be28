"""Settings chosen from the problem, the weighted loss, and what a checkpoint knows of its code."""

import json
from dataclasses import dataclass

import numpy as np
import onnxruntime
import pytest
import torch

import nstagger
from nstagger import Equation
from nstagger.nn import CompactUNet
from nstagger.nn.dilated import Dilated
from nstagger.problems import Problem, random_field
from nstagger.training.config import DataSettings
from nstagger.training.config_files import read_config, read_open_stages
from nstagger.training.survey import Survey
from nstagger.training.weighting import preconditioner

pytestmark = pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
WALLS = ["flux 0", "flux 0"]


def equation(rates, points=(32,), length=0.2, within=(-1, 1), **more):
    domain = {name: [0, 1, n] for name, n in zip("xyz", points, strict=False)}
    initial = {name: {"random_field": length, "within": within} for name in rates}
    return Equation(rates, domain, **{"initial": initial} | more)


def train(problem, out, steps=2, horizon=8, resume=False, **tables):
    config = {"problem": problem, "data": {"horizon": horizon}, **tables}
    return nstagger.train(config, out, overrides={"training.steps": steps}, resume=resume)


def survey(problem, horizon=100):
    return Survey(problem, DataSettings(horizon=horizon), 1e10)


HEAT = equation({"u": "0.01 * laplacian(u)"})


@dataclass(frozen=True)
class Warmth(Problem):
    grid: tuple[int, ...] = (32,)
    dt: float = 0.01
    zero: float = 0.0
    unit: float = 1.0
    channels = 2

    def sample(self, count, seed=0):
        u, v = (10 * random_field(count, self.shape, seed + i).float() for i in (0, 1))
        return torch.cat([u + self.zero, self.unit * v], 1)

    def tendency(self, u):
        return 10 * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u)


def test_choices_are_printed_stored_and_kept_by_a_resumed_run(tmp_path, capsys, monkeypatch):
    solver = train(HEAT, tmp_path, model={"hidden_channels": 6})
    chosen, stored = solver.info["chosen"], json.loads((tmp_path / "config.json").read_text())
    assert "model.hidden_channels" not in chosen
    assert stored["model"]["hidden_channels"] == 6
    assert stored["model"]["temporal_factor"] == chosen["model.temporal_factor"]
    assert 'optimizer = "soap"' in capsys.readouterr().err
    monkeypatch.setattr("nstagger.training.choosing._Rules.batch", lambda _: 3)
    later = train(HEAT, tmp_path, 4, resume=True, model={"hidden_channels": 6})
    assert later.info["config"]["training"]["batch"] == chosen["training.batch"] != 3
    start = HEAT.sample(2)
    assert torch.equal(nstagger.load(tmp_path).stepper(start), later.stepper(start))


def test_later_stages_and_runs_take_the_network_of_their_weights(tmp_path):
    first = train(HEAT, tmp_path / "a", stages=[{"model": {"n_layers": 1}}, {}])
    second = train(HEAT, tmp_path / "b", horizon=40, training={"start_from": str(tmp_path / "a")})
    assert second.info["config"]["model"] == first.info["config"]["model"]
    assert second.model.architecture.n_layers == 1


def test_configs_of_earlier_releases_keep_the_fixed_defaults():
    def open_settings(problem, **tables):
        return next(read_open_stages({"problem": problem, **tables}))[1]

    assert open_settings({"name": "diffusion"}) == open_settings({"name": "periodic"}) == []
    recipe = {"n_modes": [8], "spatial_factors": [2]}
    assert open_settings(Warmth(), model=recipe) == ["model.centred", "training.weighting"]
    assert read_config({"problem": Warmth(), "model": recipe}).model.temporal_factor == 10
    assert "model.n_modes" in open_settings(Warmth(), model={"hidden_channels": 4})


@pytest.mark.parametrize(
    ("points", "boundary"),
    [((15,), {"x": ["value 1", "flux 0"]}), ((9, 6), {"y": WALLS}), ((6, 5, 4), {"z": WALLS})],
    ids=["1D", "2D", "3D"],
)
def test_any_grid_trains_and_reopens(tmp_path, points, boundary):
    given = {"a": {"uniform": [1, 2]}, "f": "a * sin(t) * x"}
    problem = equation({"u": "0.01 * laplacian(u) + f"}, points, boundary=boundary, given=given)
    solver, start = train(problem, tmp_path, horizon=3), problem.sample(2)
    assert "given" in solver.stepper.extra_inputs
    assert torch.equal(nstagger.load(tmp_path).rollout(start, 3), solver.rollout(start, 3))


@pytest.mark.parametrize("recipe", [{}, {"n_modes": [8], "spatial_factors": [1]}])
def test_neither_zero_nor_unit_changes_what_is_learnt(tmp_path, recipe):
    found, adam = [], {"optimizer": "adam", "learning_rate": 3e-3, "batch": 4}
    for problem in (Warmth(), Warmth(zero=30.0, unit=1000.0)):
        solver = train(problem, tmp_path / str(problem.zero), 20, 20, model=recipe, training=adam)
        errors = nstagger.evaluate(solver, count=4)["error_variation"]["solver"]
        found.append([error["mean"] for error in errors.values()])
    assert found[1] == pytest.approx(found[0], rel=0.1)


def test_the_preconditioned_residual_is_the_error():
    stiff = equation({"u": "laplacian(u)"}, boundary={"x": ["value 0", "flux 0"]})
    frames = stiff.solve(stiff.sample(2).double(), 1, method="implicit")
    error = torch.randn_like(frames[:, 1])
    frames[:, 1] += error
    residual = stiff.residual(frames)[:, 0]
    assert stiff.dt * residual.norm() > 5 * error.norm()
    torch.testing.assert_close(
        stiff.dt * preconditioner(stiff, frames[:1, 0])(residual), error, atol=1e-4, rtol=0
    )


def test_the_factors_follow_the_rank_and_the_reach():
    smooth, rough = (equation({"u": "-dx(u)"}, (128,), n, dt=1 / 512) for n in (0.3, 0.02))
    assert (survey(smooth).spatial_factors(), survey(rough).spatial_factors()) == ((2,), (1,))
    assert 512 / 16 < (steps := survey(smooth, 600).temporal_factor()) <= 512 / 8
    assert 600 % steps == 0
    assert survey(smooth, 100).temporal_factor() == 25
    assert survey(rough, 600).temporal_factor() < 10


def test_an_inverse_laplacian_is_not_local():
    for term, is_local in (("u * dx(u)", True), ("dy(inverse_laplacian(u)) * dx(u)", False)):
        problem = equation({"u": f"1e-4 * laplacian(u) - {term}"}, (32, 32), 0.1, dt=1e-3)
        assert survey(problem, 4).is_local() == is_local


def test_a_sum_that_the_equation_keeps_is_kept(tmp_path):
    problem = equation({"u": "0.01 * laplacian(u) - u * u", "v": "0.02 * laplacian(v) - dx(u * v)"})
    solver, start = train(problem, tmp_path, model={"spatial_factors": [1]}), problem.sample(2)
    drift = (solver.stepper(start) - start).mean(2).abs()
    assert drift[:, 1].max() < 1e-6 < drift[:, 0].min()


@pytest.mark.filterwarnings("ignore:dt=")
def test_labels_are_added_where_the_residual_misses_the_solution(tmp_path):
    for dt, weight in ((0.001, 0), (0.1, 100)):
        solver = train(equation({"u": "-dx(u)"}, dt=dt), tmp_path / str(dt), horizon=4)
        assert solver.info["chosen"]["training.supervised_weight"] == weight


def test_a_file_can_stand_in_for_sample(tmp_path):
    np.save(file := tmp_path / "frames.npy", Warmth().solve(Warmth().sample(5), 12))
    problem = type("Measured", (Warmth,), {"sample": Problem.sample})()
    data = {"file": str(file), "layout": "ntcx", "use": "frames", "horizon": 8}
    solver = train(problem, tmp_path / "run", 30, data=data)
    assert solver.info["chosen"]["data.trajectories"] == 5


def test_loading_warns_once_the_equation_was_edited(tmp_path):
    train(type("Edited", (Warmth,), {})(), tmp_path, model={"n_layers": 1})
    type("Edited", (Warmth,), {"tendency": lambda self, u: -u})
    with pytest.warns(UserWarning, match="solves the earlier equation"):
        nstagger.load(tmp_path)


def test_a_residual_that_counts_its_frames_is_noticed(tmp_path):
    class Counting(Warmth):
        def residual(self, frames):
            return super().residual(frames) + torch.arange(frames.shape[1] - 1).view(-1, 1, 1)

    with pytest.warns(UserWarning, match="must not count them"):
        train(Counting(), tmp_path)


@pytest.mark.parametrize("walls", [(), (0,)])
def test_the_dilated_network_has_the_symmetry_of_its_domain(walls):
    network, x = Dilated(1, 2, 1, 4, 3, reach=2, walls=walls), torch.randn(1, 2, 16)
    moved = (network(x.roll(3, -1)) - network(x).roll(3, -1)).abs()[0, 0]
    assert moved[8:11].max() < 1e-6
    assert (moved.max() > 1e-4) == bool(walls)


def test_a_halo_lets_a_u_net_see_across_a_periodic_end():
    network, x = CompactUNet(2, 1, 1, 4, 1, halo=[12, 0]), torch.randn(1, 1, 16, 6)
    torch.testing.assert_close(network(x.roll(4, 2)), network(x).roll(4, 2))


@pytest.fixture(scope="module", params=["own", pytest.param("walls", marks=pytest.mark.slow)])
def stepper(request, tmp_path_factory):
    given = {"a": {"uniform": [1, 2]}, "f": "a * sin(t) * x"}
    rates, boundary = {"u": "0.01 * laplacian(u) + f"}, {"x": WALLS, "y": WALLS}
    walled = equation(rates, (8, 8), boundary=boundary, given=given)
    problem = Warmth() if request.param == "own" else walled
    return train(problem, tmp_path_factory.mktemp("run"), model={"n_layers": 1}).stepper


FREE = {"states": {0: torch.export.Dim("batch")}}


def test_a_stepper_exports_with_a_free_batch(stepper):
    program = torch.export.export(stepper, (stepper.problem.sample(3),), dynamic_shapes=FREE)
    for states in map(stepper.problem.sample, (1, 5)):
        torch.testing.assert_close(program.module()(states), stepper(states))


@pytest.mark.slow
def test_a_stepper_exports_to_onnx_with_a_free_batch(stepper, tmp_path):
    path, states = tmp_path / "step.onnx", stepper.problem.sample(5)
    torch.onnx.export(stepper, (states[:3],), path, dynamic_shapes=FREE, verbose=False)
    (found,) = onnxruntime.InferenceSession(path).run(None, {"states": states.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), stepper(states))


def test_inputs_are_centred_on_the_whole_horizon(tmp_path):
    problem = nstagger.Equation({"u": "t / 1e6"}, {"x": [0, 1, 4]}, initial={"u": 0}, dt=100)
    data = {"horizon": 16, "trajectories": 256, "windows": 4}
    solver = nstagger.train({"problem": problem, "data": data, "training": {"steps": 1}}, tmp_path)
    assert solver.stepper.state_scale[-1] > 100
    with pytest.raises(TypeError, match="in a config"):
        nstagger.train(problem, tmp_path)


def test_a_config_may_ask_for_labels_alone(tmp_path):
    problem = nstagger.Equation({"u": "-u"}, {"x": [0, 1, 4]}, initial={"u": 1})
    config = {"problem": problem, "training": {"steps": 1, "supervised_weight": 1}}
    solver = nstagger.train(config | {"data": {"horizon": 4}}, tmp_path)
    assert solver.info["chosen"]["training.weighting"] == "preconditioned"


def test_fields_in_another_order_do_not_resume(tmp_path):
    def train(rates):
        problem = nstagger.Equation(rates, {"x": [0, 1, 4]}, initial={"u": 1, "v": 0})
        config = {"problem": problem, "data": {"horizon": 4}, "training": {"steps": 1}}
        nstagger.train(config, tmp_path, resume=True)

    for _ in range(2):
        train({"v": "-u", "u": "v"})
    with pytest.raises(ValueError, match=r"cannot resume .*problem\.rates was"):
        train({"u": "v", "v": "-u"})


def test_a_start_that_soon_passes_gets_more_windows(tmp_path):
    rough = equation({"u": "0.1 * laplacian(u)"}, length=0.05)
    assert not survey(equation({"u": "dx(u)"})).starts_abruptly()
    assert train(rough, tmp_path, horizon=40).info["config"]["data"]["shortening"] == 3
