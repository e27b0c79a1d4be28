"""An equation's solver against exact solutions and py-pde, and all that takes a problem."""

import copy
import dataclasses
import math
import pickle
import sys
import tomllib
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nstagger
from nstagger import Equation
from nstagger.classical.method import all_rivals
from nstagger.classical.splitting import split_of
from nstagger.problems import Axis, Grid, Problem, Wall

from ..helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error:dt=", "ignore::nstagger.OutOfRangeWarning")
ROUGH = {"random_field": 0.3, "within": [-1, 1]}
TAU = 2 * math.pi


def box(points, dims=1, length=1):
    return {axis: [0, length, points] for axis in "xyz"[:dims]}


def exactly(equation, **values):
    """States in float64."""
    with mock.patch("torch.get_default_dtype", return_value=torch.float64):
        return equation.start(**values)


def last(equation, states, time, method=None):
    steps = round(time / equation.dt)
    return equation.solve(states, steps, steps, method)[:, 1, : equation.flow_channels]


def error_at(time, solution, *arguments, method=None, **tables):
    """Of the equation, from and against this solution for each field, in which T is the time."""
    equation = Equation(*arguments, **tables)
    start, end = (
        exactly(equation, **{name: text.replace("T", f"({t})") for name, text in solution.items()})
        for t in (0, time)
    )
    expected = end[:, : equation.flow_channels]
    return ((last(equation, start, time, method) - expected).abs().max() / expected.std()).item()


COLE_HOPF = {"u": "0.2 * exp(-0.1 * T) * sin(x) / (1.2 + exp(-0.1 * T) * cos(x))"}
BURGERS = {"u": "0.1 * laplacian(u) - u * dx(u)"}


@pytest.mark.parametrize(
    ("solution", "rates", "domain", "tables"),
    [
        (COLE_HOPF, BURGERS, box(64, 1, TAU), {}),
        (COLE_HOPF, BURGERS, box(96, 1, TAU), {"scheme": "dealiased"}),
        (
            {"u": "0.5 * sech((x - 30 - T) / 2)**2"},
            {"u": "-6 * u * dx(u) - dx(dx(dx(u)))"},
            box(256, 1, 60),
            {},
        ),
        (
            {"u": "sin(x + y - sqrt(2) * T)", "v": "-sqrt(2) * cos(x + y - sqrt(2) * T)"},
            {"u": "v", "v": "div(grad(u))"},
            box(9, 2, TAU),
            {},
        ),
        (
            {"w": "sin(x - T) * sin(y) * exp(-0.2 * T)"},
            {"w": "0.1 * laplacian(w) - div(w * curl(psi))"},
            box(12, 2, TAU),
            {"given": {"psi": "y - inverse_laplacian(w)"}},
        ),
        (
            {"w": "cos(x + y + T / 2)"},
            {"w": "-dx(inverse_laplacian(w))"},
            box(8, 2, TAU),
            {},
        ),
        (
            {"u": "sin(x) * sin(3 * T) + 1"},
            {"u": "(2 + cos(x)) * (laplacian(u) + u - mean(u)) / 20 + f"},
            box(8, 1, TAU),
            {"given": {"f": "3 * sin(x) * cos(3 * t)"}},
        ),
        (
            {"a": "sin(z) * exp(T)", "b": "(cos(z) + sin(x)) * exp(T)", "c": "cos(x) * exp(T)"},
            {
                k: f"dot(curl([a, b, c]), {e})"
                for k, e in zip("abc", np.eye(3).tolist(), strict=True)
            },
            box(4, 3, TAU),
            {},
        ),
    ],
    ids=["Burgers", "dealiased", "KdV", "wave", "vortices", "Rossby", "forced", "Beltrami"],
)
def test_periodic_solutions_are_exact(solution, rates, domain, tables):
    assert error_at(0.5, solution, rates, domain, **tables) < 1e-6


