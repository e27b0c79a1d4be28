"""An equation's states, given or drawn."""

import math

import numpy as np
import pytest
import torch

from nstagger import Equation

from .equations import ROUGH, box

pytestmark = pytest.mark.filterwarnings("error:dt=", "ignore::nstagger.OutOfRangeWarning")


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


def test_start_reads_arrays_as_netcdf_gives_them():
    equation, values = Equation({"u": "log(u)"}, box(8)), np.arange(8.0)
    assert equation.start(u=values.astype(">f8"))[0, 0].tolist() == values.tolist()
    for gappy in (np.ma.masked_less(values, 3), "1 / x"):
        with pytest.raises(ValueError, match="the initial u holds NaN"):
            equation.start(u=gappy)
    with pytest.raises(ValueError, match="rate of change is not finite at t = 0"):
        equation.solve(equation.start(u=values), 1)
