"""Reading an equation's text and tables."""

import contextlib
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from nstagger import Equation
from nstagger.problems.equation.parsing import CALLS

LINE = {"x": [0, 1, 8]}
SQUARE = LINE | {"y": [0, 2, 8]}


def stated(text, domain=LINE, **tables):
    return Equation({"u": text}, domain, **{"given": {"nu": 0.5}} | tables)


@pytest.mark.parametrize(
    ("text", "fix", "place"),
    [
        ("1 + u^2", "as in u**2", 5),
        ("2u", "write 2 * u", 1),
        ("nu laplacian(u)", "write nu * laplacian", 3),
        ("2(u + 1)", "write 2 * (", 1),
        ("(u + 1)(u - 1)", "write ) * (", 7),
        ("u(1 - u)", "write u * (...)", 0),
        ("nu * laplacien(u)", "did you mean laplacian?", 5),
        ("lap(u)", "did you mean laplacian?", 0),
        ("mu * u", "Add it to given", 0),
        ("U", "did you mean u?", 0),
        ("nuu", "did you mean nu * u?", 0),
        ("nu * u_xx", "did you mean dx(dx(u))?", 5),
        ("dxx(u)", "did you mean dx(dx(u))?", 0),
        ("dx(u, 2)", "write dx(dx(u))", 0),
        ("dy(u)", "no axis y", 0),
        ("sin u", "write sin(...)", 4),
        ("u + sin", "write sin(...)", 4),
        ("np.sin(u)", "without a module", 2),
        ("u_t = u", "only the right-hand side", 4),
        ("ν + u²", "as in u**2", 5),
        ("u − 1", "plain -", 2),
        ("sin(u", "never closed", 3),
        ("u *", "amiss", 3),
        ("0,5 * u", "decimals with a point", 0),
        ("u / (nu - nu)", "division by zero", 5),
        ("u + log(-1)", "not a finite number", 4),
        ("grad(u)", "take its div", 0),
        ("grad(u) * grad(u)", "dot(a, b)", 0),
        ("curl(u)", "two or three axes", 0),
        ("", "empty", 0),
        ("u # growth", "comment", 2),
        ("u if x else 0", "heaviside", 2),
        ("dt(u)", "derivative in time", 0),
        ("rand(u)", "random_field", 0),
    ],
)
def test_a_mistake_is_pointed_at_with_its_fix(text, fix, place):
    with pytest.raises(ValueError, match=r"^rates\.u: ") as caught:
        stated(text)
    reason, shown, pointer = str(caught.value).split("\n")
    assert fix in reason
    assert (shown[4:], pointer[4:].index("^")) == (text, place)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("9**9**9", "finite"),
        ("u * 9**9**9**9", "finite"),
        ("1e999 * u", "finite"),
        ("u * " + "9" * 3000, "finite"),
        ("1e200 * u * 1e200", "finite"),
        ("u+" * 3000 + "u", "too long"),
        ("u+" * 1000 + "u", "too many terms"),
        ("(" * 1000 + "u" + ")" * 1000, "too deeply"),
        ("-" * 3000 + "u", "too deeply"),
        ("sin(" * 60 + "u" + ")" * 60, "too large"),
        ("laplacian(" * 30 + "u" + ")" * 30, "order 8"),
        ("dx(" * 8 + "*".join(f"sin({k}*x)" for k in range(1, 20)) + ")" * 8, "too large"),
        ("a60", "too large|too deeply"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_too_large_is_refused(text, reason):
    doubling = {f"a{k + 1}": f"sin(a{k}) * cos(a{k})" for k in range(60 * (text == "a60"))}
    with pytest.raises(ValueError, match=reason):
        stated(text, SQUARE, given={"a0": "u", **doubling})


def test_a_power_of_a_sum_is_never_expanded():
    equation = stated("((u + x + nu)**1000)**1000 + (u + u)**1e9")
    assert not equation.tendency(torch.full((1, 1, 8), -0.4)).any()


@pytest.mark.parametrize(
    "text",
    ["__import__('os').mkdir('ran')", "u.__class__", "[u for u in x]", "lambda: u", "(u := 1)"],
)
def test_text_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"rates\.u"):
        stated(text)
    assert not list(tmp_path.iterdir())


WORDS = [*CALLS, *"uxyt+-*/(),[] .", "**", "nu", "2", "0", "1e9", "pi", "(u)", "(u)", "grad(u)"]


