"""`channel3d` on unseen scenes of its own sampler. Each takes minutes, and can be run alone."""

import dataclasses
import itertools
import statistics

import pytest
import torch

import nstagger
from bench.test_unseen_shapes import pass_counter
from nstagger.problems.channel import scenes, wakes

STEPS, WARM_UP, SEEDS, PAPERS_STENCIL_EVERY = 500, 125, range(4), 10
# A ball that spins so fast that the paper's stencil blows up.
HARD_SEED = 4409


def report_scene(benchmark, name, inflow, measure):
    """The scene's row has the cells that ``measure`` returns, or says where its run diverged."""

    def cells():
        try:
            return measure()
        except nstagger.RolloutError as error:
            return {"momentum": f"diverges at step {error.step}"}

    benchmark.extra_info["row"] = {"scene": name, "inflow": inflow, **benchmark.pedantic(cells)}
    print(benchmark.extra_info["row"], flush=True)


@pytest.mark.benchmark(group="`channel3d` on unseen scenes")
@pytest.mark.parametrize(
    ("seed", "kind"), [(HARD_SEED, "sample"), *itertools.product(SEEDS, scenes.RANDOM[3])]
)
def test_scene(benchmark, cpu_only, seed, kind):
    solver = nstagger.load("channel3d")
    problem, passes, as_in_paper = solver.problem, pass_counter(solver), []
    papers = dataclasses.replace(problem, advection="advective")
    if kind == "sample":
        state = problem.sample(1, seed)
    else:  # a shared seed would give every kind the same speed and place
        own_seed = 100 * seed + list(scenes.RANDOM[3]).index(kind)
        state = problem.initial_states(1, own_seed, obstacle=kind)

    def frames():
        yield state
        for step, pair in enumerate(itertools.pairwise(solver.stream(state, STEPS)), 1):
            if step > WARM_UP and step % PAPERS_STENCIL_EVERY == 0:
                as_in_paper.append(papers.losses(torch.stack(pair, 1))[0, 0, 0].item())
            yield pair[1]

    def measure():
        seen = wakes.watch(problem, frames(), None)
        momentum, boundary = zip(*seen["losses"][WARM_UP:], strict=True)
        assert len(momentum) == STEPS - WARM_UP
        losses = {
            "momentum": statistics.fmean(momentum),
            "worst step": max(momentum),
            "by the paper's stencil": statistics.fmean(as_in_paper),
            "frozen": statistics.fmean(seen["frozen"][WARM_UP:]),
            "boundary": statistics.fmean(boundary),
        }
        cells = {name: f"{loss:.1e}" for name, loss in losses.items()}
        return {**cells, "passes": len(passes) / STEPS}

    report_scene(benchmark, f"{kind} {seed}", wakes.inflow_of(problem, state[0]), measure)
