"""Presets that change, overrides that rule their settings out, and runs that are not the same."""

import json
import shutil
from dataclasses import dataclass

import pytest
import torch

import nstagger
from nstagger.problems import Problem
from nstagger.training import config_files
from nstagger.training.config_files import read_config
from nstagger.training.idle_settings import without_idle_settings
from nstagger.training.trainer import Trainer

from ..helpers import ROOT, TINY
from .test_survival import assert_bit_equal

SHORT = {"training.steps": 2}
LONGER = {"overrides": {"training.steps": 4}, "resume": True}


@pytest.fixture
def preset(tmp_path, monkeypatch):
    """The file of the preset ``tiny``."""
    (folder := tmp_path / "presets").mkdir()
    monkeypatch.setattr(config_files, "_PRESETS", folder)
    return shutil.copy(TINY, folder / "tiny.toml")


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_run_resumes_from_its_own_settings_whatever_its_preset_has_become(
    tmp_path, preset, is_recorded
):
    nstagger.train("tiny" if is_recorded else TINY, tmp_path / "run", overrides=SHORT)
    shutil.copytree(tmp_path / "run", tmp_path / "twin")
    preset.write_text(TINY.read_text().replace("[data]", "[data]\nnoise = 0.1"))
    with pytest.raises(ValueError, match=r"training\.seed was 0 and is now 1"):  # noqa: SIM117
        with pytest.warns(UserWarning, match="its own"):
            nstagger.train("tiny", tmp_path / "run", overrides={"training.seed": 1}, resume=True)
    with pytest.warns(UserWarning, match=r"its own data\.noise"):
        nstagger.train("tiny", tmp_path / "run", **LONGER)
    nstagger.train(TINY, tmp_path / "twin", **LONGER)
    assert_bit_equal(tmp_path / "run", tmp_path / "twin")


def test_another_preset_does_not_resume_a_run(tmp_path, preset):
    nstagger.train("tiny", tmp_path / "run", overrides=SHORT)
    noisy = TINY.read_text().replace("[data]", "[data]\nnoise = 0.1")
    preset.with_stem("noisy").write_text(noisy)
    with pytest.raises(ValueError, match=r"data\.noise was 0\.0"):
        nstagger.train("noisy", tmp_path / "run", **LONGER)


def test_a_setting_that_is_newer_than_a_run_had_its_default(tmp_path):
    shutil.copytree(ROOT / "tests/io/version1/run", tmp_path / "run")
    config = json.loads((tmp_path / "run/config.json").read_text())
    with pytest.raises(ValueError, match="scheme was 'central' and is now 'spectral'"):
        nstagger.train(
            config, tmp_path / "run", overrides={"problem.scheme": "spectral"}, resume=True
        )


@pytest.mark.parametrize(
    ("table", "key", "value"), [("model", "temporal_factor", 2), ("training", "optimizer", "adam")]
)
def test_the_checkpoint_outranks_an_edited_config(tmp_path, tiny_run, table, key, value):
    path = shutil.copytree(tiny_run, tmp_path / "run") / "config.json"
    (config := json.loads(path.read_text()))[table][key] = value
    path.write_text(json.dumps(config))
    with pytest.raises(ValueError, match=f"{key} was"):
        nstagger.train(config, tmp_path / "run", resume=True)


def reacting(reaction):
    @dataclass(frozen=True)
    class Reacting(Problem):
        grid: int = 8
        dt: float = 1e-4

        def sample(self, count, seed=0):
            return torch.rand(count, 1, 8, 8, generator=torch.Generator().manual_seed(seed))

        def residual(self, frames):
            return frames.diff(dim=1) / self.dt - reaction(frames[:, 1:])

    model = {"n_modes": [2, 2], "hidden_channels": 2, "n_layers": 1, "temporal_factor": 1}
    return {"problem": Reacting(), "model": model, "data": {"trajectories": 1, "horizon": 2}}


def test_a_changed_residual_is_refused_and_a_rewritten_one_is_not(tmp_path):
    nstagger.train(reacting(lambda u: u * (1 - u)), tmp_path, overrides=SHORT)
    for other in (lambda u: u * (1.001 - u), lambda u: u.abs() * (1 - u)):
        with pytest.raises(ValueError, match="residual gives other values"):
            nstagger.train(reacting(other), tmp_path, **LONGER)
    assert nstagger.train(reacting(lambda v: v - v**2), tmp_path, **LONGER).info["steps"] == 4


@pytest.mark.filterwarnings("error", "ignore:.*gave way")
@pytest.mark.parametrize(
    ("name", "overrides", "table", "key", "expected"),
    [
        ("demo", {"model.network": "lordnet"}, "model", "n_modes", (12, 12)),
        ("paper-cavity", {"training.schedule": "cosine"}, "training", "decay_every", 5000),
        ("channel", {"model.network": "fno"}, "problem", "grid", (300, 100)),
        ("channel", {"model.spatial_factors": [4, 1]}, "problem", "grid", (300, 100)),
        ("channel", {"model.hidden_channels": 4}, "problem", "grid", (150, 50)),
        ("channel", {"model.extra_inputs": ["tendency"]}, "model", "passes", 1),
        ("channel-long", {"model.joint_frames": False}, "model", "tolerance", 0),
        ("channel3d", {"model.temporal_factor": 2}, "model", "extra_inputs", ("averages",)),
    ],
)
def test_an_override_drops_the_presets_settings_that_it_rules_out(
    name, overrides, table, key, expected
):
    config = without_idle_settings(read_config(name, overrides))
    settings = config.training_problem if table == "problem" else getattr(config, table)
    assert getattr(settings, key) == expected
    Trainer(config, torch.device("meta"))


@pytest.mark.parametrize("name", ["channel", "channel3d"])
def test_a_config_of_the_first_release_starts_from_its_shipped_solver(name):
    first = nstagger.load(ROOT / f"python/nstagger/pretrained/0.1.0/{name}.safetensors")
    trainer = Trainer(read_config(first.info["config"]), torch.device("cpu"))
    with pytest.warns(UserWarning, match=r"release 0\.1\.0"):
        trainer.start_from(name)
    torch.testing.assert_close(trainer.stepper.state_dict(), first.stepper.state_dict())
