"""An equation's solver against exact solutions and py-pde."""

import math
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nstagger import Equation
from nstagger.classical.splitting import split_of
from nstagger.problems.equation.program import Program
from nstagger.problems.equation.symbols import FUNCTIONS, Function

from .equations import ROUGH, box, burgers, exactly

pytestmark = pytest.mark.filterwarnings("error:dt=", "ignore::nstagger.OutOfRangeWarning")
TAU = 2 * math.pi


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


def test_the_implicit_method_warns_of_a_step_that_becomes_too_long():
    equation = Equation({"u": "-t * u"}, box(4), dt=0.1)
    start = equation.start(u=1)
    equation.solve(start, 10, method="implicit")
    with pytest.warns(UserWarning, match=r"dt=0.1 is too long.* Try dt=0.05"):
        equation.solve(start, 80, 4, method="implicit")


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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("v", "u", "expected"),
    [
        ("-400 * u", 0, math.cos(40)),
        ("-400 * (u - 3)", 3, math.cos(40)),
        ("-400 * u * heaviside(t - 1)", 0, math.cos(20)),
    ],
    ids=["rest", "steady", "later"],
)
def test_a_gradient_is_right_where_nothing_moves(v, u, expected, dtype):
    spring = Equation({"u": "v", "v": v}, box(4), dt=0.1)
    start = spring.start(u=u, v=0).to(dtype).requires_grad_()
    last(spring, start, 2)[0, 0, 0].backward()
    # Each of 20 steps may err by 0.05% of its change, which is up to twice the amplitude.
    assert start.grad[0, 0, 0].item() == pytest.approx(expected, abs=20 * 5e-4 * 2)


def test_a_gradient_is_right_for_a_wave_or_a_source_that_is_absent():
    rates = {"u": "v", "v": "laplacian(u)", "w": "f * cos(90 * t)"}
    equation = Equation(rates, box(8), given={"f": {"uniform": [0, 1]}}, dt=0.1)
    (x,), amounts = equation.space.coordinates(), torch.zeros(2).double().requires_grad_()
    wave = (3 * TAU * x).cos()
    end = last(equation, equation.start(u=amounts[0] * wave, v=1, w=0, f=amounts[1]), 1.1)
    (2 * (end[0, 0] * wave).mean() + 90 * end[0, 2, 0]).backward()
    assert amounts.grad.tolist() == pytest.approx([math.cos(3.3 * TAU), math.sin(99)], abs=5e-3)


def test_a_gradient_that_does_not_converge_is_reported():
    ringing = Equation({"u": "u * cos(6700 * t)"}, box(4), dt=0.1)
    with pytest.warns(UserWarning, match="do not trust a gradient"):
        assert not last(ringing, ringing.start(u=0).requires_grad_(), 0.2).any()


@pytest.mark.parametrize("every", [1, 60])
@pytest.mark.parametrize(
    "rate",
    [
        "800 * t * cos(400 * t * t)",
        "-300 * u * heaviside(t - 0.3)",
        "500 * heaviside(t - 0.1) * heaviside(0.102 - t)",
        "exp(-((t - 0.1012) / 1e-4)**2)",
    ],
)
def test_the_implicit_method_warns_wherever_a_step_is_too_long(rate, every):
    equation = Equation({"u": rate}, box(4), dt=0.01)
    with pytest.warns(UserWarning, match="dt=0.01 is too long"):
        equation.solve(equation.start(u=1), 60, every, "implicit")


@pytest.mark.parametrize("method", [None, "explicit", "implicit"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("dt", "instant"), [(0.125, 1), (0.1, 0.3)])
def test_a_source_may_switch_on_at_a_step(method, dtype, dt, instant, monkeypatch):
    monkeypatch.setattr("nstagger.classical.dividing._MOST_SUBSTEPS", 1)
    equation = Equation({"u": f"laplacian(u) + heaviside(t - {instant})"}, box(4, 1, 9), dt=dt)
    found = last(equation, equation.start(u=0).to(dtype), 2, method)
    torch.testing.assert_close(found, torch.full_like(found, 2 - instant))


@pytest.mark.parametrize("instant", [1, 1.06])
def test_a_wall_may_switch_on(instant):
    def rod(amount, dt):
        return Equation({"u": "laplacian(u)"}, box(8), {"x": [f"value {amount}", "flux 0"]}, dt=dt)

    switched, held = rod(f"heaviside(t - {instant})", 0.125), rod(1, 1.25 - instant)
    expected = last(held, exactly(held, u=0), held.dt)
    with pytest.warns(UserWarning, match="too long") if instant % 0.125 else nullcontext():
        torch.testing.assert_close(last(switched, exactly(switched, u=0), 1.25), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("heaviside(t - 0.1) * heaviside(0.102 - t)", 0.002),
        ("heaviside(1e-4 - abs(t - 0.11))", 2e-4),
        ("heaviside((t - 0.1101) * (0.1103 - t))", 2e-4),
        ("1 + sign(sin(50 * t) - cos(0.01))", 4 * 2 * 4e-4),
        ("max(0, 1 - 1000 * abs(t - 0.11))", 1e-3),
        ("exp(-((t - 0.11) / 1e-3)**2)", 1e-3 * math.sqrt(math.pi)),
        ("tanh(1000 * (t - 0.11)) - tanh(1000 * (t - 0.112))", 4e-3),
    ],
)
def test_a_pulse_shorter_than_a_step_is_counted(pulse, area, dtype):
    equation = Equation({"u": pulse}, box(4), dt=0.125)
    with pytest.warns(UserWarning, match="the residual that a network learns from does not"):
        found = last(equation, equation.start(u=0).to(dtype), 0.5)
    assert found.mean().item() == pytest.approx(area, rel=2e-3)


