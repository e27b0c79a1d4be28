"""Saying when to distrust a rollout."""

import pytest
import torch

import nstagger
from nstagger.problems.assessment import relative_gaps
from nstagger.report import percent
from nstagger.runtime.audit import unbeaten
from nstagger.runtime.loading import shipped_solvers

from ..helpers import ROOT, TINY, TINY_CHANNEL


@pytest.fixture(scope="module")
def solver():
    return nstagger.load("periodic")


@pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
def test_the_verdicts_agree_with_the_true_errors(solver):
    problem = solver.problem
    usual = problem.sample(4, seed=5)
    states = torch.cat([usual, 4 * usual[:2], usual[:2] + 0.03 * torch.randn_like(usual[:2])])
    found, truth = (run(states, 200, 200)[:, 1:] for run in (solver.rollout, problem.solve))
    errors = relative_gaps(problem, found, truth)["omega"][:, 0]
    assert errors[4:].min() > 5 * errors[:4].mean()
    assert solver.audit(states, 200).tolist() == [True] * 4 + [False] * 4


@pytest.mark.filterwarnings("error")
def test_a_wild_state_is_false_and_leaves_the_others_alone(solver):
    states = solver.problem.sample(3, seed=5) * torch.tensor([1, 1e6, 1]).view(3, 1, 1, 1)
    assert solver.audit(states, 200).tolist() == [True, False, True]


def test_it_takes_two_rollouts_and_no_whole_classical_run(monkeypatch):
    solver, steps, calls = nstagger.load("periodic"), [], []
    implicit = type(solver.problem.methods()["implicit"])
    march = implicit.march
    monkeypatch.setattr(implicit, "march", lambda *a: (steps.append(1) or x for x in march(*a)))
    solver.model.subsolvers[0].register_forward_hook(lambda *_: calls.append(1))
    solver.audit(solver.problem.sample(1), 200)
    assert len(calls) <= 2 * 5
    assert 0 < len(steps) < 100


def test_a_network_that_has_gone_wrong_is_not_trusted():
    solver = nstagger.load("periodic")
    solver.stepper.increment_scale.mul_(1.05)
    assert not solver.audit(solver.problem.sample(3), 200).any()


def test_training_stores_the_calibration_and_the_error_that_evaluate_finds(tiny_solver):
    assert tiny_solver.info["audit"]["margin"] > 1
    report = nstagger.evaluate(tiny_solver)["error_all"]
    for name, errors in tiny_solver.info["errors"].items():
        assert errors["omega"] == pytest.approx(report[name]["omega"]["mean"], rel=0.5)


def test_a_solver_that_does_not_beat_a_trivial_answer_is_never_trusted(run, tmp_path):
    useless = nstagger.train(TINY, tmp_path / "useless", overrides={"training.steps": 1})
    assert not useless.audit(useless.problem.sample(4), 24).any()
    printed = run("simulate", tmp_path / "useless")
    assert "do NOT trust this solver" in printed
    assert f"solver: omega {percent(useless.errors['solver']['omega'])}" in printed


def test_an_untrained_channel_solver_is_not_trusted(tmp_path):
    settings = {"training.steps": 1, "training.learning_rate": 1e-9, "data.horizon": 4}
    useless = nstagger.train(TINY_CHANNEL, tmp_path, overrides=settings)
    assert not useless.audit(useless.problem.sample(2), 4).any()


@pytest.mark.parametrize("name", shipped_solvers())
def test_shipped_solvers_come_calibrated_and_measured(name):
    info = nstagger.load(name).info
    assert info["audit"]["margin"] > 1
    assert not unbeaten(info["errors"])


@pytest.mark.parametrize("name", ["run", "channel", "mesh"])
def test_an_older_checkpoint_calibrates_on_first_use(name, tmp_path):
    old = nstagger.load(ROOT / "tests/io/version1" / name)
    assert "audit" not in old.info
    verdicts = old.audit(old.problem.sample(2), 4)
    assert (verdicts.shape, verdicts.dtype) == ((2,), torch.bool)
    old.save(tmp_path / "new.safetensors")
    assert nstagger.load(tmp_path / "new.safetensors").info["audit"] == old.info["audit"]


def test_the_cheap_checks_name_their_cause(solver):
    states = solver.problem.sample(1)
    with pytest.warns(nstagger.OutOfRangeWarning, match="past the horizon of training, 200"):
        solver.rollout(states, 240, 240)
    with pytest.warns(nstagger.OutOfRangeWarning, match="as rough as"):
        solver.rollout(states + 0.01 * torch.randn_like(states), 0)


def test_simulate_prints_the_verdict(run):
    command = "simulate", "periodic", "--steps", 40, "--no-compare"
    assert run(*command, "--json")["trusted"] == [True]
    assert "Audit" not in run(*command, "--no-audit")


def test_the_cavity_is_trusted_from_rest_but_not_from_a_rough_start():
    solver = nstagger.load("cavity")
    problem, usual = solver.problem, solver.problem.sample(1)
    noise = torch.randn_like(usual) * problem.free_points()
    rough = (
        usual
        + 0.2 * noise * problem.fields(usual)["omega"].std() / problem.fields(noise)["omega"].std()
    )
    assert solver.audit(torch.cat([usual, 0 * usual, rough]), 540).tolist() == [True, True, False]
