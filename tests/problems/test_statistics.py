"""Errors over a field's variation, and judging a chaotic flow."""

import math
from types import SimpleNamespace

import pytest
import torch

from nstagger import Equation
from nstagger.problems import assessment, statistics
from nstagger.runtime.audit import unbeaten

LINE = Equation({"u": "-dx(u)"}, {"x": [0, 1, 32]})
ANGLES = 2 * math.pi * LINE.space.coordinates()[None, None]


def test_an_offset_does_not_hide_an_error():
    truth = 300 + ANGLES.sin()[0]
    gaps = statistics.gaps_of_variation(LINE, truth + 0.1 * ANGLES.cos()[0], truth)
    assert gaps["u"].item() == pytest.approx(0.1)


def test_a_field_that_is_zero_or_uniform_has_a_finite_error():
    pair = Equation({"u": "v", "v": "0"}, LINE.domain)
    truth = pair.start(u=torch.tensor([[0.7], [0]]).expand(2, 32), v=0)
    found = truth + 0.07
    gaps = assessment.relative_gaps(pair, found[:, None], truth[:, None])
    for each in (gaps, statistics.gaps_of_variation(pair, found, truth)):
        assert each["u"].flatten().tolist() == pytest.approx([0.1, 1])
        assert each["v"].flatten().tolist() == [1, 1]  # whatever the units of u
    assert not assessment.relative_gaps(pair, truth[:, None], truth[:, None])["v"].any()
    truth = torch.cat([ANGLES.sin(), 0 * ANGLES], 2)
    errors = statistics.statistical_errors(pair, truth + 0.1 * ANGLES.sin(), truth)
    assert errors["v spectrum"] == 1


def test_the_spectrum_holds_each_waves_mean_square():
    spectrum = statistics.spectra(LINE, 7 + 2 * ANGLES.sin() + (3 * ANGLES).cos())["u"]
    torch.testing.assert_close(spectrum[:4], torch.tensor([2, 0, 0.5, 0]).double())
    walled = Equation(LINE.rates, LINE.domain, {"x": ["flux 0", "flux 0"]})
    wave = (3 * math.pi * walled.space.coordinates()[None, None]).cos()
    assert statistics.spectra(walled, wave)["u"][2].item() == pytest.approx(0.5)


def test_the_correlation_time_of_a_wave_that_slips():
    slipping = (ANGLES + 0.1 * torch.arange(20).view(-1, 1, 1)).sin()
    steps = statistics.correlated_steps(LINE, slipping, ANGLES.sin().expand_as(slipping), 5)
    assert steps["u"] == pytest.approx(5 * math.acos(0.8) / 0.1, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "is_chaotic"), [("-u * dx(u)", True), ("-dx(u) - 0.25 * u", False)]
)
def test_only_a_chaotic_flow_is_judged_by_statistics(rate, is_chaotic):
    """The candidate is the classical solver from a start that is slightly off, or else far off."""
    rates = {"u": f"{rate} - laplacian(u) - laplacian(laplacian(u))"}
    start = {"u": {"random_field": 4, "within": [-2, 2]}}
    problem = Equation(rates, {"x": [0, 60, 64]}, initial=start, dt=0.25, scheme="dealiased")

    def rollout(states, steps, every):
        return problem.solve(1.02 * states if is_chaotic else -states, steps, every)

    model = SimpleNamespace(temporal_factor=4, interpolated=lambda *_: None)
    solver = SimpleNamespace(problem=problem, model=model, device="cpu", horizon=600)
    solver.rollout, solver.stepper = rollout, SimpleNamespace(reseed_every=0)
    report = assessment.against_classical(solver, 8, 0, None)
    assert report["error_variation"]["solver"]["u"]["mean"] > 0.5
    assert ("statistics" in report) == is_chaotic
    errors = problem.judge.yardstick.measure(solver, problem.sample(4))
    assert list(errors["solver"]) == ["u spectrum" if is_chaotic else "u"]
    if is_chaotic:
        assert not unbeaten(errors)
        own, kept = (each["u"] for each in report["statistics"].values())
        assert own["energy"] == pytest.approx(own["true energy"], rel=0.1)
        assert own["correlation time"] > 5 * kept["correlation time"]


def test_a_solver_must_beat_a_trivial_answer_in_every_field_that_moves():
    kept = {"h": 0.5, "u": 1.0, "still": 0.0}
    assert unbeaten({"solver": {"h": 0.1, "u": 1.07, "still": 0.0}, "kept": kept}) == ["kept"]
    assert unbeaten({"solver": {"h": 0.1, "u": 0.1, "still": 1e-8}, "kept": kept}) == []
