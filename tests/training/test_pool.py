"""Training channel solvers from their own predictions, and running them."""

import json
import warnings

import numpy as np
import pytest
import torch

import nstagger
from nstagger.io.checkpoint import read_checkpoint
from nstagger.training import run
from nstagger.training.config_files import read_config
from nstagger.training.folder import read_metrics
from nstagger.training.idle_settings import without_idle_settings
from nstagger.training.trainer import Trainer

from ..helpers import TINY, TINY_CHANNEL
from .helpers import losses_of

SEPARATE = {"model.joint_frames": False, "data.noise": 0.0, "model.temporal_factor": 3}
FIRST_OFFSET = {**SEPARATE, "data.noise": 0.02, "training.predicted_frames": 1}
SOLID = {
    "problem.grid": [48, 24, 24],
    "data.problem": {"grid": [40, 20, 20]},
    "model.spatial_factors": [2, 2, 2],
    "training.batch": 1,
    "data.trajectories": 1,
}


def prepared(overrides):
    trainer = Trainer(read_config(TINY_CHANNEL, overrides), torch.device("cpu"))
    trainer.prepare_data()
    return trainer


def entries(trainer):
    return trainer.data.tensors()["entries"].clone()


def test_training_beats_a_frozen_flow_on_unseen_scenes(tmp_path):
    overrides = {"training.steps": 300, "training.learning_rate": 6e-3, "problem.scenes": ["box"]}
    solver = nstagger.train(TINY_CHANNEL, tmp_path, overrides=overrides)
    problem = solver.problem
    states = problem.solve(problem.sample(4), 4, 4)[:, 1]
    frozen = problem.losses(torch.stack([states, states], 1))[..., 0].mean()
    assert problem.losses(solver.rollout(states, 2))[..., 0].mean() < 0.4 * frozen
    assert read_config(json.loads((tmp_path / "config.json").read_text())) == read_config(
        TINY_CHANNEL, overrides
    )


def test_the_pool_takes_the_predictions_grows_and_renews_itself():
    trainer = prepared({"data.noise": 0.0})
    before = entries(trainer)
    with torch.no_grad():
        expected = trainer.stepper(before[:, 0])
    trainer.step()
    changed = (entries(trainer) != before).flatten(1).any(1)
    assert changed.sum() == 2
    torch.testing.assert_close(entries(trainer)[changed, 0], expected[changed])
    sizes = []
    for _ in range(12):
        trainer.step()
        sizes.append(len(trainer.data))
    assert sizes == [8] * 3 + [9] * 4 + [10] * 5
    renewed = (entries(trainer)[:8, 0, 3, 0] != before[:, 0, 3, 0]).any(1)
    assert renewed.tolist() == [True] + [False] * 7


@pytest.mark.parametrize("overrides", [{}, {**FIRST_OFFSET, "model.temporal_factor": 2}])
def test_a_stride_ages_flows_by_further_calls_and_renews_them_as_much_sooner(overrides):
    still = {"data.noise": 0.0, "training.learning_rate": 1e-30}
    trainer = prepared({**overrides, **still, "data.stride": 4})
    before = entries(trainer)
    with torch.no_grad():
        expected = before[:, 0]
        for _ in range(4):
            expected = trainer.stepper(expected)
    trainer.step()
    changed = (entries(trainer) != before).flatten(1).any(1)
    assert changed.sum() == 2
    torch.testing.assert_close(entries(trainer)[changed, 0], expected[changed])
    trainer.step()
    assert len(trainer.data) == 9


def test_a_flow_that_goes_wrong_is_drawn_afresh():
    trainer = prepared({"data.trajectories": 2})
    trainer.stepper.increment_scale.mul_(1e6)
    trainer.step()
    assert trainer.stepper.steepness(entries(trainer)[:, 0]).max() < 1


