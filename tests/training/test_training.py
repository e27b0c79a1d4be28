import json
import re

import numpy as np
import pytest
import torch

import nstagger
import nstagger_kernels as nk
from nstagger.training.config_files import presets, read_config
from nstagger.training.folder import read_metrics
from nstagger.training.idle_settings import without_idle_settings
from nstagger.training.networks import new_stepper
from nstagger.training.trainer import Trainer

from ..helpers import TINY
from .helpers import losses_of


def prepared(**overrides):
    trainer = Trainer(
        read_config(TINY, {k.replace("__", "."): v for k, v in overrides.items()}),
        torch.device("cpu"),
    )
    trainer.prepare_data()
    return trainer


def test_a_run_learns_and_leaves_its_record(tiny_run, tiny_solver):
    report = nstagger.evaluate(tiny_solver)
    assert report["error_k"]["psi"] < 0.1 * report["baselines"]["keep the initial state"]["psi"]
    assert [row["step"] for row in read_metrics(tiny_run)] == list(range(10, 201, 10))
    assert read_config(json.loads((tiny_run / "config.json").read_text())) == read_config(TINY)
    assert tiny_solver.info["backends"] == ["cpu"]


def test_the_loss_covers_the_link_and_every_predicted_frame():
    trainer = prepared(training__link_weight=1)
    problem, model = trainer.config.problem, trainer.stepper.model
    inputs, last, labels = trainer.data.batch(np.array([3]))
    assert (inputs.shape[1], labels.shape[1]) == (4, 0)
    assert torch.equal(last[:, 0], inputs[:, 3])
    truth = problem.solve(model.merge(inputs[:, 0]), 7)[0]

    def loss(predicted):
        return losses_of(trainer, 3, lambda *_: model.split(predicted)[:, :, None])[0]

    assert loss(truth[4:]) < 1e-10
    noisy = truth[4:] + 1e-3 * torch.randn(4, 1, 16, 16)
    torch.testing.assert_close(
        loss(noisy), problem.residual(torch.cat([truth[3:4], noisy])[None]).square().mean()
    )
    assert loss(truth[3:7]) > 1e-3  # sound among themselves, but a step late


@pytest.mark.parametrize("period", [1, 4])
def test_scales_come_from_the_windows(period):
    trainer = prepared(model__temporal_factor=period, data__shortening=1.0, data__trajectories=300)
    problem = trainer.config.problem
    change = problem.solve(problem.sample(64), period, period).diff(dim=1).square().mean().sqrt()
    assert trainer.stepper.increment_scale.item() == pytest.approx(change.item(), rel=0.1)


def test_training_states_cannot_be_asked_for_in_evaluation(tiny_solver, monkeypatch):
    seeds, sample = [], nstagger.problems.Periodic.sample
    monkeypatch.setattr(
        nstagger.problems.Periodic, "sample", lambda *a: seeds.append(a[2]) or sample(*a)
    )
    prepared(training__seed=2**31 - 1)
    with pytest.raises(ValueError, match="seed"):
        nstagger.evaluate(tiny_solver, seed=min(seeds))


@pytest.mark.parametrize("backend", ["cpu", "triton"])
def test_training_on_the_kernels_follows_the_reference(backend):
    device = torch.device("cuda" if backend == "triton" and torch.cuda.is_available() else "cpu")
    small = {
        "problem.grid": 8,
        "model.n_modes": [4, 4],
        "model.temporal_factor": 2,
        "model.n_layers": 1,
        "training.batch": 1,
    }
    config = read_config(TINY, {**small, "training.optimizer": "adam", "training.steps": 3})
    losses = []
    for name in (backend, "reference"):
        trainer = Trainer(config, device)
        trainer.prepare_data()
        with nk.use_backend(name), nk.record_backends() as calls:
            losses.append(torch.stack([trainer.step() for _ in range(3)]))
        assert calls["vorticity_residual", name] == 3
    torch.testing.assert_close(*losses, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "overrides",
    [
        {"model.shared_weights": False, "model.use_channel_mlp": True},
        {
            "model.joint_frames": True,
            "model.options": {"norm": "group_norm", "factorization": "cp"},
        },
        {"model.spatial_factors": [1, 1], "model.temporal_factor": 1},
        {"problem.scheme": "spectral", "model.learned_filter": True, "data.noise": 0.01},
        {"model.extra_inputs": ["velocity", "curvatures"], "model.learned_filter": True},
        {"problem.name": "cavity", "model.learned_channels": 2, "training.smoothing": 0.5},
    ],
    ids=str,
)
def test_variants_reload_bit_for_bit(tmp_path, overrides):
    solver = nstagger.train(TINY, tmp_path, overrides={"training.steps": 5, **overrides})
    states = solver.problem.sample(1)
    solver.problem.check_states(solver.rollout(states, 8, 8)[:, 1])
    assert torch.equal(nstagger.load(tmp_path).rollout(states, 8), solver.rollout(states, 8))


