"""How often ``Solver.audit`` flags a bad rollout, and how often an ordinary one."""

import math
from functools import partial

import pytest
import torch

import nstagger
from nstagger.analysis.timing import interleaved
from nstagger.classical.method import quick_frames
from nstagger.problems.assessment import relative_gaps

pytestmark = [
    pytest.mark.benchmark(group="the audit"),
    pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning"),
]
STEPS = {"periodic": 200, "cavity": 540, "torus-1e-3": 400, "torus-1e-4": 400}
ORDINARY, EACH, SEED = 40, 4, 0


def unusual(solver, usual, steps):
    """States and steps, for each way of leaving the range of training."""
    problem, noise = solver.problem, torch.randn_like(usual)
    free = problem.space.free_points()
    noise = noise if free is None else noise * free.to(noise)
    noise = noise * problem.fields(usual)["omega"].std() / problem.fields(noise)["omega"].std()
    return [
        *((scale * usual, steps) for scale in (0.25, 1.5, 2, 3, 4)),
        *((usual + share * noise, steps) for share in (0.03, 0.1, 0.3, 1)),
        *((mirrored, steps) for mirrored in (usual.flip(2), -usual.flip(3))),
        (torch.zeros_like(usual[:1]), steps),
        *((usual, times * solver.horizon) for times in (2, 3)),
    ]


def errors(solver, states, steps):
    """Per state and field at the last step; infinite where the rollout diverges."""
    truth = next(quick_frames(solver.problem, states, [steps]))

    def last(state):
        try:
            return solver.rollout(state, steps, steps)[:, -1]
        except nstagger.RolloutError:
            return torch.full_like(state, math.nan)

    found = torch.cat([last(state) for state in states.split(1)])
    gaps = relative_gaps(solver.problem, found[:, None], truth[:, None])
    return torch.cat(list(gaps.values()), 1).nan_to_num(math.inf)


@pytest.mark.parametrize("name", STEPS)
def test_rates(benchmark, device, name):
    solver, steps = nstagger.load(name, device), STEPS[name]
    usual = solver.problem.initial_states(ORDINARY, SEED).to(device)
    trusted = benchmark.pedantic(solver.audit, (usual, steps))
    published, caught = errors(solver, usual[:16], steps).mean(0), []
    for states, last in unusual(solver, usual[:EACH], steps):
        bad = (errors(solver, states, last) > 5 * published).any(1)
        caught += (~solver.audit(states[bad], last)).tolist() if bad.any() else []
    assert caught
    few = usual[:EACH]
    times = interleaved(
        {
            "audit": partial(solver.audit, few, steps),
            "last": partial(solver.rollout, few, steps, steps),
            "every": partial(solver.rollout, few, steps),
        },
        rounds=1,
    )
    benchmark.extra_info["row"] = {
        "solver": f"`{name}`",
        "steps": str(steps),
        "bad rollouts flagged": f"{sum(caught)} of {len(caught)}",
        "ordinary ones flagged": f"{(~trusted).sum()} of {ORDINARY}",
        "cost, in rollouts of every frame": times["audit"] / times["every"],
        "of the last frame": times["audit"] / times["last"],
    }
