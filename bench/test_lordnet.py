"""The paper's obstacle solver at its Reynolds number. Each scene takes minutes, and runs alone."""

import itertools
from pathlib import Path

import pytest
import torch

import nstagger
from bench.test_scenes_3d import report_scene
from nstagger.problems.channel import wakes

# The second is the preset with model.temporal_factor=8, less its second stage: train
# `channel-lordnet-long` with that setting, and with training.start_from on the preset's stage-1.
SOLVERS = {2: "channel-lordnet", 8: Path("runs/channel-lordnet-8-long")}  # by s_T
STEPS, WARM_UP, REYNOLDS = 2000, 500, 517
# The pipe has no body, so its Reynolds number is that of its 28-cell passages.
PIPES_INFLOW = 0.46


def cylinder(problem, number):
    """Of the unseen ones that are large enough to reach this Reynolds number within range."""
    states = (
        problem.initial_states(1, seed, obstacle="cylinder", reynolds=REYNOLDS)
        for seed in itertools.count()
    )
    return next(
        itertools.islice((x for x in states if not problem.judge.unfamiliar(x)), number, None)
    )


def pipe(problem, number):
    """There are two: one the mirror image of the other."""
    states = (problem.start("pipe", PIPES_INFLOW, seed=seed) for seed in itertools.count())
    first = next(states)
    return next(x for x in states if not torch.equal(x, first)) if number else first


@pytest.mark.benchmark(group="the paper's LordNet")
@pytest.mark.parametrize(
    ("make", "number"), [*itertools.product([cylinder], range(5)), (pipe, 0), (pipe, 1)]
)
@pytest.mark.parametrize("offsets", SOLVERS)
def test_scene(benchmark, cpu_only, offsets, make, number):
    try:
        solver = nstagger.load(SOLVERS[offsets])
    except FileNotFoundError:
        pytest.skip(f"train {SOLVERS[offsets]} first; see docs/channel.md")
    state = make(solver.problem, number)

    def measure():
        found = wakes.scene_report(solver, state, STEPS, WARM_UP, classical=True)
        assert len(found["curve"]) == STEPS
        losses = {
            "momentum": found["momentum"],
            "worst step": max(found["curve"][WARM_UP:]),
            "frozen": found["frozen momentum"],
            "boundary": found["boundary"],
        }
        return {
            **{name: f"{loss:.1e}" for name, loss in losses.items()},
            "shedding": wakes.cycles(found, "frequency"),
            "classical": wakes.cycles(found, "classical frequency"),
        }

    inflow = wakes.inflow_of(solver.problem, state[0])
    report_scene(benchmark, f"`s_T` = {offsets}, {make.__name__} {number}", inflow, measure)