@pytest.mark.parametrize(
    ("solution", "rates", "dims", "boundary"),
    [
        (
            {"u": "300 + 2 * x + sin(pi * x / 2) * exp(-pi**2 / 4 * T)"},
            {"u": "laplacian(u)"},
            1,
            {"x": ["value 300", "flux 2"]},
        ),
        (
            {
                "u": "1 - x + cos(pi * x / 2) * sin(2 * pi * y) * cos(pi * z)"
                " * exp(-0.525 * pi**2 * T)"
            },
            {"u": "0.1 * laplacian(u)"},
            3,
            {"x": ["flux 1", "value 0"], "z": "flux 0"},
        ),
        (
            {"u": "-0.5 * tanh(2.5 * (x - 0.5))"},
            BURGERS,
            1,
            {"x": "value -0.5 * tanh(2.5 * (x - 0.5))"},
        ),
        (
            {"u": "exp(x + T) * cos(y) + x * y"},
            {"u": "0.1 * laplacian(u) + dx(u) - y"},
            2,
            {
                "x": ["flux -exp(t) * cos(y) - y", "value exp(x + t) * cos(y) + y"],
                "y": ["flux -x", "flux x - exp(x + t) * sin(1)"],
            },
        ),
        (
            {"u": "log(1 + x) + T"},
            {"u": "div((1 + x) / 10 * grad(u)) + 1"},
            1,
            {"x": ["flux -1", "flux 0.5"]},
        ),
        (
            {"p": "cos(pi * x) * cos(pi * T)", "v": "sin(pi * x) * sin(pi * T)"},
            {"p": "-dx(v)", "v": "-dx(p)"},
            1,
            {"x": {"p": "flux 0", "v": "value 0"}},
        ),
        (
            {"w": "sin(pi * x) * sin(pi * y) * exp(-T / 2)"},
            {"w": "pi**2 * inverse_laplacian(w) - dot(curl(inverse_laplacian(w)), grad(w))"},
            2,
            {"x": "value 0", "y": "value 0"},
        ),
        (
            {"u": "sin(pi * x / 2) * exp(-T)"},
            {"u": "pi**2 / 4 * (inverse_laplacian(u) - 2 - x)"},
            1,
            {"x": {"u": "flux 0", "inverse_laplacian": ["value 2", "flux 1"]}},
        ),
    ],
    ids=["rod", "block", "shock", "moving walls", "conductivity", "sound", "cell", "potential"],
)
def test_between_walls_the_error_is_of_second_order(solution, rates, dims, boundary):
    coarse, fine = (
        error_at(0.2, solution, rates, box(n, dims), boundary, dt=0.004) for n in (16, 32)
    )
    assert fine < 0.01
    assert 3.4 < coarse / fine < 4.6


@pytest.mark.parametrize(("method", "order"), [(None, 4), ("explicit", 4), ("implicit", 2)])
def test_the_order_in_time(method, order):
    solution = {"u": "sin(x) * sin(2 * T + 1)"}
    rates = {"u": "0.05 * laplacian(u) + 0.05 * u - u**2 + s**2 + 2 * sin(x) * cos(2 * t + 1)"}
    tables = {"given": {"s": "sin(x) * sin(2 * t + 1)"}, "method": method}
    long, short = (
        error_at(1, solution, rates, box(8, 1, TAU), dt=h, **tables) for h in (0.1, 0.05)
    )
    assert math.log2(long / short) == pytest.approx(order, abs=0.2)


# The figures are py-pde 0.59's, by SciPy's Runge-Kutta to a tolerance of 1e-9.
@pytest.mark.parametrize(
    ("tables", "time", "figures"),
    [
        (
            {
                "rates": {
                    "u": "0.01 * laplacian(u) + u - u**3 - v",
                    "v": "0.05 * laplacian(v) + u - v + cos(3 * t) * x",
                },
                "domain": {"x": [0, 1, 16], "y": [0, 2, 12]},
                "boundary": {"x": ["value 0.5", "flux 1"], "y": ["flux -0.5", "value 0"]},
                "initial": {"u": "sin(3 * x) * cos(y)", "v": "x * y"},
            },
            1,
            {
                (0, 0, 0): 0.465876,
                (0, 15, 5): -0.4209788,
                (1, 7, 11): -0.1273037,
                (1, 9, 0): 0.406038,
            },
        ),
        (
            {
                "rates": {"c": "laplacian(c**3 - c - laplacian(c))"},
                "domain": {"x": [0, 16, 16], "y": [0, 12, 12]},
                "boundary": {"x": "flux 0"},
                "initial": {"c": "0.5 * sin(x / 2) * cos(pi * y / 6) + 0.1"},
                "dt": 0.02,
                "scheme": "central",
            },
            4,
            {(0, 0, 0): 0.6343963, (0, 15, 5): -0.6563684, (0, 7, 11): -0.3547826},
        ),
        (
            {
                "rates": {"u": "0.05 * laplacian(u) - u * dx(u)"},
                "domain": box(32),
                "boundary": {"x": ["value 1", "flux 0"]},
                "initial": {"u": "cos(2 * x)"},
            },
            1,
            {(0, 0): 0.9999982, (0, 16): 0.991731, (0, 24): 0.8859305, (0, 31): 0.5776765},
        ),
    ],
    ids=["FitzHugh-Nagumo", "Cahn-Hilliard", "Burgers"],
)
def test_py_pde_agrees(tables, time, figures):
    equation = Equation(**tables)
    found = last(equation, exactly(equation), time)[0]
    assert {place: found[place].item() for place in figures} == pytest.approx(figures, abs=1e-6)