def test_a_file_gives_initial_states_inputs_and_labels(tmp_path):
    problem = read_config(TINY).problem
    frames = problem.solve(problem.sample(3, seed=5), 12)
    np.save(path := tmp_path / "flows.npy", frames.numpy())
    data = {"data__file": str(path), "data__layout": "ntcxy"}
    for use in ("initial_states", "frames"):
        trainer = prepared(**data, data__use=use)
        inputs = trainer.data.batch(np.array([8]))[0]  # the second trajectory's first window
        torch.testing.assert_close(trainer.stepper.model.merge(inputs[0]), frames[1, :4])
    mixed = prepared(**data, data__use="frames", training__supervised_weight=0.5)
    inputs, _, labels = mixed.data.batch(np.array([8]))
    assert torch.equal(mixed.stepper.model.merge(labels[0]), frames[1, 4:8])
    loss = losses_of(mixed, 8)[0]
    misfit = (mixed.stepper.on_lanes(inputs[0])[:, :, 0] - labels[0]) / problem.dt
    with_physics = losses_of(trainer, 8, mixed.stepper.on_lanes)[0]
    torch.testing.assert_close(loss, with_physics + 0.5 * misfit.square().mean())


def test_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    nstagger.train(TINY, tmp_path, overrides={"training.steps": 20}, tensorboard=True)
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss")
    assert [event.value for event in logged] == pytest.approx(
        [row["loss"] for row in read_metrics(tmp_path)]
    )


@pytest.mark.parametrize("name", presets())
def test_every_preset_builds(name):
    config = read_config(name)
    assert without_idle_settings(config) == config
    with torch.device("meta"):
        assert new_stepper(config).model.temporal_factor == config.model.temporal_factor


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_as_people_save_it(tmp_path, encoding, newline):
    text = "# Strömung, 16×16\n" + TINY.read_text()
    (tmp_path / "run.toml").write_text(text, encoding, newline=newline)
    assert read_config(tmp_path / "run.toml") == read_config(TINY)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"training.stpes": 5}, "did you mean 'steps'"),
        ({"trainig.steps": 5}, "did you mean 'training'"),
        ({"problem.viscocity": 1}, "did you mean 'viscosity'"),
        ({"problem.name": "cavty"}, "did you mean 'cavity'"),
        ({"training.steps": "many"}, "whole number"),
        ({"training.steps": True}, "whole number"),
        ({"training.learning_rate": float("nan")}, "positive"),
        ({"model.n_modes": 6}, "a list"),
        ({"model.n_modes": [12, 12]}, "8x8 sub-grid"),
        ({"problem.grid": 15}, "not divisible"),
        ({"model.extra_inputs": ["slope"]}, "did you mean 'slopes'"),
        ({"problem.name": "cavity", "model.learned_filter": True}, "needs a periodic problem"),
        ({"training.supervised_weight": 1}, "needs labels"),
        ({"training.batch": 10**9}, "GB"),
        ({"problem.grid": 10**6}, "GB"),
        ({"model.hidden_channels": 10**5}, "GB"),
    ],
    ids=str,
)
def test_a_bad_config_is_refused_before_anything_is_written(tmp_path, overrides, message):
    with pytest.raises((ValueError, MemoryError), match=re.escape(message)):
        nstagger.train(TINY, tmp_path / "run", overrides=overrides)
    assert not (tmp_path / "run").exists()


def test_the_label_free_preset_calls_no_classical_solver(tmp_path, monkeypatch):
    def refuse(*_):
        raise AssertionError("a classical solver ran")

    monkeypatch.setattr(nstagger.problems.Periodic, "methods", refuse)
    small = {"problem.grid": 16, "model.n_modes": [4, 4], "data.horizon": 20, "training.steps": 40}
    solver = nstagger.train("torus-label-free", tmp_path / "pool", overrides=small)
    assert "audit" in solver.info
    assert solver.rollout(solver.problem.sample(1), 10).shape[1] == 11
    with pytest.raises(AssertionError, match="classical"):
        nstagger.train("torus-1e-4", tmp_path / "windows", overrides=small)
