"""Runs one whole job for each line that it reads, on whichever nstagger it imports.

python bench/release_jobs.py rollout periodic 200
python bench/release_jobs.py training demo 10
"""

import sys
from collections.abc import Callable
from pathlib import Path

import torch

import nstagger
from nstagger.training import config
from nstagger.training.trainer import Trainer

SCENES = {"channel": "block", "channel3d": "cube"}
# What to run, and the staggered model that it calls.
Job = tuple[Callable[[], object], torch.nn.Module]


def rollout(name: str, steps: int) -> Job:
    solver = nstagger.load(name)
    scene = SCENES.get(Path(name).stem)
    state = solver.problem.start(scene) if scene else solver.problem.sample(1)
    return lambda: solver.rollout(state, steps, steps), solver.model


def training(preset: str, steps: int) -> Job:
    if (read := getattr(config, "read_config", None)) is None:
        from nstagger.training.config_files import read_config as read
    trainer = Trainer(read(preset, {"data.trajectories": 4}), torch.device("cpu"))
    trainer.prepare_data()
    return lambda: [trainer.step() for _ in range(steps)], trainer.stepper.model


def prepared(kind: str, name: str, steps: str) -> Job:
    return {"rollout": rollout, "training": training}[kind](name, int(steps))


if __name__ == "__main__":
    job, _ = prepared(*sys.argv[1:])
    for _ in sys.stdin:
        job()
        print(nstagger.__file__, flush=True)
