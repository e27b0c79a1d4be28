"""Training on from a trained solver."""

import shutil

import pytest
import torch

import nstagger
from nstagger.training.config_files import read_config

from ..helpers import TINY, TINY_CHANNEL


@pytest.mark.parametrize("config", [TINY, TINY_CHANNEL], ids=lambda path: path.stem)
def test_a_run_starts_as_its_source_ended_and_resumes_without_it(tmp_path, config):
    first = nstagger.train(config, tmp_path / "first", overrides={"training.steps": 5})
    overrides = {
        "training.start_from": str(tmp_path / "first"),
        "training.learning_rate": 1e-12,
        "training.seed": 1,
        "training.steps": 1,
    }
    second = nstagger.train(config, tmp_path / "second", overrides=overrides)
    states = first.problem.sample(1)
    torch.testing.assert_close(second.rollout(states, 4), first.rollout(states, 4))
    shutil.rmtree(tmp_path / "first")
    overrides["training.steps"] = 2
    nstagger.train(config, tmp_path / "second", overrides=overrides, resume=True)
    info = nstagger.load(tmp_path / "second").info
    assert (info["steps"], info["started_from"]["steps"]) == (2, 5)


@pytest.mark.parametrize(
    ("source", "message"),
    [("cavity", "solves Cavity"), ("periodic", r"has model\.n_modes"), ("nowhere", "run folder")],
)
def test_a_source_that_does_not_fit_is_refused(tmp_path, source, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        nstagger.train(TINY, tmp_path / "run", overrides={"training.start_from": source})
    assert not (tmp_path / "run").exists()


def test_scales_that_were_loaded_stay_when_the_time_step_changes(tmp_path):
    nstagger.train(TINY_CHANNEL, tmp_path / "first", overrides={"training.steps": 1})
    overrides = {
        "training.start_from": str(tmp_path / "first"),
        "training.steps": 1,
        "problem.dt": 2,
    }
    overrides["data.problem"] = {"inflow": [0.2, 0.3]}
    returned = nstagger.train(TINY_CHANNEL, tmp_path / "second", overrides=overrides)
    states = returned.problem.sample(1)
    assert torch.equal(
        returned.rollout(states, 4), nstagger.load(tmp_path / "second").rollout(states, 4)
    )


def test_a_path_is_relative_to_its_config_and_a_shipped_name_is_no_path(tmp_path):
    for source, expected in (("earlier", str(tmp_path / "earlier")), ("cavity", "cavity")):
        (tmp_path / "c.toml").write_text(f"{TINY.read_text()}start_from = '{source}'\n")
        assert read_config(tmp_path / "c.toml").training.start_from == expected