TERMS = [
    *("laplacian(u)", "a * laplacian(v)", "laplacian(laplacian(u))", "dx(u)", "dx(dy(v))", "-u"),
    *("laplacian(u**3)", "dy(dy(u * v))", "div(k * grad(u))", "u * dx(u)", "laplacian(k)", "x * v"),
    *("inverse_laplacian(u)", "laplacian(t)", "dx(dx(x * y))", "a", "mean(v)", "dy(dy(dy(u)))"),
]
WALLS = st.sampled_from(["value 0", "flux 0", "flux 0", "value a", "flux 2 * t"])
SUMS = st.lists(st.sampled_from(TERMS), min_size=1, max_size=4).map(" + ".join)
PAIRS = st.lists(WALLS, min_size=2, max_size=2)
SIDES = st.just("periodic") | PAIRS | st.fixed_dictionaries({"u": PAIRS, "v": PAIRS})


@given(SUMS, SUMS, SIDES, SIDES, st.sampled_from(["spectral", "dealiased", "central"]))
def test_the_solver_and_the_residual_discretise_space_alike(u, v, x, y, scheme):
    tables = {"a": {"uniform": [1, 2]}, "k": ROUGH}, {"u": ROUGH, "v": ROUGH}
    domain = {"x": [0, 3, 6], "y": [1, 5, 7]}
    equation = Equation({"u": u, "v": v}, domain, {"x": x, "y": y}, *tables, scheme=scheme)
    states = equation.sample(2).double()
    states[:, 4:] = 0.5
    split = split_of(equation, states)
    rest = split.basis.to_fields(split.rest(split.basis.to_modes(states[:, :2]), 0.0))
    rates = rest + split.apply(lambda linear: linear, states[:, :2])
    torch.testing.assert_close(-equation.residual(torch.stack([states] * 2, 1))[:, 0], rates)


def test_a_flux_form_conserves_and_a_stream_function_keeps_a_constant():
    walls = {axis: {"u": "flux 0", "psi": "value 0"} for axis in "xy"}
    rates = {"u": "div((1 + u * u) * grad(u)) - div(u * curl(psi))"}
    equation = Equation(rates, box(10, 2), walls, {"psi": ROUGH}, {"u": ROUGH})
    states = equation.sample(2).double()
    assert equation.tendency(states).mean((2, 3)).abs().max() < 1e-12
    assert equation.tendency(equation.start(u=2, psi=states[:, 1])).abs().max() < 1e-12


def burgers(dt=0.01, **changes):
    tables = {"given": {"nu": {"log_uniform": [0.02, 0.05]}}, "initial": {"u": ROUGH}} | changes
    return Equation({"u": "nu * laplacian(u) - u * dx(u)"}, box(32), dt=dt, **tables)


def test_each_samples_viscosity_is_integrated_exactly():
    heat = Equation({"u": "nu * laplacian(u)"}, box(64), given={"nu": {"uniform": [0, 1]}}, dt=0.5)
    nu, (x,) = torch.tensor([0.01, 0.1], dtype=torch.float64), heat.space.coordinates()
    expected = (-nu[:, None] * TAU**2 / 2).exp() * (TAU * x).sin()
    found = last(heat, heat.start(u=(TAU * x).sin(), nu=nu), 0.5)
    torch.testing.assert_close(found[:, 0], expected, atol=1e-14, rtol=0)


def test_a_long_step_is_divided_with_a_warning():
    start = burgers().sample(2)
    with pytest.warns(UserWarning, match="dt=0.25 is too long") as caught:
        found = last(burgers(0.25), start, 0.5)
    assert len(caught) == 1
    torch.testing.assert_close(found, last(burgers(), start, 0.5), atol=1e-3, rtol=0)