@pytest.mark.parametrize("method", [None, "explicit"])
def test_each_state_switches_at_its_own_instants(method):
    rates = {"u": "-u + 500 * heaviside(t - on) * heaviside(on + 0.002 - t)"}
    equation = Equation(rates, box(4), given={"on": {"uniform": [0, 5]}}, dt=0.125)
    on, t = torch.tensor([[0.1, 0.124, 4.3, 9], [0, 0, 0.07, 0]], dtype=torch.float64)
    with pytest.warns(UserWarning, match="too long"):
        found = last(equation, equation.start(u=0, on=on, t=t), 5, method)[:, 0, 0]
    expected = 500 * math.expm1(0.002) * (on - t - 5).exp() * (on < 5)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_a_switch_whose_instant_is_not_known_converges_from_rest():
    equation = Equation({"u": "heaviside(t - 0.124 - x)"}, box(4), dt=0.125)
    with pytest.warns(UserWarning, match="too long"):
        found = last(equation, exactly(equation, u=0), 0.125)
    assert found[0, 0].tolist() == pytest.approx([0.001, 0, 0, 0], abs=1e-4)


@pytest.fixture
def evaluations(monkeypatch):
    """Runs a function, and counts how often it evaluates an equation on the grid."""
    bound, calls = Program.bound, []

    def counted(program, states):
        run, others = bound(program, states)
        return lambda flow, t: calls.append(flow.shape[-1] > 1) or run(flow, t), others

    def count(function, *arguments):
        calls.clear()
        function(*arguments)
        return sum(calls)

    monkeypatch.setattr(Program, "bound", counted)
    return count


ANY = {"uniform": [0, 1]}


def heated(source):
    rates = {"u": f"0.01 * laplacian(u) - u + sin(2 * pi * x) * {source}"}
    return Equation(rates, box(32), given={"k": ANY})


@pytest.mark.parametrize(
    ("source", "same"),
    [
        ("1 / (1 + exp(-Z))", "(1 + tanh(Z / 2)) / 2"),
        ("1 / (1 + k * exp(-Z))", "(1 + tanh((Z - log(k)) / 2)) / 2"),
        ("sech(Z)**2", "(1 - tanh(Z)**2)"),
        ("1 / cosh(Z)**4", "(1 - tanh(Z)**2)**2"),
        ("heaviside(t - k) * exp(-Z)", "heaviside(t - k) * exp(-abs(Z))"),
        ("max(0, t - k) * exp(-Z)", "max(0, t - k) * exp(-abs(Z))"),
        ("heaviside(t - k) * sqrt(t - k)", "heaviside(t - k) * sqrt(abs(t - k))"),
    ],
)
def test_what_overflows_and_is_then_finite_keeps_its_gradient(source, same):
    def rates_and_slopes(text):
        equation = heated(text.replace("Z", "((t - k) / 0.005)"))
        k, t = torch.full((5,), 0.5, requires_grad=True), [0, 0.3, 0.497, 0.503, 1]
        rates = equation.tendency(equation.start(u=0, k=k, t=t))[:, 0, 8]
        return rates, torch.autograd.grad(rates.sum(), k)

    torch.testing.assert_close(*map(rates_and_slopes, (source, same)), atol=1e-4, rtol=1e-4)


def test_an_instant_is_fitted_through_a_sigmoid():
    equation, k = heated("1 / (1 + exp(-(t - k) / 0.005))"), torch.tensor(0.5, requires_grad=True)
    last(equation, equation.start(u="sin(2 * pi * x)", k=k), 1).square().mean().backward()
    assert k.grad.item() == pytest.approx(-0.3026, abs=2e-4)


