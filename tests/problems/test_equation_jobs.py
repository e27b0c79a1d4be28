"""Training, exporting, racing and the commands, on an equation as text or in torch."""

import copy
import dataclasses
import math
import pickle
import sys
import tomllib

import numpy as np
import onnxruntime
import pytest
import torch

import nstagger
from nstagger import Equation
from nstagger.classical.method import all_rivals
from nstagger.classical.splitting import split_of
from nstagger.problems import Axis, Grid, Problem, Wall

from ..helpers import ROOT
from .equations import ROUGH, box, burgers

pytestmark = pytest.mark.filterwarnings("error:dt=", "ignore::nstagger.OutOfRangeWarning")


def test_the_network_is_shown_the_givens():
    given = {"a": {"uniform": [0, 1]}, "f": "8 * x", "g": "a * f + t", "h": "2 * a", "w": "u"}
    equation = Equation({"u": "g"}, box(4), given=given)
    assert equation.adapter.features()[2:].tolist() == [[0, 1 / 3, 2 / 3, 1]]
    assert equation.adapter.given_inputs(equation.start(u=0, a=2, t=1)).tolist() == [
        [[1, 5, 9, 13]]
    ]


@pytest.mark.parametrize("kind", ["torch", pytest.param("onnx", marks=pytest.mark.slow)])
def test_derived_givens_export_before_their_first_use(kind, tmp_path):
    givens = {"p": ROUGH, "a": {"uniform": [1, 2]}, "v": "a * curl(p)"}
    equation = Equation({"u": "dot(v, grad(u))"}, box(9, 2), given=givens, initial={"u": 0})

    class Inputs(torch.nn.Module):
        def forward(self, states):
            return equation.adapter.given_inputs(states)

    states, inputs = equation.sample(5), Inputs().eval()
    free = {"dynamic_shapes": {"states": {0: torch.export.Dim("batch")}}}
    if kind == "torch":
        found = torch.export.export(inputs, (states[:3],), **free).module()(states)
    else:
        torch.onnx.export(inputs, (states[:3],), path := tmp_path / "a.onnx", verbose=False, **free)
        (found,) = onnxruntime.InferenceSession(path).run(None, {"states": states.numpy()})
    torch.testing.assert_close(torch.as_tensor(found), inputs(states), atol=1e-3, rtol=0)


def test_an_equation_is_plain_data():
    table = {"nu": {"log_uniform": (np.float64(0.02), 0.05)}}
    equation = burgers(given=table)
    table["nu"] = 1
    assert (
        len({equation, burgers(), copy.deepcopy(equation), pickle.loads(pickle.dumps(equation))})
        == 1
    )
    assert Equation({"u": "v", "v": "0"}, box(4)) != Equation({"v": "0", "u": "v"}, box(4))


SMALL = {
    "model": {"n_modes": [8], "spatial_factors": [1], "temporal_factor": 4, "n_layers": 1},
    "data": {"trajectories": 4, "horizon": 8},
    "training": {"steps": 3},
}


def test_a_run_is_stored_resumed_and_raced(tmp_path):
    solver = nstagger.train({"problem": burgers(), **SMALL}, tmp_path)
    assert nstagger.load(tmp_path).problem == burgers()
    edited = dataclasses.replace(burgers(), rates={"u": "nu * laplacian(u)"})
    with pytest.raises(ValueError, match=r"problem\.rates"):
        nstagger.train({"problem": edited, **SMALL}, tmp_path, resume=True)
    report = nstagger.evaluate(solver, count=2, speed=True)
    race = report["race"]
    assert race["batch"]["classical error"]["u"] <= race["error"]["u"]
    assert race["batch"]["classical is eager"]
    assert "This rival is eager PyTorch" in str(report)


each_example = pytest.mark.parametrize(
    "name", sorted(path.stem for path in ROOT.glob("examples/*.toml"))
)


@each_example
def test_an_example_solves_its_own_residual(name):
    path = ROOT / f"examples/{name}.toml"
    table = tomllib.loads(path.read_text())["problem"]
    equation = Equation(**{key: value for key, value in table.items() if key != "name"})
    frames = equation.solve(equation.initial_states(2), 20)
    rates = frames[:, :, : equation.flow_channels].diff(dim=1) / equation.dt
    assert equation.residual(frames).norm() < 0.02 * rates.norm()
    assert f"images/gallery/{name}.png" in (ROOT / "docs/gallery.md").read_text()


@pytest.mark.slow
@each_example
def test_an_example_trains_past_the_trivial_answer(name, tmp_path):
    short = {"data.horizon": 20, "training.steps": 100, "training.batch": 4}
    solver = nstagger.train(ROOT / f"examples/{name}.toml", tmp_path, overrides=short)
    report = nstagger.evaluate(solver, count=4)
    trivial = report["baselines"]["keep the initial state"]
    assert all(error < trivial[field] for field, error in report["error_k"].items())


