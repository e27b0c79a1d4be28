"""Measuring a wake's frequency, and steering it."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nstagger.analysis import control
from nstagger.problems import Channel
from nstagger.problems.channel import wakes


def wave(cycles, length):
    return torch.sin(2 * math.pi * cycles * torch.arange(length) / length + 0.7)


@given(st.floats(3, 11))
def test_both_measures_find_a_known_frequency(cycles):
    assert control.spectral_centroid(wave(cycles, 200)) == pytest.approx(cycles, rel=0.01)
    signal = 0.3 + 0.1 * wave(cycles, 500) + 0.03 * wave(3 * cycles, 500)
    assert wakes.shedding_frequency(signal.tolist(), 0.5) == pytest.approx(cycles / 500, rel=0.01)


def test_a_steady_or_drifting_wake_has_no_frequency():
    assert wakes.shedding_frequency((1e-3 * wave(9, 500)).tolist(), 0.5) is None
    assert wakes.shedding_frequency(torch.linspace(0, 1, 500).tolist(), 0.5) is None


def test_the_probe_is_where_wandel_et_al_put_it():
    problem = Channel()
    assert wakes.wake_probe(problem, problem.start("block")[0]) == (slice(80, 100), slice(40, 60))
    assert wakes.wake_probe(problem, problem.start("pipe")[0]) is None


@given(st.floats(2.6, 7.4), st.sampled_from([1, 30, 0.01, -1, 0, math.nan]))
def test_steering_survives_a_wrong_slope(target, distortion):
    def measure(inflow):
        return 10 * inflow + 0.5, 10 * distortion

    rows = list(control.steer(measure, target, 0.3, (0.2, 0.7), 0.02, 55))
    assert rows[-1]["frequency"] == pytest.approx(target, rel=0.02)
    assert all(0.2 <= row["inflow"] <= 0.7 for row in rows)
    assert len(rows) <= (3 if distortion == 1 else 20)


@pytest.mark.parametrize("target", [1.0, 9.0])
def test_a_target_out_of_reach_is_named(target):
    with pytest.raises(ValueError, match="out of reach"):
        list(control.steer(lambda inflow: (10 * inflow, 10), target, 0.3, (0.2, 0.7), 0.02, 55))


def test_a_target_in_a_gap_is_named():
    def measure(inflow):
        return 10 * inflow + (inflow > 0.4), 10

    with pytest.raises(ValueError, match=r"gap: .* jumps from (3\.9|4)\d* to 5"):
        list(control.steer(measure, 4.5, 0.3, (0.2, 0.7), 0.02, 20))