def test_the_correction_ties_predicted_frames_together():
    def inner_loss(iterations):
        trainer = prepared({**SEPARATE, "data.trajectories": 2, "data.correction": iterations})
        problem = trainer.config.problem
        assert problem.losses(entries(trainer)).max() < 1e-8
        trainer.stepper.increment_scale.mul_(30)
        trainer.step()
        return problem.losses(entries(trainer)).mean()

    assert inner_loss(10) < 0.01 * inner_loss(0)


def test_the_loss_is_that_of_the_frames_which_a_rollout_gives():
    for overrides in ({}, SEPARATE):
        trainer = prepared(overrides)
        problem, window = trainer.config.problem, entries(trainer)[5]
        later = trainer.stepper.frames(window).flatten(0, 1)
        losses = problem.losses(torch.cat([window[-1:], later])[None]).mean(1)
        torch.testing.assert_close(
            losses_of(trainer, 5),
            losses[:, 0] + 20 * losses[:, 1],
            rtol=1e-3,
            atol=0,
        )


@pytest.mark.parametrize("predicted", [1, 2])
def test_offsets_that_are_not_predicted_follow_from_the_correction(predicted):
    trainer = prepared({**SEPARATE, "training.predicted_frames": predicted, "data.correction": 99})
    problem, window = trainer.config.problem, entries(trainer)[5]
    assert len(window) == predicted
    frames = torch.cat([problem.solve(window[:1], 2)[0, -1:], trainer.stepper(window)])
    losses = problem.losses(frames[None]).mean(1)
    expected = losses[:, 0] + 20 * losses[:, 1]
    torch.testing.assert_close(losses_of(trainer, 5), expected, rtol=1e-2, atol=0)


@pytest.mark.parametrize("denoise", [False, True])
def test_noise_reaches_the_link_unless_it_is_to_be_removed(denoise):
    trainer = prepared({"data.noise": 0.5, "data.denoise": denoise})
    before, split = entries(trainer), trainer.stepper.training_lanes
    chosen = trainer.data.choose(np.random.default_rng(0), 0)
    inputs, last, _ = trainer.data.batch(chosen)
    clean = split(before[chosen, 0])[:, None]
    assert not torch.equal(inputs, clean)
    assert torch.equal(last, clean if denoise else inputs)
    assert torch.equal(entries(trainer), before) == denoise


def test_a_pool_stored_with_every_offset_resumes_with_its_first():
    stored, trainer = prepared(SEPARATE), prepared({**FIRST_OFFSET, "training.seed": 1})
    trainer.data.restore(stored.data.tensors())
    assert torch.equal(entries(trainer), entries(stored)[:, :1])


@pytest.mark.parametrize(
    "overrides", [{}, {**SEPARATE, "model.network": "unet"}, {**FIRST_OFFSET, "data.denoise": True}]
)
def test_a_resumed_run_keeps_its_pool_and_ends_bit_equal(tmp_path, overrides):
    def stop(stage, done, total, loss):
        if stage == "train" and done == 20:
            raise KeyboardInterrupt

    nstagger.train(TINY_CHANNEL, tmp_path / "whole", overrides=overrides)
    with pytest.raises(KeyboardInterrupt):
        run.train(TINY_CHANNEL, tmp_path / "cut", overrides=overrides, progress=stop)
    assert nstagger.load(tmp_path / "cut").info["steps"] == 10
    nstagger.train(TINY_CHANNEL, tmp_path / "cut", overrides=overrides, resume=True)
    whole, cut = (
        read_checkpoint(tmp_path / x / "checkpoint.safetensors")[1] for x in ("whole", "cut")
    )
    assert len(whole["pool.entries"]) == 10
    torch.testing.assert_close(whole, cut, rtol=0, atol=0)


