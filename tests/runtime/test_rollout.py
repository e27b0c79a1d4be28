import gc
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nstagger
from nstagger.problems.assessment import relative_errors
from nstagger.runtime import rollout
from nstagger.runtime.loading import shipped_solvers


def plain_rollout(solver, states, steps):
    """Frame n from frame n - s_T, one whole frame at a time."""
    frames = list(solver.problem.solve(states, 3).unbind(1))
    while len(frames) <= steps:
        frames.append(solver.stepper(frames[-4]))
    return torch.stack(frames[: steps + 1], 1)


@given(
    steps=st.integers(0, 26),
    every=st.integers(1, 30),
    subgrid=st.sampled_from([None, (0, 0), (1, 0)]),
)
def test_any_steps_every_and_subgrid(tiny_solver, steps, every, subgrid):
    states = tiny_solver.problem.sample(2)
    expected = plain_rollout(tiny_solver, states, steps)[:, ::every]
    if subgrid:
        expected = expected[..., subgrid[0] :: 2, subgrid[1] :: 2]
    torch.testing.assert_close(tiny_solver.rollout(states, steps, every, subgrid=subgrid), expected)


@pytest.mark.parametrize(
    ("steps", "every", "subgrid", "lanes_per_call"),
    [
        (12, 12, None, [4, 4, 4]),
        (12, 4, (0, 1), [1, 1, 1]),
        (9, 1, None, [16, 8]),
        (10, 5, None, [8, 4]),
    ],
)
def test_only_the_needed_lanes_run(tiny_solver, steps, every, subgrid, lanes_per_call):
    seen = []
    tiny_solver.model.subsolvers[0].register_forward_hook(lambda _, inputs, y: seen.append(len(y)))
    tiny_solver.rollout(tiny_solver.problem.sample(1), steps, every, subgrid=subgrid)
    assert seen == lanes_per_call


def test_no_classical_step_is_taken_when_the_period_divides_every(tiny_solver, monkeypatch):
    monkeypatch.setattr(type(tiny_solver.problem), "march", lambda *_: iter(()))
    assert tiny_solver.rollout(tiny_solver.problem.sample(1), 24, 8).shape[1] == 4


@pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
def test_frames_that_are_not_kept_leave_no_tensor_behind(tiny_solver):
    alive = []
    for _ in tiny_solver.stream(tiny_solver.problem.sample(1), 40, 8):
        gc.collect()
        alive.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))
    assert len(set(alive[1:])) == 1


def test_large_batches_advance_in_pieces(tiny_solver, monkeypatch):
    states = tiny_solver.problem.sample(3)
    expected = tiny_solver.rollout(states, 10)
    monkeypatch.setitem(rollout._POINTS_PER_CALL, "cpu", 5 * 256)
    torch.testing.assert_close(tiny_solver.rollout(states, 10), expected)


@pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
def test_unfamiliar_states_and_divergence_are_reported(tiny_solver):
    states = tiny_solver.problem.sample(2)
    with pytest.warns(nstagger.OutOfRangeWarning, match="steep"):
        tiny_solver.rollout(0.8 * states.abs().max() * torch.randn_like(states).sign(), 0)
    with pytest.warns(nstagger.OutOfRangeWarning, match="frame 0"):
        tiny_solver.rollout(8 * states, 4, 4)
    with pytest.raises(nstagger.RolloutError, match="initial state"):
        tiny_solver.rollout(1000 * states, 4, 4)
    for scale, message in ((1e4, "times the largest"), (math.nan, "not finite")):
        tiny_solver.stepper.increment_scale.fill_(scale)
        with pytest.raises(nstagger.RolloutError, match=f"diverged: frame 4 .*{message}"):
            tiny_solver.rollout(states, 8, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subgrid": (2, 0)}, "subgrid"),
        ({"executor": "stream"}, "did you mean"),
        ({"executor": "streams"}, "GPU"),
        ({"cuda_graph": True}, "GPU"),
    ],
)
def test_bad_options(tiny_solver, options, message):
    with pytest.raises(ValueError, match=message):
        tiny_solver.rollout(tiny_solver.problem.sample(1), 4, **options)


@pytest.mark.parametrize(
    ("name", "factors", "period", "steps", "count", "targets"),
    [
        ("periodic", (2, 2), 40, 200, 8, {"psi": 0.0013, "omega": 0.003}),
        # By the last step every cavity is near one steady flow, which a constant would match.
        # In ω the mean of other flows is as good even here, so only ψ has a target.
        ("cavity", (2, 2), 108, 540, 3, {"psi": 0.0048}),
        ("periodic256", (4, 4), 10, 200, 1, {"psi": 0.005}),
    ],
)
@pytest.mark.filterwarnings("error::nstagger.OutOfRangeWarning")
def test_shipped_solvers_meet_targets_that_no_trivial_answer_does(
    name, factors, period, steps, count, targets
):
    solver = nstagger.load(name)
    assert name in shipped_solvers()
    assert (solver.model.spatial_factors, solver.model.temporal_factor) == (factors, period)
    assert solver.info["config"]["training"]["supervised_weight"] == 0
    problem, states = solver.problem, solver.problem.sample(count)
    truth = problem.solve(states, steps, steps)

    def errors(frames):
        return {field: curve[1] for field, curve in relative_errors(problem, frames, truth).items()}

    found = errors(solver.rollout(states, steps, steps))
    assert all(found[field] <= target for field, target in targets.items()), found
    for trivial in problem.baselines(states, steps, steps).values():
        assert all(errors(trivial)[field] > 4 * target for field, target in targets.items())


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("torus-1e-3", 0.006),
        ("torus-1e-4", 0.022),
        ("torus-1e-5", 0.033),
        ("torus-label-free", 0.0444),
    ],
)
@pytest.mark.filterwarnings("error::nstagger.OutOfRangeWarning")
def test_shipped_torus_solvers_meet_their_targets(name, target):
    """Against the solution on their own grid; the converged one takes too long for CI."""
    solver = nstagger.load(name)
    problem, every = solver.problem, round(1 / solver.problem.dt)
    assert problem.is_benchmark
    assert solver.model.spatial_factors == (2, 2)
    assert solver.model.temporal_factor > 1
    assert (solver.info["config"]["data"].get("source") == "pool") == ("label-free" in name)
    states = problem.sample(2)
    truth = torch.stack(list(problem.quick_frames_at(states, range(every, 11 * every, every))), 1)

    def error(frames):
        return ((frames[:, 1:] - truth).norm() / truth.norm()).item()

    assert error(solver.rollout(states, 10 * every, every)) < target
    assert min(map(error, problem.baselines(states, 10 * every, every).values())) > 4 * target


@pytest.mark.filterwarnings("error::nstagger.OutOfRangeWarning")
def test_the_shipped_cavity_starts_from_rest():
    solver, rest = nstagger.load("cavity"), torch.zeros(1, 1, 64, 64)
    found, truth = (run(rest, 540, 540) for run in (solver.rollout, solver.problem.solve))
    assert relative_errors(solver.problem, found, truth)["psi"][1] < 0.01


def test_the_shipped_cavitys_vorticity_is_within_four_percent():
    solver = nstagger.load("cavity")
    states = solver.problem.sample(3)
    found, truth = (run(states, 540, 540) for run in (solver.rollout, solver.problem.solve))
    assert relative_errors(solver.problem, found, truth)["omega"][1] <= 0.04
