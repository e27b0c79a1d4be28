"""Configs with stages, and networks with complex weights or dropout."""

import dataclasses
import json
import tomllib

import pytest
import torch
from torch import nn

import nstagger
from nstagger.nn import registry
from nstagger.run_settings import RunSettings
from nstagger.runtime.loading import shipped_solvers
from nstagger.training.config_files import read_config, read_stages
from nstagger.training.resuming import as_resumed
from nstagger.training.run import Interrupted

from ..helpers import TINY
from .test_survival import assert_bit_equal

BASE = tomllib.loads(TINY.read_text())
FIRST, SECOND = {"steps": 20}, {"steps": 20, "learning_rate": 1e-3}
STAGED = BASE | {"stages": [{"training": FIRST}, {"training": SECOND}]}


def of_training(settings):
    return {f"training.{key}": value for key, value in settings.items()}


@pytest.mark.parametrize("reports_before_the_stop", [None, 1, 3])
def test_stages_are_runs_that_start_from_each_other(tmp_path, reports_before_the_stop):
    def progress(stage, *_):
        reports.extend([stage] * (stage == "train"))
        if len(reports) == reports_before_the_stop:
            raise Interrupted

    reports, out = [], tmp_path / "staged"
    if reports_before_the_stop:
        with pytest.raises(Interrupted):
            nstagger.train(STAGED, out, progress=progress)
    solver = nstagger.train(STAGED, out, resume=bool(reports))
    assert solver.info["started_from"]["steps"] == 20
    nstagger.train(TINY, tmp_path / "a", overrides=of_training(FIRST))
    later = of_training(SECOND | {"start_from": str(tmp_path / "a")})
    nstagger.train(TINY, tmp_path / "b", overrides=later)
    assert_bit_equal(out, tmp_path / "b")
    with pytest.raises(FileExistsError, match="--resume"):
        nstagger.train(STAGED, out)


def test_a_folder_of_other_files_is_refused_before_the_first_stage(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match="not empty"):
        nstagger.train(STAGED, tmp_path)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_run_of_a_preset_that_had_no_stages_goes_on_alone(tmp_path):
    small = {"data.trajectories": 1, "data.problem.grid": [48, 24], "training.steps": 1}
    nstagger.train(read_config("channel", small).tables(), tmp_path)
    with pytest.warns(UserWarning, match="its own"):
        solver = nstagger.train(
            "channel", tmp_path, overrides=small | {"training.steps": 2}, resume=True
        )
    assert (solver.info["steps"], solver.stepper.passes) == (2, 2)
    assert not (tmp_path / "stage-1").exists()


@pytest.mark.parametrize("name", shipped_solvers())
def test_each_shipped_solver_is_what_its_preset_makes(name):
    solver = nstagger.load(name)
    info, stages = solver.info, list(read_stages(name))
    asked = stages[-1].tables()
    assert stages[-1].problem == solver.problem
    made = asked["model"] | asked.get("run", {})
    for key, value in solver.stepper.options.items():
        assert made.get(key, 0) == value
    for stage in reversed(stages):
        used = read_config(info["config"])
        assert (used.model, used.data) == (stage.model, stage.data)
        assert (info["steps"], used.training.learning_rate) == (
            stage.training.steps,
            stage.training.learning_rate,
        )
        info = info.get("started_from")


class Spectral(nn.Module):
    def __init__(self, in_channels, out_channels):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(in_channels, out_channels, 8, 5, dtype=torch.cfloat))
        self.dropout = nn.Dropout(0.1)

    def forward(self, x):
        modes = torch.fft.rfft2(self.dropout(x))
        return torch.fft.irfft2(torch.einsum("bixy,ioxy->boxy", modes, self.weight)) / 10


@pytest.mark.filterwarnings("error:.*imaginary")
@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_complex_weights_learn_and_dropout_resumes_bit_equal(tmp_path, monkeypatch, optimizer):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    nstagger.nn.register_network("spectral", Spectral)
    training = {"optimizer": optimizer, "schedule": "step", "batch": 2, "learning_rate": 0.05}
    config = BASE | {"model": {"network": "spectral", "temporal_factor": 2}, "training": training}
    config["data"] = BASE["data"] | {"problem": {"field_sigma": 500.0}}

    def trained(name, steps):
        nstagger.train(config, tmp_path / name, overrides={"training.steps": steps}, resume=True)
        torch.rand(3)
        return nstagger.load(tmp_path / name)

    early, late = trained("parts", 10), trained("whole", 40)
    trained("parts", 40)
    assert_bit_equal(tmp_path / "parts", tmp_path / "whole")
    assert late.errors["solver"]["omega"] < 0.9 * early.errors["solver"]["omega"]
    before, after = (solver.model.subsolvers[0].weight.detach() for solver in (early, late))
    assert (after - before).imag.abs().mean() > 0.1


def test_a_stage_with_another_network_is_refused_before_the_first_trains(tmp_path):
    with pytest.raises(ValueError, match=r"stage 2 starts from weights with model\.n_layers = 2"):
        nstagger.train(BASE | {"stages": [{}, {"model": {"n_layers": 3}}]}, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_stage_changes_a_problem_that_is_given_as_an_object():
    problem = nstagger.problems.Periodic(16, viscosity=0.01)
    first, last = read_stages(BASE | {"problem": problem, "stages": [{}, {"problem": {"dt": 0.5}}]})
    assert (first.problem, last.problem) == (problem, dataclasses.replace(problem, dt=0.5))


def test_a_resume_refuses_a_change_to_a_stage_that_is_over(tmp_path):
    def resumed(rate):
        stages = [{"training": {"learning_rate": rate}}, {}]
        nstagger.train(BASE | {"stages": stages}, tmp_path, overrides=short, resume=True)

    short = {"training.steps": 1}
    resumed(0.01)
    resumed(0.01)
    with pytest.raises(ValueError, match=r"stage-1: training\.learning_rate was 0\.01"):
        resumed(0.02)


def test_a_presets_settings_of_a_run_yield_to_the_users_and_to_a_stored_runs(tmp_path):
    config = read_config("tunnel", {"model.tolerance": 0.01})
    assert (config.model.tolerance, config.run.tolerance, config.run.line_search) == (
        0.01,
        None,
        True,
    )
    tables = read_config("tunnel").tables()
    del tables["run"]
    (tmp_path / "config.json").write_text(json.dumps(tables))
    overrides = {"run.spare_passes": 1}
    resumed = as_resumed(read_config("tunnel", overrides), tmp_path, "tunnel", overrides)
    assert resumed.run == RunSettings(spare_passes=1)