@pytest.mark.parametrize(
    "overrides",
    [
        {"model.network": "unet", "model.extra_inputs": ["vorticity"], **SEPARATE},
        {"model.network": "lordnet", "model.extra_inputs": ["positional_encoding"]},
        {"model.network": "smooth_lordnet", "data.problem": {"grid": [42, 20]}, **FIRST_OFFSET},
        {"model.network": "fno", "model.extra_inputs": [], "model.shared_weights": False},
        {"model.extra_inputs": ["tendency", "averages"], **SOLID},
        {"model.network": "unet", "model.extra_inputs": ["vorticity"], **SOLID},
        {"model.network": "lordnet", **SOLID, "data.problem": {}},
        {"model.network": "fno", "model.n_modes": [4, 4, 4], **SOLID, "data.problem": {}},
    ],
)
def test_every_network_trains_loads_and_rolls_out(tmp_path, overrides):
    trained = nstagger.train(TINY_CHANNEL, tmp_path, overrides={**overrides, "training.steps": 2})
    solver = nstagger.load(tmp_path)
    problem, factors = solver.problem, solver.model.spatial_factors
    states = problem.start("moving", 0.3)
    frames = solver.rollout(states, 5)
    assert torch.equal(frames, trained.rollout(states, 5))
    assert torch.equal(frames[:, 0], states)
    problem.check_states(frames[0])
    scene = states[:, problem.flow_channels :]
    for frame in frames[0, 1:]:
        assert torch.equal(frame[problem.flow_channels :], (scene := problem.next_scene(scene))[0])
    coarse = solver.rollout(states, 5, 5, subgrid=(1,) + (0,) * (problem.dims - 1))
    part = slice(1, None, factors[0]), *(slice(0, None, factor) for factor in factors[1:])
    torch.testing.assert_close(coarse, frames[:, ::5][(..., *part)], atol=1e-4, rtol=0)


@pytest.mark.parametrize("network", ["unet", "compact_unet", "lordnet"])
def test_the_networks_serve_other_problems_too(tmp_path, network):
    overrides = {"model.network": network, "model.n_modes": [12, 12], "training.steps": 2}
    trained = nstagger.train(TINY, tmp_path, overrides=overrides)
    states = trained.problem.sample(1)
    assert torch.equal(nstagger.load(tmp_path).rollout(states, 8), trained.rollout(states, 8))


def test_one_key_of_the_training_problem_can_be_set():
    problem = read_config("channel3d", {"data.problem.grid": [56, 28, 28]}).training_problem
    assert (problem.grid, problem.inflow) == ((56, 28, 28), (0.35, 0.75))


@pytest.mark.parametrize(
    ("config", "overrides", "message"),
    [
        (TINY, {"model.extra_inputs": ["vorticity"]}, "unknown extra input 'vorticity'"),
        (TINY_CHANNEL, {"model.extra_inputs": ["vortisity"]}, "did you mean 'vorticity'"),
        (TINY_CHANNEL, {"model.joint_frames": False}, "unlink"),
        (TINY_CHANNEL, {**FIRST_OFFSET, "data.correction": 0}, "raise data.correction"),
        (TINY_CHANNEL, {"data.stride": 1000}, "would pass data.horizon in one step"),
        (TINY_CHANNEL, {"training.batch": 11}, "pool's size"),
        (TINY_CHANNEL, {"data.problem": {"dt": 1}}, "unknown data.problem key"),
        (TINY_CHANNEL, {"data.problem": {"grid": [42, 20]}, "model.network": "fno"}, "one size"),
        (TINY_CHANNEL, {"model.spatial_factors": [5, 1]}, "not divisible"),
    ],
)
def test_bad_settings(tmp_path, config, overrides, message):
    with pytest.raises(ValueError, match=message):
        nstagger.train(config, tmp_path / "run", overrides=overrides)