def test_a_source_that_overflows_before_it_is_switched_on_is_solved():
    equation = Equation({"u": "heaviside(t - 10) * exp(-(t - 10) / 0.1)"}, box(4), dt=0.02)
    assert last(equation, equation.start(u=0), 11).mean().item() == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        "sin(9 * k * t)**2",
        "exp(-(t - k)**2 / 0.1)",
        "exp(-(t - k)**2 / 0.1 - x)",
        "1 / (1 + (t - k)**2)",
    ],
)
def test_a_smooth_source_cuts_no_step(source, evaluations):
    equation = heated(source)
    start = equation.start(u=1, k=torch.linspace(0.31, 0.97, 16))
    assert evaluations(last, equation, start, 1) < 1.2 * 4 * 100


@pytest.mark.parametrize("method", [None, "implicit"])
@pytest.mark.parametrize(
    "source", ["exp(-((t - k) / 0.05)**2)", "t**2", "t**5", "max(0, t - 0.505)"]
)
def test_a_start_from_rest_needs_no_shorter_step(source, method):
    equation = heated(source)
    last(equation, equation.start(u=0, k=0.5), 0.8, method)


def test_a_source_that_rises_from_underflow_needs_few_parts(evaluations):
    equation = heated("1 / (1 + exp(-(t - k) / 0.005))")
    assert evaluations(last, equation, equation.start(u=0, k=0.5), 1) < 2500


@pytest.mark.parametrize("method", [None, "implicit"])
def test_a_switch_is_named_unless_it_is_on_a_step_but_for_rounding(method):
    equation = heated("heaviside(t - k)")
    last(equation, equation.start(u=0, k=0.07 * 3).double(), 0.21, method)
    with pytest.warns(UserWarning, match=r"at t = 0\.213, .* on a multiple of dt"):
        last(equation, equation.start(u=0, k=0.213, t=0.1), 0.6, method)


WAVE = {"u": "v", "v": "k**2 * laplacian(u)"}
REACTION = {"u": "k * a * a - k * u * u", "a": "-k * a * a"}


@pytest.mark.filterwarnings("error:.*do not trust a gradient")
@pytest.mark.parametrize(
    ("rates", "walls", "start", "is_whole"),
    [
        (WAVE, "periodic", {"u": "sin(2 * pi * x)", "v": 0, "k": 0.5}, False),
        (WAVE, "value 0", {"u": "sin(pi * x)", "v": 0, "k": 0.7}, False),
        (
            {"u": "div(k * (2 + sin(2 * pi * x)) * grad(u))"},
            "periodic",
            {"u": "sin(2 * pi * x)", "k": 0.01},
            False,
        ),
        ({"u": "0.01 * laplacian(u) + 1e-6 * x - k * u**2"}, "flux 0", {"u": 0, "k": 1e6}, True),
        (REACTION, "flux 0", {"u": 0, "a": 1e-6, "k": 1e6}, True),
        ({"u": "k * u * sqrt(1 - u)"}, "flux 0", {"u": "0.995 * sin(pi * x)", "k": 0.2}, True),
        ({"u": "-k * log(u / (1 - u))"}, "flux 0", {"u": "0.5 + 0.495 * x", "k": 0.1}, True),
        ({"u": "-u * sqrt(1 - k)"}, "flux 0", {"u": 1, "k": 0.995}, False),
    ],
)
def test_a_gradient_is_checked_at_little_cost(rates, walls, start, is_whole, evaluations):
    equation = Equation(rates, box(64), {"x": walls}, {"k": ANY})
    k = torch.tensor(start["k"], requires_grad=True)
    states = equation.start(**start | {"k": k})
    plain = evaluations(last, equation, states.detach(), 0.4)
    assert evaluations(last, equation, states.clone() if is_whole else states, 0.4) < 3 * plain


def test_a_gradient_through_a_jump_with_a_field_is_reported():
    equation = Equation({"u": "1 + heaviside(u - 0.033)"}, box(4))
    last(equation, start := equation.start(u=0).requires_grad_(), 0.02)
    distrust = pytest.warns(UserWarning, match="jumps with a field, so do not trust a gradient")
    with pytest.warns(UserWarning, match="too long"), distrust:
        last(equation, start, 0.04)


def test_the_highest_waves_take_one_more_evaluation_of_a_nonlinearity(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "sqrt", Function(root := mock.Mock(wraps=torch.sqrt)))
    equation = Equation({"u": "div(grad(u) / sqrt(1 + dot(grad(u), grad(u))))"}, box(4, 3))
    equation.tendency(equation.start(u=0))
    assert root.call_count == 2
