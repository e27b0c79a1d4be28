"""An equation's solver against exact solutions and py-pde."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nstagger import Equation
from nstagger.classical.splitting import split_of
from nstagger.problems.equation.symbols import FUNCTIONS, Function

from .equations import ROUGH, box, burgers, exactly, last

pytestmark = pytest.mark.filterwarnings("error:dt=", "ignore::nstagger.OutOfRangeWarning")
TAU = 2 * math.pi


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
    monkeypatch.setattr("nstagger.classical.dividing._MOST_SUBSTEPS", 4)
    torch.testing.assert_close(last(equation, start, 0.05), truth, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="does not converge"):
        last(equation, start, 0.05, "explicit")


def test_a_solution_that_blows_up_is_an_error(monkeypatch):
    monkeypatch.setattr("nstagger.classical.dividing._MOST_SUBSTEPS", 64)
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


@pytest.mark.parametrize("power", [2, 1.5])
def test_a_porous_medium_drains_through_a_wall_held_at_zero(power):
    """``u**power`` is linear in x and y, so this state is steady."""
    steady = f"(x * (1 + y))**(1 / {power})"
    walls = dict.fromkeys("xy", f"value {steady}")
    equation = Equation({"u": f"laplacian(u**{power})"}, box(8, 2), walls)
    assert equation.tendency(exactly(equation, u=steady)).abs().max() < 1e-9


@pytest.mark.parametrize(
    ("rate", "dims", "wave", "factor"),
    [
        ("div(a * grad(u))", 1, "x", -1),
        ("dx(dx(u))", 1, "x", -1),
        ("dx(a * (1 + dx(2 * u + x))) - 2 * dx(a)", 1, "x", -2),
        ("-dx(a * dx(dx(dx(u)))) / K**2", 1, "x", -1),
        ("-dx(dx(dx(a * dx(u)))) / K**2", 1, "x", -1),
        ("-dx(a * dx(dx(a * dx(u)))) / K**2", 1, "x", -1),
        ("div(a * grad(u**3 - laplacian(u) / K**2))", 1, "x", -2),
        ("dx(dx(u)**3) / K**2", 1, "x", -1),
        ("div(sqrt(dot(grad(u), grad(u))) * grad(u)) / K", 2, "y", -1),
        ("-curl(a * curl(u))", 2, "x", -1),
        ("-dx(dy(a * dx(dy(u)))) / K**2", 2, "x + y", -1),
        ("div(a * grad(u))", 3, "x + y + z", -3),
    ],
)
def test_nested_derivatives_damp_the_highest_wave(rate, dims, wave, factor):
    """The coefficient counts with its mean, which is 1."""
    given = {"a": f"1 + 0.5 * sin(2 * pi * ({' + '.join('xyz'[:dims])}))", "K": "8 * pi"}
    equation = Equation({"u": rate}, box(8, dims), given=given)
    start = exactly(equation, u=f"cos(K * ({wave}))")
    torch.testing.assert_close(equation.tendency(start), factor * (4 * TAU) ** 2 * start)


@pytest.mark.parametrize("method", [None, "explicit", "implicit"])
@pytest.mark.parametrize("boundary", ["periodic", "flux 0"])
def test_a_checkerboard_decays_under_a_varying_diffusion(method, boundary):
    rates = {"u": "div((1 + 0.5 * sin(2 * pi * x)) * grad(u))"}
    domain = {"x": [0, 1, 64], "y": [0, 1, 4]}
    equation = Equation(rates, domain, {"y": boundary}, dt=1e-6)
    start = exactly(equation, u="cos(64 * pi * x)")
    expected = math.exp(-((32 * TAU) ** 2) * 2e-5) * start
    torch.testing.assert_close(last(equation, start, 2e-5, method), expected, atol=1e-4, rtol=0)


def test_the_highest_waves_take_one_more_evaluation_of_a_nonlinearity(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "sqrt", Function(root := mock.Mock(wraps=torch.sqrt)))
    equation = Equation({"u": "div(grad(u) / sqrt(1 + dot(grad(u), grad(u))))"}, box(4, 3))
    equation.tendency(equation.start(u=0))
    assert root.call_count == 2
