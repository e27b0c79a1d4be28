"""What only a real GPU can show: streams, graphs and sizes."""

import pytest
import torch

import nstagger
import nstagger_kernels as nk
from nstagger.training.config_files import read_config
from nstagger.training.trainer import Trainer
from nstagger_kernels import constants

from ..helpers import TINY, TINY_CHANNEL
from ..kernels import cases

pytestmark = pytest.mark.gpu


def test_both_back_ends_pass_their_self_checks():
    status = nk.backend_status()
    assert status["triton"]["available"], status
    assert status["cuda"]["available"], status


@pytest.mark.parametrize("backend", ["cuda", "triton"])
def test_torchs_own_graph_recipe(backend):
    model, x = nstagger.StaggerFNO((8, 8), 1, 1, 16).cuda(), torch.randn(4, 1, 32, 32).cuda()
    with nk.use_backend(backend):
        expected = model(2 * x).detach()
        torch.testing.assert_close(torch.cuda.make_graphed_callables(model, (x,))(2 * x), expected)


def test_a_first_call_may_be_compiled_to_reduce_overhead():
    model, x = nstagger.StaggerFNO((6, 10), 1, 1, 16), torch.randn(4, 1, 22, 26)
    expected = model(x).detach()
    constants.clear()
    compiled = torch.compile(model.cuda(), mode="reduce-overhead")
    for _ in range(4):  # a warm-up, a capture and replays
        model.zero_grad()
        (y := compiled(x.cuda())).square().mean().backward()
        torch.testing.assert_close(y.detach().cpu(), expected, atol=1e-5, rtol=1e-4)


def test_a_kept_graph_outlives_the_cache(tmp_path):
    solver = nstagger.train(TINY_CHANNEL, tmp_path / "run").to("cuda")
    states = solver.problem.sample(2).cuda()
    expected = solver.rollout(states, 8, 2, cuda_graph=True)
    constants.clear()
    torch.cuda.empty_cache()
    litter = [torch.full((1 << power,), torch.nan, device="cuda") for power in range(20)]
    torch.testing.assert_close(solver.rollout(states, 8, 2, cuda_graph=True), expected)
    del litter


@pytest.mark.parametrize("backend", ["cuda", "triton"])
def test_more_than_65535_planes(backend):
    cases.assert_kernel_error(cases.block(70_000, 2, 2, (4, 4), (2, 2)), backend, "cuda")


def gpu_memory():
    return torch.cuda.get_device_properties(0).total_memory if torch.cuda.is_available() else 0


@pytest.mark.skipif(gpu_memory() < 40e9, reason="needs 40 GB of GPU memory")
def test_offsets_past_32_bits():
    x = torch.zeros(2**11 + 1, 1, 1024, 1024, device="cuda")
    x[-1].normal_()
    assert torch.equal(nk.decompose(x, (2, 2))[-1, 3], x[-1, :, 1::2, 1::2])


def test_a_side_stream_on_the_last_device():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    model, x = (
        nstagger.StaggerFNO((8, 8), 1, 1, 16, spatial_factors=(2, 2)),
        torch.randn(4, 1, 32, 32),
    )
    expected, given, stream = model(x), x.to(device), torch.cuda.Stream(device)
    model.to(device)(given)
    torch.cuda.synchronize(device)
    with torch.cuda.stream(stream):
        late = torch.zeros_like(given)
        torch.cuda._sleep(10**8)  # a kernel on another stream would read the zeros
        found = model(late.copy_(given)).cpu()
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("cuda_graph", [False, True])
@pytest.mark.parametrize("executor", ["batched", "streams"])
def test_rollout(tiny_run, executor, cuda_graph):
    tiny_solver = nstagger.load(tiny_run)
    states = tiny_solver.problem.sample(3)
    expected = tiny_solver.rollout(states, 22, 3)
    found = tiny_solver.to("cuda").rollout(
        states.cuda(), 22, 3, executor=executor, cuda_graph=cuda_graph
    )
    torch.testing.assert_close(found.cpu(), expected)


@pytest.mark.parametrize("cuda_graph", [False, True])
@pytest.mark.parametrize("executor", ["batched", "streams"])
def test_training_follows_the_cpu_without_a_host_sync(executor, cuda_graph):
    config = read_config(TINY, {"training.optimizer": "adam"})
    on_cpu, on_gpu = (
        Trainer(config, torch.device("cpu")),
        Trainer(config, torch.device("cuda"), executor, cuda_graph=cuda_graph),
    )
    for trainer in (on_cpu, on_gpu):
        trainer.prepare_data()
        for _ in range(2):  # a warm-up and a capture
            trainer.step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = torch.stack([on_gpu.step() for _ in range(5)])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(
        found.cpu(), torch.stack([on_cpu.step() for _ in range(5)]), rtol=1e-2, atol=0
    )
