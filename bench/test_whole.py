"""A whole training step and a whole rollout at width 16, against the reference back end."""

from functools import partial

import pytest

import nstagger
from nstagger.analysis.throughput import on_reference, relative_error
from nstagger.training.config_files import read_config
from nstagger.training.trainer import Trainer

pytestmark = pytest.mark.benchmark(group="whole jobs, against the reference back end")


@pytest.mark.parametrize(
    ("label", "settings"),
    [
        ("the demo", {}),
        ("s_T = 40, Adam", {"model.temporal_factor": 40, "training.optimizer": "adam"}),
    ],
)
def test_training_step(race, benchmark, device, label, settings):
    config = read_config("demo", {"data.trajectories": 4, **settings})
    trainers = [Trainer(config, device) for _ in range(2)]
    for trainer in trainers:
        trainer.prepare_data()
    ours, plain = trainers[0].step, on_reference(trainers[1].step)
    error = relative_error(ours(), plain())
    assert error < 1e-4
    seconds = race(ours, rounds=7, eager=plain)
    benchmark.extra_info.update(
        label=f"training step, {label}", ratio=seconds["eager"] / seconds["ours"], error=error
    )


@pytest.mark.parametrize(
    ("label", "count", "every"),
    [("last frame, 16 states", 16, 200), ("every frame, 1 state", 1, 1)],
)
def test_rollout(race, benchmark, device, label, count, every):
    solver = nstagger.load("periodic", device)
    ours = partial(solver.rollout, solver.problem.sample(count).to(device), 200, every)
    error = relative_error(ours(), on_reference(ours)())
    assert error < 1e-5
    seconds = race(ours, rounds=7, eager=on_reference(ours))
    benchmark.extra_info.update(
        label=f"rollout of 200 steps, {label}",
        ratio=seconds["eager"] / seconds["ours"],
        error=error,
    )
