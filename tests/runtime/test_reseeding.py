"""``reseed_every``: the later time offsets start afresh from the first one's frames."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import nstagger
from nstagger.nn import Stagger
from nstagger.runtime import rollout
from nstagger.stepping.local import LocalStepper

from ..helpers import TINY, TINY_CHANNEL
from .recording_cuda import RecordingCuda

pytestmark = pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
SEPARATE = {"model.joint_frames": False, "training.predicted_frames": 1, "training.steps": 2}


@pytest.fixture(scope="module")
def channel_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("separate") / "run"
    nstagger.train(TINY_CHANNEL, folder, overrides=SEPARATE | {"model.temporal_factor": 3})
    return folder


def plain_rollout(solver, states, steps, reseed_every):
    """One whole frame at a time, with each cubic fitted by NumPy."""
    period, leading = solver.stepper.steps, [states]
    while len(leading) < steps // period + 3:
        leading.append(solver.stepper(leading[-1]))
    frames = list(solver.problem.solve(states, period - 1).unbind(1))
    for number in range(period, steps + 1):
        calls, offset = divmod(number, period)
        if offset and calls % reseed_every == 0:
            weights = np.polyval(np.polyfit([-1, 0, 1, 2], np.eye(4), 3), offset / period)
            frames.append(sum(w * leading[calls - 1 + i] for i, w in enumerate(weights.tolist())))
        else:
            frames.append(solver.stepper(frames[-period]))
    return torch.stack(frames[: steps + 1], 1)


@given(
    steps=st.integers(0, 40),
    every=st.integers(1, 14),
    reseed_every=st.integers(1, 4),
    subgrid=st.sampled_from([None, (1, 0)]),
)
@torch.no_grad()
def test_a_frame_is_the_same_whichever_are_wanted(tiny_run, steps, every, reseed_every, subgrid):
    solver = nstagger.load(tiny_run, reseed_every=reseed_every)
    states = solver.problem.sample(2)
    expected = plain_rollout(solver, states, steps, reseed_every)[:, ::every]
    if subgrid:
        expected = expected[..., 1::2, ::2]
    found = solver.rollout(states, steps, every, subgrid=subgrid)
    torch.testing.assert_close(found, expected, atol=1e-5 * states.abs().max().item(), rtol=0)


@dataclasses.dataclass(frozen=True)
class Polynomial(nstagger.problems.Problem):
    """``u = t ** degree``, beside a given channel that changes sign at each step, and the time."""

    degree: int
    grid: tuple[int, ...] = (4,)
    dt: float = 1 / 64
    channels, given_channels, keeps_time = 3, 2, True

    def given_after(self, given, steps):
        return torch.stack([given[:, 0] * (-1) ** steps, given[:, 1] + steps * self.dt], 1)

    def residual(self, frames):
        return (frames[:, 1:, :1] - frames[:, 1:, 2:] ** self.degree) / self.dt

    def exact(self, steps):
        numbers = torch.arange(steps + 1.0, dtype=torch.float64)
        parts = (numbers * self.dt) ** self.degree, (-1) ** numbers, numbers * self.dt
        return torch.stack(parts, 1)[None, ..., None].expand(-1, -1, -1, 4)


class Drifting(nn.Module):
    """Exact on the first offset. Each call adds a drift of 0.001 to any other."""

    def __init__(self, problem, period):
        super().__init__()
        self.degree, self.span = problem.degree, period * problem.dt

    def forward(self, x):
        time = x[:, 2:3]
        is_later = time % self.span > 0
        return (time + self.span) ** self.degree - time**self.degree + is_later.double() / 1000


@pytest.mark.parametrize("period", [2, 3, 8, 16])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_seeds_are_exact_up_to_a_cubic_and_given_channels_always(period, degree):
    problem, steps = Polynomial(degree), 7 * period - 1
    model = Stagger(Drifting(problem, period), spatial_factors=(2,), temporal_factor=period)
    stepper, exact = LocalStepper(model, problem).double(), problem.exact(steps)
    stepper.largest_state.fill_(100)
    calls, offset = np.divmod(np.arange(steps + 1), period)
    # The remainder of Lagrange's formula.
    x = offset / period
    remainder = (degree == 4) * (period * problem.dt) ** 4 * (x + 1) * x * (x - 1) * (x - 2)
    for reseed_every in (0, 1, 3):
        solver = nstagger.Solver(stepper.with_settings(reseed_every=reseed_every), problem, {})
        errors = (solver.rollout(exact[:, 0], steps) - exact)[0]
        since = calls % reseed_every if reseed_every else calls
        expected = (offset > 0) * since / 1000 - (since < calls) * remainder
        assert errors[:, 0, 0].numpy() == pytest.approx(expected, abs=1e-8)
        assert not errors[:, 1:].any()


def test_a_swaying_body_stays_whole_and_in_its_place(channel_run):
    solver = nstagger.load(channel_run, reseed_every=2)
    problem = solver.problem
    state = problem.start("cylinder", 0.3, sway=(3, 3), period=200)
    found, free = (s.rollout(state, 14) for s in (solver, nstagger.load(channel_run)))
    assert torch.equal(found[:, :, 2], free[:, :, 2])
    assert not torch.equal(found[:, 7, 2], found[:, 9, 2])
    torch.testing.assert_close(found[:, :, 3:], free[:, :, 3:])
    assert torch.equal(found[:, ::3], free[:, ::3])
    assert torch.equal(found[:, :, 0, :, 0], free[:, :, 0, :, 0])  # the wall's potential
    seed = sum(
        w / 81 * found[:, n, 0] for w, n in zip((-5, 60, 30, -4), (3, 6, 9, 12), strict=True)
    )
    torch.testing.assert_close(found[:, 7, 0], seed)
    problem.check_states(found[0])


def test_no_sub_grid_learns_of_another(tiny_run):
    solver = nstagger.load(tiny_run, reseed_every=1)
    states = solver.problem.sample(1)
    other = states.clone()
    other[..., 1::2, :] *= 0.5
    # From frame 4 on, nothing of the classical start is left.
    assert torch.equal(*(solver.rollout(x, 15)[:, 4:, :, ::2] for x in (states, other)))


def test_a_run_in_chunks_is_the_run_in_one_piece(tiny_run, channel_run, monkeypatch):
    for folder in (tiny_run, channel_run):
        solver = nstagger.load(folder, reseed_every=2)
        states, span = solver.problem.sample(3), 2 * solver.stepper.steps
        whole = solver.rollout(states, 3 * span + 1)
        simulation = nstagger.Simulation(solver, states)
        assert torch.equal(torch.stack([next(simulation) for _ in whole[0]], 1), whole)
        # A new run's later offsets have a classical start, which its first seeds replace.
        resumed = solver.rollout(whole[:, span], 2 * span + 1)
        torch.testing.assert_close(resumed[:, span:], whole[:, 2 * span :])
        with monkeypatch.context() as patch:
            patch.setitem(rollout._POINTS_PER_CALL, "cpu", 1)
            torch.testing.assert_close(solver.rollout(states, 3 * span + 1), whole)


def test_a_stream_does_not_read_the_callers_states_again(channel_run):
    solver = nstagger.load(channel_run, reseed_every=1)
    states = solver.problem.sample(1)
    expected, frames = solver.rollout(states, 8, 4), solver.stream(states, 8, 4)
    start = next(frames)
    states.zero_()
    assert torch.equal(torch.stack([start, *frames], 1), expected)


def test_a_changed_scene_takes_no_seed_from_the_old_one(channel_run):
    solver = nstagger.load(channel_run, reseed_every=1)
    problem = solver.problem
    first, other = (problem.start(name, 0.3, seed=2) for name in ("block", "cylinder"))
    simulation = nstagger.Simulation(solver, first)
    *_, before = (next(simulation) for _ in range(5))
    simulation.change(other[:, 2:])
    expected = solver.rollout(problem.adapter.as_states(before[:, :2], other[:, 2:]), 5)
    assert torch.equal(torch.stack([next(simulation) for _ in range(5)], 1), expected[:, 1:])


@pytest.mark.parametrize(
    ("steps", "every", "lanes"),
    [(24, 8, 4 * 6), (41, 41, 4 * (10 + 2)), (15, 1, 4 * (4 + 3 * 2))],
)
def test_only_the_needed_lanes_run(tiny_run, monkeypatch, steps, every, lanes):
    solver, seen = nstagger.load(tiny_run, reseed_every=2), []
    solver.model.subsolvers[0].register_forward_hook(lambda _, inputs, y: seen.append(len(y)))
    if every > 1:  # no wanted frame descends from a classical one
        monkeypatch.setattr(type(solver.problem), "march", lambda *_: iter(()))
    solver.rollout(solver.problem.sample(1), steps, every)
    assert sum(seen) == lanes


@pytest.mark.parametrize("how", [{"executor": "streams"}, {"cuda_graph": True}])
def test_on_streams_and_in_a_graph(tiny_run, channel_run, monkeypatch, how):
    for folder in (tiny_run, channel_run):
        solver, cuda = nstagger.load(folder, reseed_every=2), RecordingCuda()
        states = solver.problem.sample(1)
        expected = solver.rollout(states, 23)
        for module in ("solver", "executors"):
            monkeypatch.setattr(f"nstagger.runtime.{module}.gpu_for", lambda *_, cuda=cuda: cuda)
        monkeypatch.setattr(torch.Tensor, "record_stream", lambda *a, c=cuda: c.record_stream(*a))
        with cuda:
            found = solver.rollout(states, 23, **how)
        torch.testing.assert_close(found, expected)
        assert cuda.unordered == []
        assert len(cuda.graphs) == 2 if "cuda_graph" in how else cuda.crossed


def test_it_is_a_key_a_keyword_and_a_flag_and_can_be_turned_off(run, tmp_path):
    overrides = {"run.reseed_every": 1, "training.steps": 30}
    trained = nstagger.train(TINY, folder := tmp_path / "run", overrides=overrides)
    saved, free = nstagger.load(folder), nstagger.load(folder, reseed_every=0)
    assert [s.stepper.reseed_every for s in (trained, saved, free)] == [1, 1, 0]
    states = saved.problem.initial_states(1)
    assert not torch.equal(saved.rollout(states, 6), free.rollout(states, 6))
    flags = "--steps", 6, "--every", 1, "--no-audit", "--no-compare", "--json"
    found = run("simulate", folder, "--reseed-every", 0, *flags)
    assert torch.equal(nstagger.read_fields(found["files"][0]), free.rollout(states, 6))


def test_errors_count_the_seeds_where_a_cubic_misses_the_flow():
    problem = nstagger.Equation(
        {"u": "100 * sin(2 * pi * t / 0.04)"},  # one cycle a call
        domain={"x": [0, 1, 8]},
        boundary={"x": "periodic"},
        initial={"u": {"random_field": 0.2, "within": [-1, 1]}},
        dt=0.01,
    )
    network = nn.Conv1d(problem.channels + len(problem.adapter.features()), 1, 1)
    stepper = LocalStepper(Stagger(network, spatial_factors=(2,), temporal_factor=4), problem)
    stepper.increment_scale.zero_()  # so it is exact on every offset
    stepper.largest_state[0] = 10
    free, seeded = (
        nstagger.Solver(
            stepper.with_settings(reseed_every=n), problem, {"config": {"data": {"horizon": 40}}}
        ).errors["solver"]["u"]
        for n in (0, 1)
    )
    assert free < 1e-3
    assert seeded > 0.1


def test_errors_that_were_measured_at_another_setting_are_dropped(tiny_run):
    assert "errors" in nstagger.load(tiny_run, reseed_every=0).info
    assert "errors" not in nstagger.load(tiny_run, reseed_every=2).info


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("channel-lordnet", -1, "at least 0"),
        ("channel-lordnet", 2.5, "whole number"),
        ("channel", 8, "one time offset"),
        ("channel3d", 8, "one time offset"),
    ],
)
def test_bad_values(name, value, message):
    with pytest.raises(ValueError, match=message):
        nstagger.load(name, reseed_every=value)


def test_a_finished_run_keeps_the_setting_that_it_is_resumed_with(tmp_path):
    short = {"training.steps": 2}
    nstagger.train(TINY, tmp_path, overrides=short)
    for value in (3, 0):
        nstagger.train(TINY, tmp_path, overrides=short | {"run.reseed_every": value}, resume=True)
        assert nstagger.load(tmp_path).stepper.reseed_every == value
    longer = nstagger.train(TINY, tmp_path, overrides={"training.steps": 3}, resume=True)
    assert longer.info["steps"] == 3


def test_a_config_with_one_offset_is_told_that_it_does_not_apply(tmp_path):
    with pytest.warns(UserWarning, match="run.reseed_every does not apply"):
        nstagger.train(
            TINY_CHANNEL, tmp_path, overrides={"run.reseed_every": 8, "training.steps": 1}
        )
