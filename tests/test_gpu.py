"""On a real GPU: `make test-gpu`."""

import pytest
import torch
from hypothesis import given

import nstagger
import nstagger_kernels as nk
from nstagger.training.config_files import read_config
from nstagger.training.trainer import Trainer

from .helpers import TINY
from .kernels import cases

pytestmark = pytest.mark.gpu


def test_both_back_ends_pass_their_self_checks():
    status = nk.backend_status()
    assert status["triton"]["available"], status
    assert status["cuda"]["available"], status


@pytest.mark.parametrize("backend", ["cuda", "triton"])
@given(case=cases.blocks().filter(lambda case: case.operands[0].shape[-1] > 1))
def test_blocks_meet_the_error_rule(backend, case):
    cases.assert_kernel_error(case, backend, "cuda")


@given(case=cases.mlps())
def test_mlps_meet_the_error_rule(case):
    cases.assert_kernel_error(case, "triton", "cuda")


@pytest.mark.parametrize("backend", ["cuda", "triton"])
def test_torchs_own_graph_recipe(backend):
    model, x = nstagger.StaggerFNO((8, 8), 1, 1, 16).cuda(), torch.randn(4, 1, 32, 32).cuda()
    with nk.use_backend(backend):
        expected = model(2 * x).detach()
        torch.testing.assert_close(torch.cuda.make_graphed_callables(model, (x,))(2 * x), expected)


@pytest.mark.parametrize("backend", ["cuda", "triton"])
def test_more_than_65535_planes(backend):
    cases.assert_kernel_error(cases.block(70_000, 2, 2, (4, 4), (2, 2)), backend, "cuda")


def test_offsets_past_32_bits():
    if torch.cuda.mem_get_info()[0] < 20e9:
        pytest.skip("needs 20 GB of GPU memory")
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
def test_rollout(tiny_solver, executor, cuda_graph):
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