def test_a_step_that_is_only_unstable_is_divided_without_one():
    """The stiffness grows, and at first shows in no mode that the state holds."""
    solution, rates = {"u": "sin(x) * exp(-T**2 / 2)"}, {"u": "t * laplacian(u)"}
    assert error_at(1, solution, rates, box(64, 1, TAU), dt=0.02, method="explicit") < 1e-3


@pytest.mark.parametrize("dt", [0.0075, 0.02])
def test_no_unstable_mode_grows_from_rounding(dt):
    wave = Equation({"u": "v", "v": "laplacian(u)"}, box(128), dt=dt)
    frames = wave.solve(exactly(wave, u="sin(2 * pi * x)", v=0), 60)
    assert torch.fft.rfft(frames)[..., 2:].abs().max() < 1e-9


@pytest.mark.parametrize(
    ("rate", "boundary"),
    [
        ("div((1 + x) * grad(u))", ["value 1", "flux 0"]),
        ("-dx(u**3 * dx(dx(dx(u)))) / 2000", "periodic"),
    ],
    ids=["conductivity", "thin film"],
)
def test_a_stiff_diffusion_that_varies_needs_few_parts(rate, boundary, monkeypatch):
    equation = Equation({"u": rate}, box(32), {"x": boundary}, dt=0.01)
    start = exactly(equation, u="1 + sin(2 * pi * x) / 5" if "/" in rate else "1 + sin(pi * x / 2)")
    truth = last(equation, start, 0.05, "explicit")
    monkeypatch.setattr("nstagger.classical.explicit._MOST_SUBSTEPS", 4)
    torch.testing.assert_close(last(equation, start, 0.05), truth, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="does not converge"):
        last(equation, start, 0.05, "explicit")


def test_a_solution_that_blows_up_is_an_error(monkeypatch):
    monkeypatch.setattr("nstagger.classical.explicit._MOST_SUBSTEPS", 64)
    equation = Equation({"u": "u**2"}, box(4), dt=0.3)
    with pytest.raises(ValueError, match=r"does not converge after t = 0\b"):
        equation.solve(equation.start(u=4), 5)


