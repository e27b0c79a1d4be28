"""The real executors, against a recording stand-in for CUDA."""

import pytest
import torch

from nstagger.runtime.executors import GraphReplay, Streams
from nstagger.training.config_files import read_config
from nstagger.training.trainer import Trainer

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
    step = Streams(stepper.on_lanes, cuda)
    with cuda:
        return cuda, step(step(lanes.clone())[:, :, 0])


def test_every_read_follows_its_write_and_crossing_memory_is_marked(
    tiny_solver, lanes, monkeypatch
):
    stepper = tiny_solver.stepper
    cuda, found = two_steps(stepper, lanes, monkeypatch)
    assert next(cuda.waits) == WAITS
    assert len({stream for stream, _ in cuda.writes.values()}) == 5
    assert cuda.unordered == cuda.syncs == []
    assert len(cuda.crossed) == WAITS
    assert cuda.crossed <= cuda.marked
    expected, parameters = (
        stepper.on_lanes(stepper.on_lanes(lanes)[:, :, 0]),
        list(stepper.parameters()),
    )
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.square().sum(), parameters) for y in (found, expected))
    )


@pytest.mark.parametrize("wait", range(WAITS))
def test_without_any_one_wait_a_read_is_unordered(tiny_solver, lanes, monkeypatch, wait):
    assert two_steps(tiny_solver.stepper, lanes, monkeypatch, wait)[0].unordered


@torch.no_grad()
def test_a_graph_is_captured_once_and_replayed_on_new_lanes(tiny_solver, lanes):
    def advance(lanes):
        return tiny_solver.stepper.on_lanes(lanes)[:, :, 0]

    expected, calls = advance(advance(advance(lanes))), []
    tiny_solver.model.subsolvers[0].register_forward_hook(lambda *_: calls.append(1))
    with RecordingCuda() as cuda:
        step = GraphReplay(advance, cuda)
        found = step(step(step(lanes.clone())))
    torch.testing.assert_close(found, expected)
    assert len(calls) == 2  # the warm-up and the capture
    assert cuda.unordered == cuda.syncs == []


def test_a_graph_is_not_replayed_at_another_precision():
    weight, x = torch.randn(8, 8, requires_grad=True), torch.randn(2, 8)
    with RecordingCuda() as cuda, torch.no_grad():
        step = GraphReplay(lambda x: x @ weight, cuda)
        for _ in range(3):
            with torch.autocast("cpu"):
                assert step(x).dtype == torch.bfloat16
            assert step(x).dtype == torch.float32
    assert len(cuda.graphs) == 2


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_training_by_graphs_follows_the_weights_the_batches_and_the_rate(monkeypatch, optimizer):
    def losses(**options):
        trainer = Trainer(
            read_config(TINY, {"training.optimizer": optimizer}), torch.device("cpu"), **options
        )
        trainer.prepare_data()
        with cuda:
            return torch.stack([trainer.step() for _ in range(13)])  # past a refresh of SOAP

    cuda = RecordingCuda()
    expected = losses()
    monkeypatch.setattr("nstagger.training.trainer.gpu_for", lambda *_: cuda)
    torch.testing.assert_close(losses(cuda_graph=True), expected)
    assert len(cuda.graphs) == 2
