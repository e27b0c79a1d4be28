"""An equation's steps where they are hard to judge: switches, pulses and gradients."""

import math
from contextlib import nullcontext

import pytest
import torch

from nstagger import Equation
from nstagger.problems.equation.program import Program

from .equations import box, exactly, last

pytestmark = pytest.mark.filterwarnings("error:dt=", "ignore::nstagger.OutOfRangeWarning")


def test_the_implicit_method_warns_of_a_step_that_becomes_too_long():
    equation = Equation({"u": "-t * u"}, box(4), dt=0.1)
    start = equation.start(u=1)
    equation.solve(start, 10, method="implicit")
    with pytest.warns(UserWarning, match=r"dt=0.1 is too long.* Try dt=0.05"):
        equation.solve(start, 80, 4, method="implicit")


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
    wave = (3 * math.tau * x).cos()
    end = last(equation, equation.start(u=amounts[0] * wave, v=1, w=0, f=amounts[1]), 1.1)
    (2 * (end[0, 0] * wave).mean() + 90 * end[0, 2, 0]).backward()
    assert amounts.grad.tolist() == pytest.approx(
        [math.cos(3.3 * math.tau), math.sin(99)], abs=5e-3
    )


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
