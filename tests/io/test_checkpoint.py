import json
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import nstagger
from nstagger.io import checkpoint

VERSION_1 = Path(__file__).with_name("version1")


def test_a_version_1_run_opens_whole_and_resumes(tmp_path):
    """Never regenerate these files: they stand for what users have stored."""
    expected = safetensors.torch.load_file(VERSION_1 / "rollout.safetensors")["frames"]
    solver = nstagger.load(VERSION_1 / "run")
    torch.testing.assert_close(solver.rollout(expected[:, 0], 6), expected)
    shutil.copytree(VERSION_1 / "run", tmp_path / "run")
    config = json.loads((VERSION_1 / "run/config.json").read_text())
    resumed = nstagger.train(
        config, tmp_path / "run", overrides={"training.steps": 30}, resume=True
    )
    assert (solver.info["steps"], resumed.info["steps"]) == (20, 30)


def test_a_saved_solver_is_smaller_and_equal(tiny_run, tiny_solver, tmp_path):
    tiny_solver.save(path := tmp_path / "solver.safetensors")
    states = tiny_solver.problem.sample(1)
    assert torch.equal(nstagger.load(path).rollout(states, 9), tiny_solver.rollout(states, 9))
    assert path.stat().st_size < (tiny_run / "checkpoint.safetensors").stat().st_size / 2


@given(where=st.floats(0, 0.999), cut=st.booleans())
def test_any_cut_or_flipped_bit_is_named(tiny_run, tmp_path, where, cut):
    data = bytearray((tiny_run / "checkpoint.safetensors").read_bytes())
    at = int(where**3 * len(data))  # mostly in the header
    data[at] ^= 2
    (tmp_path / "bad").write_bytes(data[:at] if cut else data)
    with pytest.raises(ValueError, match=r"corrupt|not an nstagger checkpoint|newer"):
        nstagger.load(tmp_path / "bad")


def test_a_newer_format_is_named(tiny_solver, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 2)
        tiny_solver.save(tmp_path / "newer")
    with pytest.raises(ValueError, match=r"newer checkpoint format 2.*upgrade"):
        nstagger.load(tmp_path / "newer")


def test_a_huge_model_or_an_unknown_class_in_the_header_is_refused(tiny_run, tmp_path):
    description, tensors = checkpoint.read_checkpoint(tiny_run / "checkpoint.safetensors")
    description["model"]["architecture"]["hidden_channels"] = 10**6
    checkpoint.write_checkpoint(tmp_path / "edited", description, tensors)
    with pytest.raises(MemoryError, match="GB"):
        nstagger.load(tmp_path / "edited")
    description["problem"]["name"] = "their_module.Equation"
    checkpoint.write_checkpoint(tmp_path / "edited", description, tensors)
    with pytest.raises(ValueError, match="import its class first"):
        nstagger.load(tmp_path / "edited")