@settings(max_examples=250)
@given(st.text() | st.lists(st.sampled_from(WORDS), max_size=10).map("".join))
def test_any_text_is_an_equation_or_a_clear_error(text):
    try:
        equation, message = stated(text, SQUARE), ""
    except ValueError as error:
        message = str(error)
    if message:
        assert message.startswith(("rates.u: ", "a term in the coordinates"))
    else:
        states = torch.ones(2, equation.channels, 8, 8)
        assert equation.tendency(states).shape == (2, 1, 8, 8)


def _binary(sign, function):
    return lambda a, b: (f"({a[0]} {sign} {b[0]})", function(a[1], b[1]))


def _unary(form, function):
    return lambda a: (form.format(a[0]), function(a[1]))


U, X = np.linspace(-0.9, 0.8, 8), np.arange(8) / 8
FORMULAS = st.recursive(
    st.sampled_from([("u", U), ("x", X), ("nu", 0.5), ("2", 2.0), ("0", 0.0), ("pi", math.pi)]),
    lambda inner: st.one_of(
        *(st.builds(_binary(*b), inner, inner) for b in [("+", np.add), ("-", np.subtract)]),
        st.builds(_binary("*", np.multiply), inner, inner),
        st.builds(_binary("/ 3 *", lambda a, b: a / 3 * b), inner, inner),
        inner.map(_unary("(-{}**2)", lambda a: -(a**2))),
        inner.map(_unary("(1 / (1 + abs({})))", lambda a: 1 / (1 + abs(a)))),
        inner.map(_unary("(2**tanh({}))", lambda a: 2 ** np.tanh(a))),
        inner.map(_unary("max(sin({}), 0.2)", lambda a: np.maximum(np.sin(a), 0.2))),
        inner.map(_unary("mean({})", np.mean)),
    ),
    max_leaves=8,
)


@settings(max_examples=100)
@given(FORMULAS)
def test_a_formula_means_what_it_does_in_numpy(formula):
    found = stated(formula[0]).tendency(torch.tensor(U)[None, None])
    np.testing.assert_allclose(found[0, 0], np.broadcast_to(formula[1], 8), 1e-9, 1e-9)