@pytest.mark.parametrize(
    ("config", "overrides", "message"),
    [
        (
            TINY,
            {"data.correction": 1},
            'data.correction does not apply with data.source = "windows"',
        ),
        (TINY, {"data.source": "pool"}, 'data.windows does not apply with data.source = "pool"'),
        (TINY, {"model.passes": 2}, "passes"),
        (TINY_CHANNEL, {"model.tolerance": 0.1}, "without model.passes"),
        (TINY_CHANNEL, {"model.line_search": True}, "without model.passes"),
        (TINY, {"data.key": "u"}, "data.key does not apply without data.file"),
        (TINY, {"training.decay_every": 5}, "training.schedule"),
        (TINY_CHANNEL, {"model.n_modes": [9, 9]}, "n_modes does not apply to the network"),
        (TINY_CHANNEL, {"model.lifting_ratio": 1}, "lifting_ratio does not apply"),
        (TINY_CHANNEL, {"data.correction": 3}, "does not apply with model.joint_frames"),
        (TINY_CHANNEL, {"data.noise": 0.0, "data.denoise": True}, "without data.noise"),
        (TINY, {"data.stride": 2}, 'data.stride does not apply with data.source = "windows"'),
    ],
)
def test_an_idle_setting_is_ignored_with_a_warning(config, overrides, message):
    with pytest.warns(UserWarning, match=message):
        ignored = without_idle_settings(read_config(config, overrides))
    with warnings.catch_warnings(action="error"):
        assert without_idle_settings(ignored) == ignored != read_config(config, overrides)


@pytest.mark.filterwarnings("ignore:.*does not apply")
def test_a_stored_run_resumes_with_an_idle_setting(tmp_path):
    nstagger.train(TINY_CHANNEL, tmp_path, overrides={"training.steps": 1})
    stored = json.loads((tmp_path / "config.json").read_text())
    stored["model"]["n_modes"] = [9, 9]
    (tmp_path / "config.json").write_text(json.dumps(stored))
    assert (
        nstagger.train(stored, tmp_path, overrides={"training.steps": 2}, resume=True).info["steps"]
        == 2
    )


@pytest.mark.parametrize("network", ["fno", "unet", "compact_unet", "lordnet"])
def test_every_networks_first_predictions_hardly_change_a_flow(network):
    trainer = prepared({"model.network": network, "data.trajectories": 2})
    states = entries(trainer)[:, 0]
    assert (trainer.stepper(states) - states)[:, 0].square().mean().sqrt() < 0.01


@pytest.mark.parametrize("overrides", [{}, {"model.joint_frames": False, "data.noise": 0.0}])
def test_a_channel_trains_on_windows_too(tmp_path, overrides):
    windows = {
        "data.source": "windows",
        "data.noise": 0.0,
        "data.trajectories": 2,
        "data.horizon": 4,
    }
    solver = nstagger.train(TINY_CHANNEL, tmp_path, overrides={**windows, **overrides})
    losses = [row["loss"] for row in read_metrics(tmp_path)]
    assert losses[-1] < losses[0]
    assert nstagger.load(tmp_path).rollout(solver.problem.sample(1), 3).isfinite().all()


@pytest.mark.parametrize(
    ("problem", "model"),
    [
        ({"name": "periodic", "grid": 16}, {"joint_frames": True}),
        ({"name": "periodic", "grid": 16}, {}),
        ({"name": "cavity", "grid": 16, "viscosity": 0.01, "spin_up": 0.5}, {"joint_frames": True}),
    ],
    ids=["joint", "separate", "cavity"],
)
def test_any_problem_learns_from_a_pool(tmp_path, monkeypatch, problem, model):
    config = {
        "problem": problem,
        "model": {
            "n_modes": [6, 6],
            "hidden_channels": 8,
            "n_layers": 2,
            "temporal_factor": 4,
            **model,
        },
        "data": {"source": "pool", "trajectories": 16, "horizon": 24},
        "training": {"steps": 150, "batch": 4, "optimizer": "soap"},
    }
    with monkeypatch.context() as patch:
        patch.setattr(nstagger.problems.Periodic, "march", None)  # the cavity's spins its states up
        solver = nstagger.train(config, tmp_path)
    report = nstagger.evaluate(solver, count=4)
    assert report["error_k"]["psi"] < 0.2 * report["baselines"]["keep the initial state"]["psi"]
