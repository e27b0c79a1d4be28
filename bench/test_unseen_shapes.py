"""The `channel` solver on families of shapes that no training saw. It takes about an hour."""

import dataclasses
import math
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

import nstagger
from nstagger.problems.channel import shapes, wakes

STEPS, WARM_UP, SCENES_A_FAMILY = 2000, 500, 10
PAPERS_LOSS = 1.19e-4

pytestmark = pytest.mark.benchmark(group="unseen shapes")


def unseen(problem, count, seed=0):
    for number, family in enumerate(shapes.HELD_OUT):
        drawn = dataclasses.replace(problem, scenes=(family,))
        for state in drawn.initial_states(count, seed + number).split(1):
            yield family, state


def pass_counter(solver):
    """A list that grows by one with each pass of the network."""
    passes, run = [], solver.stepper.on_lanes
    solver.stepper.on_lanes = lambda *operands: passes.append(None) or run(*operands)
    return passes


def residuals(family, state):
    solver = nstagger.load("channel")
    passes = pass_counter(solver)
    found = {"family": family, "inflow": wakes.inflow_of(solver.problem, state[0])}
    try:
        seen = wakes.watch(solver.problem, solver.stream(state, STEPS), None)
    except nstagger.RolloutError as error:  # it counts as the worst scene, and the others still run
        steps = error.step
        found |= {"momentum": math.inf, "worst step": math.inf}
    else:
        steps, momentum = STEPS, [loss for loss, _ in seen["losses"][WARM_UP:]]
        found |= {"momentum": statistics.fmean(momentum), "worst step": max(momentum)}
        found["frozen"] = statistics.fmean(seen["frozen"][WARM_UP:])
    found["passes"] = len(passes) * solver.stepper.steps / steps
    print(found, flush=True)
    return found


def family_row(name, runs):
    def column(key):
        return [run[key] for run in runs if key in run] or [math.nan]

    losses = statistics.median(column("momentum")), max(column("momentum"))
    others = max(column("worst step")), statistics.median(column("frozen"))
    return [
        name,
        f"{min(column('inflow')):.2f} to {max(column('inflow')):.2f}",
        f"{sum(loss <= PAPERS_LOSS for loss in column('momentum'))} of {len(runs)}",
        *(f"{loss:.1e}" for loss in (*losses, *others)),
        f"{statistics.median(column('passes')):.1f} ({max(column('passes')):.1f})",
    ]


def test_channel(benchmark, cpu_only):
    scenes = list(unseen(nstagger.load("channel").problem, SCENES_A_FAMILY))

    def run():  # one scene a core is quicker than all cores on each
        workers = torch.get_num_threads(), multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(*workers, torch.set_num_threads, (1,)) as pool:
            return list(pool.map(residuals, *zip(*scenes, strict=True)))

    runs = benchmark.pedantic(run)
    found = {name: [run for run in runs if run["family"] == name] for name in shapes.HELD_OUT}
    found["all"] = runs
    assert min(run["passes"] for run in found["all"]) >= 1
    title = (
        f"A scene's momentum loss is its mean over steps {WARM_UP + 1} to {STEPS}. Passes are "
        "those of a call: the median scene's mean, and the hardest's."
    )
    header = ["", "inflow", f"within {PAPERS_LOSS:.2e}", "median", "worst scene", "worst step"]
    rows = [family_row(name, runs) for name, runs in found.items()]
    benchmark.extra_info.update(
        label="channel", tables=[(title, [*header, "frozen, median", "passes"], rows)]
    )