@pytest.mark.parametrize("name", [k for k, n in CALLS.items() if n == 1 and k.isalpha()][8:-2])
def test_a_formula_in_the_coordinates_is_derived_exactly(name):
    """It need not be periodic. A difference of its values is the reference."""

    def at(text):
        return stated(text).tendency(torch.zeros(1, 1, 8).double())

    def shifted(by):
        return at(f"{name}(0.1 + (x + {by})**2 / 2)")

    expected = (shifted(1e-6) - shifted(-1e-6)) / 2e-6
    torch.testing.assert_close(at(f"dx({name}(0.1 + x**2 / 2))"), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("text", ["max(x, 0.4)", "x * heaviside(x - 0.4)", "abs(x - 0.4) * x"])
def test_a_formula_with_a_kink_need_not_be_periodic(text):
    found = stated(f"dx(dx({text} + x**2))").tendency(torch.zeros(1, 1, 8))[0, 0]
    expected = [0.0, 4.0] if "abs" in text else [2.0, 2.0]
    assert found[[0, -1]].tolist() == pytest.approx(expected, abs=1e-5)


def test_ends_and_draws_may_name_fixed_givens():
    given = {"L": 3, "phase": {"uniform": ["pi", "2 * pi"]}}
    initial = {"u": {"random_field": "L / 4", "within": ["-L", "L"]}}
    equation = stated("u", {"x": ["-L", "L", 8]}, given=given, initial=initial)
    u, phase = equation.sample(16).unbind(1)
    assert (equation.space.axes[0].length, u.abs().max()) == (6, 3)
    assert math.pi < phase.min() < phase.max() < 2 * math.pi


def test_a_wall_may_be_written_with_a_sign():
    plain, signed = (["value 1", "flux -2"], ["value = 1", "flux: -2"])
    assert len({stated("u", boundary={"x": walls}).space.axes[0] for walls in (plain, signed)}) == 1


def test_names_may_be_greek_or_keywords_and_text_may_have_lines():
    equation = Equation({"θ": "lambda * θ\n  + µ * e"}, LINE, given={"lambda": 2, "µ": 3, "e": 5})
    assert equation.tendency(torch.ones(1, 1, 8)).unique().item() == pytest.approx(17)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rates": "laplacian(u)"}, "rates must be a table"),
        ({"rates": {}}, "number of fields"),
        ({"rates": {"x": "0"}}, "rename it"),
        ({"rates": {"a b": "0"}}, "no name"),
        ({"rates": {"u": None}}, "finite number"),
        ({"rates": {"u": "1 / x"}}, "not finite somewhere"),
        ({"domain": {"y": [0, 1, 8]}}, "needs the axes x"),
        ({"domain": {"x": [0, 1]}}, r"\[from, to, points\]"),
        ({"domain": {"x": [1, 0, 8]}}, "larger one"),
        ({"domain": {"x": [0, 1, 8.5]}}, "whole number"),
        ({"domain": {"x": [0, 1, 5000]}, "boundary": {"x": "flux 0"}}, "limit is 2,048"),
        ({"boundary": {"y": "periodic"}}, "unknown axis"),
        ({"boundary": {"x": ["dirichlet 0", "flux 0"]}}, "value 300"),
        ({"boundary": {"x": ["value", "flux 0"]}}, "value 300"),
        ({"boundary": {"x": ["periodic", "flux 0"]}}, "value 300"),
        ({"boundary": {"x": "flux -u"}}, "no field"),
        ({"boundary": {"x": {}}}, "lacks the walls of u"),
        ({"boundary": {"x": {"w": "flux 0"}}}, "unknown field"),
        ({"given": {"u": 1}}, "both in rates and in given"),
        ({"given": {"a": "b", "b": "2 * a"}}, "defined by itself"),
        ({"given": {"a": [0, 1]}}, "uniform"),
        ({"given": {"a": ["y", "-x"]}}, "a vector as text"),
        ({"given": {"a": torch.ones((), requires_grad=True)}}, "no gradient"),
        ({"given": {"a": {"uniform": [0, "x"]}}}, "fixed numbers"),
        ({"rates": {"u_t": "dx(u)"}}, "name a rate by its field, u,"),
        ({"given": {"a": math.nan}}, "finite number"),
        ({"given": {"a": np.ones(8)}}, "plain data"),
        ({"given": {"a": {"loguniform": [1, 2]}}}, "did you mean 'log_uniform'"),
        ({"given": {"a": {"log_uniform": [0, 1]}}}, "positive"),
        ({"given": {"a": {"uniform": [2, 1]}}}, r"\[low, high\]"),
        ({"given": {"a": {"uniform": [1, 2], "within": [0, 1]}}}, "only the last"),
        ({"initial": {"w": 0}}, "unknown field in initial"),
        ({"initial": {"u": {"random_field": -1}}}, "correlation length"),
        ({"given": {f"a{k}": "1" + " " * 3000 for k in range(9)}}, "given is too long"),
        (
            {
                "given": {
                    f"a{k}": f"a{min(k, 9) - 1} + sin(a{min(k, 9) - 1})" if k else "x"
                    for k in range(40)
                }
            },
            "10,000",
        ),
        ({"dt": 0}, "positive"),
        ({"scheme": "spectal"}, "did you mean 'spectral'"),
    ],
)
def test_a_bad_table_is_refused_with_the_way_out(tables, message):
    with pytest.raises(ValueError, match=message):
        Equation(**{"rates": {"u": "u"}, "domain": LINE} | tables)


LEAVES = st.none() | st.booleans() | st.floats() | st.integers()
LEAVES |= st.sampled_from(["u", "x", "periodic", "value 1", "flux x", "", 0, 1, 4])
KEYS = st.sampled_from(["u", "x", "a", "uniform", "log_uniform", "random_field", "within"])
DATA = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=5
)


@settings(max_examples=100)
@given(st.sampled_from(["rates", "domain", "boundary", "given", "initial"]), KEYS, DATA)
def test_any_table_is_an_equation_or_refused(table, key, entry):
    tables = {"rates": {"u": "dx(u)"}, "domain": LINE, "initial": {"u": 0}}
    with contextlib.suppress(ValueError, MemoryError):
        equation = Equation(**tables | {table: tables.get(table, {}) | {key: entry}})
        assert equation.sample(1).isfinite().all()


def test_a_grid_past_the_memory_is_refused_before_it_is_made():
    with pytest.raises(MemoryError, match="coarser grid"):
        stated("laplacian(u) + x * y * z", {axis: [0, 1, 10**5] for axis in "xyz"})


def test_importing_the_package_loads_neither_sympy_nor_torch():
    code = "import sys, nstagger; sys.exit(len({'sympy', 'torch'} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", code], check=True)
