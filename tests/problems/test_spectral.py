"""The periodic flow's spectral scheme, its explicit solvers and the rough random field."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nstagger.classical import bases
from nstagger.problems import Cavity, Periodic
from nstagger.training.config_files import read_config

BENCHMARK = read_config("torus-1e-3").problem


def gap(found, exact):
    return ((found - exact).norm() / exact.norm()).item()


@pytest.mark.parametrize("side", [8, 9])
def test_taylor_green_decays_exactly_on_a_coarse_grid(side):
    flow = Periodic(side, viscosity=1e-2, dt=1e-3, forcing="none", scheme="spectral")
    x, y = 4 * math.pi * flow.positions()
    start = (x.sin() * y.sin())[None, None]
    exact = start * math.exp(-32 * math.pi**2 * 1e-2 * 0.1)
    quick = next(flow.quick_frames_at(start, [100]))
    for found in (flow.solve(start, 100, 100)[:, 1], flow.reference(start, 100, 100)[:, 1], quick):
        assert gap(found, exact) < 2e-6


@given(st.integers(6, 15), st.data())
def test_two_waves_advect_each_other_as_the_formula_says(side, data):
    """For ω = cos a + cos b, ω_t = (k x l)(1/|k|² - 1/|l|²) sin a sin b. Nothing aliases."""
    most = bases.highest_frequency(side)
    waves = st.tuples(*[st.integers(-most, most)] * 2).filter(any)
    k, m = (torch.tensor(data.draw(waves), dtype=torch.float64) for _ in range(2))
    flow = Periodic(side, viscosity=0, forcing="none", scheme="spectral")

    def wave(vector):
        phase = 2 * math.pi * torch.tensordot(vector, flow.positions(), 1)
        return phase.cos() * (vector.abs().max() <= most)

    strength = (k[0] * m[1] - k[1] * m[0]) * (1 / k.dot(k) - 1 / m.dot(m))
    frozen = (wave(k) + wave(m)).expand(1, 2, 1, -1, -1)
    expected = strength * (wave(k - m) - wave(k + m)) / 2
    torch.testing.assert_close(-flow.residual(frozen)[0, 0, 0], expected)


def smooth_start(flow):
    x, y = 2 * math.pi * flow.positions()
    return (2 * x.sin() + 3 * (2 * y + x).cos() + 2 * y.sin())[None, None]


def test_refinement_is_spectral_and_central_differences_approach_the_same_flow():
    def last(side, scheme):
        flow = Periodic(side, dt=0.025, scheme=scheme)
        return flow.solve(smooth_start(flow), 40, 40)[0, 1, 0, :: side // 8, :: side // 8]

    exact = last(48, "spectral")
    spectral = [gap(last(side, "spectral"), exact) for side in (8, 16, 32)]
    central = [gap(last(side, "central"), exact) for side in (32, 64)]
    first, second = np.log2(np.divide(spectral[:-1], spectral[1:]))
    assert second > max(6, 1.5 * first)  # the order itself grows
    assert np.log2(central[0] / central[1]) == pytest.approx(2, abs=0.1)


def test_the_implicit_solver_approaches_the_converged_reference():
    flow = Periodic(32, dt=0.1, scheme="spectral")
    start = smooth_start(flow)
    exact = flow.reference(start, 10, 10)[:, 1]
    errors = [gap(replace(flow, dt=1 / n).solve(start, n, n)[:, 1], exact) for n in (10, 20, 40)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


def test_a_flow_that_no_grid_resolves_has_no_reference():
    flow = Periodic(8, viscosity=0, dt=0.5, scheme="spectral")
    with pytest.raises(ValueError, match="do not resolve"):
        flow.reference(10 * torch.randn(1, 1, 8, 8), 10, 10)


def test_the_rough_field_has_the_fno_papers_spectrum():
    states = BENCHMARK.sample(300, seed=3)
    power = bases.to_modes(states).abs().square().mean((0, 1))
    for k in (1, 4, 20):
        expected = 2 * 7**3 * (4 * math.pi**2 * k**2 + 49) ** -2.5
        assert (power[k, 0] + power[0, k]) / 2 == pytest.approx(expected, rel=0.15)


def test_only_the_published_flow_counts_as_the_benchmark():
    assert BENCHMARK.is_benchmark
    for change in ({"scheme": "central"}, {"viscosity": 2e-3}, {"field_tau": 8.0}, {"dt": 0.3}):
        assert not replace(BENCHMARK, **change).is_benchmark


def test_the_cavitys_quick_solver_follows_its_implicit_one():
    flow = Cavity(16, viscosity=0.01, dt=0.005, spin_up=0.1)
    start = flow.sample(2)
    quick, implicit = (next(f(start, [300])) for f in (flow.quick_frames_at, flow.frames_at))
    assert 0 < gap(quick, implicit) < 1e-4
