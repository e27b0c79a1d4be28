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
from nstagger.runtime.loading import section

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


@pytest.mark.parametrize("name", ["channel", "mesh", "unet", "lordnet"])
@pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
def test_each_kind_of_version_1_run_gives_its_old_output_and_resumes_as_it_did(tmp_path, name):
    stored = safetensors.torch.load_file(VERSION_1 / f"{name}.safetensors")
    states = stored["frames"][:, 0]
    torch.testing.assert_close(nstagger.load(VERSION_1 / name).rollout(states, 4), stored["frames"])
    shutil.copytree(VERSION_1 / name, tmp_path / "run")
    config = json.loads((VERSION_1 / name / "config.json").read_text())
    resumed = nstagger.train(
        config, tmp_path / "run", overrides={"training.steps": 16}, resume=True
    )
    learnt = stored["resumed"] - stored["frames"][:, -1]
    assert (resumed.rollout(states, 4)[:, -1] - stored["resumed"]).norm() < 0.1 * learnt.norm()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("default", {"domain_padding": 0.25}),
        (
            "staggered",
            {"use_channel_mlp": False, "spatial_factors": (2, 1), "shared_weights": False},
        ),
    ],
)
def test_a_version_1_state_dict_loads_and_keeps_the_order_that_optimisers_stored(name, options):
    stored = section(safetensors.torch.load_file(VERSION_1 / "stagger_fno.safetensors"), name)
    model = nstagger.StaggerFNO((4, 4), 2, 1, 4, 2, **options)
    model.load_state_dict(section(stored, "state"))
    assert model.state_dict().keys() == section(stored, "state").keys()
    order = {f"{i}.{key}" for i, (key, _) in enumerate(model.named_parameters())}
    assert order == section(stored, "order").keys()
    torch.testing.assert_close(model(stored["x"]), stored["y"])
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(2):
        optimiser.zero_grad()
        model(stored["x"]).square().sum().backward()
        optimiser.step()
    torch.testing.assert_close(model(stored["x"]), stored["trained"], rtol=0, atol=1e-4)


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
    with pytest.raises(ValueError, match=r"corrupt|is empty|not an nstagger checkpoint|newer"):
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
