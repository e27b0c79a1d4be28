"""`channel3d` on unseen scenes of its own sampler. Each scene takes minutes."""

import dataclasses
import itertools
import statistics

import pytest
import torch

import nstagger
from bench.test_unseen_shapes import pass_counter
from nstagger.problems.channel import scenes, wakes

STEPS, WARM_UP, SEEDS, PAPERS_STENCIL_EVERY = 500, 125, range(4), 10
# It spins so fast that the paper's stencil blows up.
SPINNING, SPINNING_SEED = "fast-spinning ball", 4409


def states_of(problem, kind):
    if kind == SPINNING:
        return [problem.sample(1, SPINNING_SEED)]
    # A shared seed would give every kind the same speed and place.
    offset = list(scenes.RANDOM[3]).index(kind)
    return [problem.initial_states(1, 100 * seed + offset, obstacle=kind) for seed in SEEDS]


def measured(state, device):
    """None if the run diverges."""
    solver = nstagger.load("channel3d", device)
    problem, passes, as_in_paper = solver.problem, pass_counter(solver), []
    papers = dataclasses.replace(problem, advection="advective")

    def frames():
        yield state
        for step, pair in enumerate(itertools.pairwise(solver.stream(state, STEPS)), 1):
            if step > WARM_UP and step % PAPERS_STENCIL_EVERY == 0:
                as_in_paper.append(papers.losses(torch.stack(pair, 1))[0, 0, 0].item())
            yield pair[1]

    try:
        seen = wakes.watch(problem, frames(), None)
    except nstagger.RolloutError:
        return None
    momentum, boundary = zip(*seen["losses"][WARM_UP:], strict=True)
    assert len(momentum) == STEPS - WARM_UP
    return {
        "momentum": statistics.fmean(momentum),
        "worst step": max(momentum),
        "by the paper's stencil": statistics.fmean(as_in_paper),
        "frozen": statistics.fmean(seen["frozen"][WARM_UP:]),
        "boundary": statistics.fmean(boundary),
        "passes": len(passes) / STEPS,
    }


def kind_row(kind, runs):
    finished = list(filter(None, runs))
    row = {"kind": kind, "stable": f"{len(finished)} of {len(runs)}"}
    for name in finished[0] if finished else ():
        values, form = [run[name] for run in finished], ".1f" if name == "passes" else ".1e"
        worst = f"{max(values):{form}}"
        row[name] = worst if "worst" in name else f"{statistics.fmean(values):{form}} ({worst})"
    return row


@pytest.mark.benchmark(group="`channel3d` on unseen scenes")
@pytest.mark.parametrize("kind", [*scenes.RANDOM[3], SPINNING])
def test_kind(benchmark, device, kind):
    states = states_of(nstagger.load("channel3d").problem, kind)
    runs = benchmark.pedantic(lambda: [measured(state.to(device), device) for state in states])
    benchmark.extra_info["row"] = kind_row(kind, runs)
