"""The Triton kernels through the public ops: interpreted without a GPU, and for real on one."""

import pytest
import torch
from hypothesis import given, settings
from torch._subclasses import CrossRefFakeMode

import nstagger
import nstagger_kernels as nk

from . import cases

pytestmark = pytest.mark.usefixtures("quick_interpreter")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SEVERAL_TILES = [
    cases.stagger(2, 3, (11, 9), (3, 1)),
    cases.block(2, 35, 33, (5, 9), (3, 2)),
    cases.block(1, 2, 3, (1100,), (4,)),
    cases.block(17, 18, 17, (3,), (2,)),
    cases.gated(2, 3, 5, 4, (5, 7), (3, 2)),
    cases.gated(1, 2, 2, 3, (3, 2, 4), (2, 2, 3), (False, False)),
    cases.gated(1, 17, 18, 33, (9,), (3,), (True, False)),
    cases.mlp(1, 66, 35, 3, (9,)),
    cases.mlp(1, 2, 3, 65, (5,), gated=True, activate=True),
    cases.mlp(1, 2, 3, 2, (300,), gated=True),
    cases.vorticity(1, 2, (5, 7), (3, 2), "both", True),
    cases.vorticity(1, 2, (13, 11), (1, 1), "walls", True),
    cases.mac(1, 2, (17, 42), (3, 1), True),
]


def marked(case):
    """The interpreter takes up to a minute over a MAC stencil, so CI keeps the cheapest."""
    slow = case.name.startswith("mac") and case is not cases.MACS[1]
    return pytest.param(case, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("case", list(map(marked, cases.SMALL + SEVERAL_TILES)), ids=repr)
def test_error_rule(case):
    cases.assert_kernel_error(case, "triton", DEVICE)


@settings(max_examples=15)
@given(cases.staggers())
def test_any_stagger(case):
    cases.assert_kernel_error(case, "triton", DEVICE)


@settings(max_examples=4)
@given(cases.small_gated_blocks())
def test_any_gated_block(case):
    cases.assert_kernel_error(case, "triton", DEVICE)


@pytest.mark.slow
@settings(max_examples=25)
@given(cases.blocks().filter(lambda case: case.operands[0].numel() < 4000) | cases.mlps())
def test_any_block_or_mlp(case):
    cases.assert_kernel_error(case, "triton", DEVICE)


@pytest.mark.parametrize(
    "case",
    [cases.STAGGERS[1], cases.BLOCKS[2], cases.VORTICITIES[3], cases.gated(1, 2, 2, 3, (5,), (2,))],
    ids=repr,
)
def test_any_strides_and_second_derivatives(case):
    def second_derivative(backend):
        inputs = [torch.stack([t, t], -1)[..., 0] for t in case.inputs(device=DEVICE)]
        with nk.use_backend(backend):
            loss = case.function(*inputs).pow(3).sum()
        first = torch.autograd.grad(loss, inputs[0], create_graph=True)[0]
        return torch.autograd.grad(first.square().sum(), inputs)

    torch.testing.assert_close(second_derivative("triton"), second_derivative("reference"))


@pytest.mark.parametrize("route", [nstagger.convert, nstagger.accelerate])
def test_a_default_fno_runs_wholly_in_triton(route):
    peer = pytest.importorskip("neuralop.models").FNO((4, 4), 2, 1, 6, n_layers=2).to(DEVICE)
    x = torch.randn(1, 2, 6, 7, device=DEVICE, requires_grad=True)
    with torch.backends.cudnn.flags(allow_tf32=False):
        expected = (y := peer(x)), *torch.autograd.grad(y.square().sum(), x)
    model = route(peer).to(DEVICE)
    with nk.use_backend("triton"), nk.record_backends() as calls:
        found = (y := model(x)), *torch.autograd.grad(y.square().sum(), x)
    assert {backend for _, backend in calls} == {"triton"}
    assert calls["fno_block_backward", "triton"] == 2
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("case", [cases.BLOCKS[2], cases.gated(1, 2, 3, 3, (5,), (2,))], ids=repr)
def test_a_trace_sees_the_shapes_and_strides_that_the_kernels_give(case):
    eager, inputs = case.run("triton", torch.float32, DEVICE), case.inputs(torch.float32, DEVICE)
    with nk.use_backend("triton"), CrossRefFakeMode():
        result = case.function(*inputs)
        torch.autograd.grad(result.sum(), inputs)
    assert torch.equal(result.cpu(), eager[0])
