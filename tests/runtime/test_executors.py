"""The real executors, against a recording stand-in for CUDA."""

from types import SimpleNamespace

import pytest
import torch

from nstagger.runtime.executors import GraphReplay, Streams
from nstagger.training.config import read_config
from nstagger.training.windows import SolvedWindows

from ..helpers import TINY
from .recording_cuda import RecordingCuda

WAITS = 2 * 4 * 2  # two steps of four sub-grids, each forked and joined


@pytest.fixture
def lanes(tiny_solver):
    return tiny_solver.model.split(tiny_solver.problem.sample(2))


def two_steps(stepper, lanes, monkeypatch, skipped_wait=None):
    cuda = RecordingCuda(skipped_wait)
    monkeypatch.setattr(
        torch.Tensor, "record_stream", lambda tensor, stream: cuda.record_stream(tensor, stream)
    )
    step = Streams(stepper, cuda)
    with cuda:
        return cuda, step(step(lanes.clone()))


def test_every_read_follows_its_write_and_crossing_memory_is_marked(
    tiny_solver, lanes, monkeypatch
):
    stepper = tiny_solver._stepper
    cuda, found = two_steps(stepper, lanes, monkeypatch)
    assert next(cuda.waits) == WAITS
    assert len({stream for stream, _ in cuda.writes.values()}) == 5
    assert cuda.unordered == cuda.syncs == []
    assert len(cuda.crossed) == WAITS
    assert cuda.crossed <= cuda.marked
    expected, parameters = stepper(stepper(lanes)), list(stepper.parameters())
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.square().sum(), parameters) for y in (found, expected))
    )


@pytest.mark.parametrize("wait", range(WAITS))
def test_without_any_one_wait_a_read_is_unordered(tiny_solver, lanes, monkeypatch, wait):
    assert two_steps(tiny_solver._stepper, lanes, monkeypatch, wait)[0].unordered


@torch.no_grad()
def test_a_graph_is_captured_once_and_replayed_on_new_lanes(tiny_solver, lanes):
    stepper, calls = tiny_solver._stepper, []
    expected = [stepper(lanes), stepper(stepper(lanes))]
    stepper.register_forward_hook(lambda *_: calls.append(1))
    with RecordingCuda() as cuda:
        step = GraphReplay(stepper, cuda)
        first = step(lanes.clone())
        second = step(first)
    torch.testing.assert_close([first, second], expected)
    assert len(calls) == 2  # the warm-up and the capture
    assert cuda.unordered == cuda.syncs == []


def test_the_loss_and_its_gradient_never_read_a_value_back(tiny_solver, lanes):
    data, window = SolvedWindows(read_config(TINY), tiny_solver._stepper), lanes[None]
    data.windows = SimpleNamespace(batch=lambda _: (window, window[:, :1], window[:, :0]))
    with RecordingCuda() as cuda:
        loss = data.losses(tiny_solver._stepper, [0])
        loss.sum().backward()
        assert cuda.syncs == []
        loss.item()
    assert len(cuda.syncs) == 1