def test_commands_take_an_equations_file(run):
    example, small = ROOT / "examples/burgers.toml", ["--set", "problem.domain.x=[0, 1, 32]"]
    small += ["--set", "problem.given.nu=0.05"]
    assert "frames.npz" in run("solve", example, "--steps", 4, *small)
    assert "u**2" in run("solve", example, "--set", "problem.rates.u=u^2", code=1)


@dataclasses.dataclass(frozen=True)
class Plate(Problem):
    """``PLATE`` in torch."""

    grid: tuple[int, int] = (16, 12)
    dt: float = 0.02
    channels, given_channels, keeps_time = 3, 2, True

    @property
    def space(self):
        return Grid(
            Axis(self.grid[0], boundary=(Wall("value", 1), Wall("flux"))), Axis(self.grid[1])
        )

    def tendency(self, states):
        (u, a, t), padded = states.split(1, 1), self.space.padded(states[:, :1])
        along_x, along_y = padded[..., 1:-1].diff(n=2, dim=2), padded[:, :, 1:-1].diff(n=2, dim=3)
        return a * (along_x * self.grid[0] ** 2 + along_y * self.grid[1] ** 2) - u**3 + t.cos()


PLATE = Equation(
    {"u": "a * laplacian(u) - u**3 + cos(t)"},
    {"x": [0, 1, 16], "y": [0, 1, 12]},
    {"x": ["value 1", "flux 0"]},
    {"a": {"uniform": [0.05, 0.2]}},
    {"u": {"random_field": 0.6, "within": [0, 1]}},
    dt=0.02,
    scheme="central",
)


@pytest.mark.parametrize("method", [None, "implicit"])
def test_a_tendency_in_torch_gets_the_same_residual_and_solver(method):
    start = PLATE.sample(2).double()
    frames = Plate().solve(start, 10, method=method)
    torch.testing.assert_close(frames, PLATE.solve(start, 10, method=method), atol=1e-4, rtol=0)
    torch.testing.assert_close(Plate().residual(frames), PLATE.residual(frames))
    assert method is None or PLATE.residual(frames).abs().max() < 1e-8


def test_the_linear_part_of_a_tendency_is_found():
    start = PLATE.start(u=torch.tensor(0.0).double(), a=[0.1, 0.2])
    found, stated = (split_of(problem, start).linear for problem in (Plate(), PLATE))
    torch.testing.assert_close(found, stated.to(found), atol=1e-3, rtol=0)


def test_a_tendency_of_the_wrong_shape_is_refused():
    class Whole(Plate):
        def tendency(self, states):
            return states

    with pytest.raises(ValueError, match="none for given ones"):
        Whole().solve(PLATE.sample(1), 1)


@pytest.mark.parametrize("problem", [PLATE, Plate()], ids=["text", "torch"])
def test_rivals_on_coarser_grids_and_longer_steps_come_close(problem):
    start, errors = PLATE.sample(2), {}
    truth = problem.solve(start, 10, 10)[:, 1]
    for rival in (rival for family in all_rivals(problem, 10) for rival in family):
        if "exponential Runge-Kutta 4, 3 step" in rival.label:
            errors[rival.label.split()[-2]] = (rival.run(start) - truth).abs().max()
    assert errors["16x12"] < errors["12x8"] < errors["8x8"] < 0.02


def test_a_command_imports_a_file_when_asked(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.toml").write_text('[problem]\nname = "fading"\n[data]\nhorizon = 10')
    (tmp_path / "mine.py").write_text(
        "import dataclasses, torch, nstagger\n"
        "@dataclasses.dataclass(frozen=True)\n"
        "class Fading(nstagger.problems.Problem):\n"
        "    grid: 'tuple[int]' = (4,)\n"
        "    dt: float = 0.1\n"
        "    def sample(self, count, seed=0): return torch.ones(count, 1, 4)\n"
        "    def tendency(self, states): return -states\n"
        "assert __name__ != '__main__'\n"
    )
    (tmp_path / "broken.py").write_text("\n1 / 0")
    assert "--import file.py" in run("solve", "mine.toml", code=1)
    assert "file that exists" in run("solve", "mine.toml", "--import", "none.py", code=1)
    assert "line 2: ZeroDivisionError" in run("solve", "mine.toml", "--import", "broken.py", code=1)
    run("solve", "mine.toml", "--import", "mine.py", "--out", "out")
    assert np.load("out/frames.npz")["frames"].min() == pytest.approx(1 / math.e, rel=1e-5)