@pytest.mark.parametrize("boundary", ["periodic", ["value nu", "flux 0"]])
def test_the_solver_is_differentiable_in_fields_and_parameters(boundary):
    equation = burgers(0.002, boundary={"x": boundary})
    u, nu = equation.sample(1).double()[:, 0] / 10, torch.tensor(0.03, dtype=torch.float64)

    def solved(u, nu):
        return equation.solve(equation.start(u=u, nu=nu), 4, 2)

    assert torch.autograd.gradcheck(
        solved, (u.requires_grad_(), nu.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("unit", [1e-20, 1e22])
def test_the_units_of_a_field_do_not_matter(unit):
    wave = Equation(
        {"u": "v", "v": "laplacian(u)"}, box(64), initial={"u": "sin(2 * pi * x)", "v": 0}, dt=0.02
    )
    start = wave.sample(1)
    torch.testing.assert_close(
        wave.solve(unit * start, 20) / unit, wave.solve(start, 20), atol=1e-4, rtol=0
    )


def test_an_equation_from_inference_mode_keeps_gradients():
    with torch.inference_mode():
        equation = Equation({"u": "x * u"}, box(4))
    states = torch.ones(1, 1, 4, dtype=torch.float64, requires_grad=True)
    equation.tendency(states).sum().backward()
    assert states.grad.flatten().tolist() == [0, 0.25, 0.5, 0.75]


def test_start_takes_numbers_text_and_arrays():
    tables = {"a": {"uniform": [0, 1]}, "b": 2, "k": ROUGH}, {"v": "b * u + a"}
    equation = Equation({"u": "k * t", "v": "u"}, box(4), {"x": "flux 0"}, *tables)
    states = equation.start(u="8 * x", a=[1, 2, 3, 4], k=[4, 3, 2, 1], t=5)
    assert states.dtype == torch.float32
    assert states[1].tolist() == [[1, 3, 5, 7], [4, 8, 12, 16], [2] * 4, [4, 3, 2, 1], [5] * 4]
    again = equation.start(u=states[:, :1], v=states[:, 1].double(), a=states[:, 2], k=states[0, 3])
    assert torch.equal(again[:, :4], states[:, :4].double())
    for values, message in [
        ({"k": None}, "real number"),
        ({"k": torch.ones(5)}, r"\(4,\), with or without a batch"),
        ({"k": torch.ones(3, 4), "a": [1, 2]}, r"for \[2, 3\] states"),
        ({"a": torch.rand(2, 4)}, "one number for each state"),
        ({"b": 1}, "fixed in given"),
        ({"uu": 1}, "did you mean 'u'"),
        ({"u": "v"}, "defined by itself"),
        ({"u": math.nan}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            equation.start(**{"u": 0, "a": 0, "k": 0} | values)
    with pytest.raises(ValueError, match="also needs u, k"):
        equation.start(a=1)
    with pytest.raises(ValueError, match="initial needs an entry for u"):
        equation.sample(1)


def test_draws_have_their_ranges_and_correlation_length():
    draws = {"a": {"uniform": [-1, 3]}, "b": {"log_uniform": [1, 100]}, "k": {"random_field": 0.2}}
    equation = Equation({"u": "0"}, box(200, 1, 10), given=draws, initial={"u": ROUGH})
    u, a, b, k = equation.sample(400, 3).unbind(1)
    assert torch.equal(equation.sample(2, 3)[:, 0], u[:2])
    assert not torch.equal(equation.sample(2, 4)[:, 0], u[:2])
    assert u.abs().amax(1).unique().tolist() == [1]
    assert [a.min(), a.median(), a.max()] == pytest.approx([-1, 1, 3], abs=0.25)
    assert [b.min(), b.median(), b.max()] == pytest.approx([1, 10, 100], rel=0.25)
    assert (k * k.roll(4, 1)).mean() == pytest.approx(1 / math.e, abs=0.04)
    assert [tuple(each)[:4] for each in equation.varying.values()][1] == (2, "log_uniform", 1, 100)


def test_a_random_field_meets_its_walls():
    walls, warm = {"x": ["value 300", "flux 0"]}, {"random_field": 0.2, "within": [280, 310]}
    u = Equation({"u": "0"}, box(512), walls, initial={"u": warm}).sample(8)[:, 0]
    assert 280 <= u.min() < u.max() <= 310
    assert (u[:, 0] - 300).abs().max() < 0.25
    assert (u[:, -1] - u[:, -2]).abs().max() < 0.01


def test_a_random_field_meets_walls_that_are_formulas():
    walls, held = {"x": ["value a + cos(t)", "value x * y"]}, {"a": {"uniform": [5, 9]}}
    domain, initial = {"x": [1, 2, 512], "y": [0, 4, 4]}, {"u": {"random_field": 0.3}}
    u, a, _ = Equation({"u": "0"}, domain, walls, held, initial).sample(4).unbind(1)
    torch.testing.assert_close(u[:, 0], a[:, 0] + 1, atol=0.15, rtol=0)
    torch.testing.assert_close(u[:, -1], 2 * torch.arange(4.0).expand(4, 4), atol=0.15, rtol=0)


@pytest.mark.parametrize("power", [2, 1.5])
def test_a_porous_medium_drains_through_a_wall_held_at_zero(power):
    """``u**power`` is linear in x and y, so this state is steady."""
    steady = f"(x * (1 + y))**(1 / {power})"
    walls = dict.fromkeys("xy", f"value {steady}")
    equation = Equation({"u": f"laplacian(u**{power})"}, box(8, 2), walls)
    assert equation.tendency(exactly(equation, u=steady)).abs().max() < 1e-9


def test_start_reads_arrays_as_netcdf_gives_them():
    equation, values = Equation({"u": "log(u)"}, box(8)), np.arange(8.0)
    assert equation.start(u=values.astype(">f8"))[0, 0].tolist() == values.tolist()
    for gappy in (np.ma.masked_less(values, 3), "1 / x"):
        with pytest.raises(ValueError, match="the initial u holds NaN"):
            equation.start(u=gappy)
    with pytest.raises(ValueError, match="rate of change is not finite at t = 0"):
        equation.solve(equation.start(u=values), 1)


def test_the_implicit_method_warns_of_a_step_that_becomes_too_long():
    equation = Equation({"u": "-t * u"}, box(4), dt=0.1)
    start = equation.start(u=1)
    equation.solve(start, 10, method="implicit")
    with pytest.warns(UserWarning, match=r"dt=0.1 is too long.* Try dt=0.05"):
        equation.solve(start, 80, 4, method="implicit")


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
