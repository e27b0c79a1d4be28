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


def marked(case):
    """The interpreter takes up to a minute over a MAC stencil, so CI keeps the cheapest."""
    slow = case.name.startswith("mac") and case is not cases.MACS[1]
    return pytest.param(case, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("case", list(map(marked, cases.SMALL + cases.SEVERAL_TILES)), ids=repr)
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


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
@pytest.mark.parametrize(
    "case", [cases.block(2, 5, 6, (7, 5), (3, 2)), cases.gated(2, 6, 5, 40, (30,), (4,))], ids=repr
)
def test_autocast_and_a_trace_of_it(case, precision):
    cases.assert_rounded_error(case, precision, DEVICE)
    with cases.precision(precision, DEVICE), nk.use_backend("triton"), CrossRefFakeMode():
        inputs = case.inputs(torch.float32, DEVICE)
        first = torch.autograd.grad(case.function(*inputs).sum(), inputs)
    with cases.precision(precision, DEVICE), nk.use_backend("triton"):
        again = torch.autograd.grad(case.function(*inputs).sum(), inputs, create_graph=True)
    assert (
        max(cases.relative_errors(first, [t.detach() for t in again]))
        < 4 * cases.ROUNDING[precision]
    )


def nodes_under(result):
    found, waiting = set(), [result.grad_fn]
    while waiting:
        found.add(node := waiting.pop())
        waiting += [earlier for earlier, _ in node.next_functions if earlier]
    return [node.name() for node in found]


@pytest.mark.parametrize("case", cases.FNOS, ids=repr)
def test_a_whole_fno(case):
    cases.assert_kernel_error(case, "triton", DEVICE)
    with nk.use_backend("triton"):
        y = case.function(*case.inputs(device=DEVICE))
    assert set(nodes_under(y)) == {"_RecordedFnoBackward", "torch::autograd::AccumulateGrad"}


@pytest.mark.parametrize("case", cases.FNOS, ids=repr)
@pytest.mark.parametrize("trained", [-1, -5, 5, 1])
def test_a_frozen_fno_goes_back_only_as_far_as_it_must(case, trained, monkeypatch):
    from nstagger_kernels.triton_support.launch import Launch

    def gradient(backend, inputs):
        with nk.use_backend(backend):
            loss = case.function(*inputs).square().sum()
        launches.clear()
        return torch.autograd.grad(loss, inputs[trained])[0], len(launches)

    launches, launch = [], Launch.__call__
    monkeypatch.setattr(Launch, "__call__", lambda *given: launches.append(launch(*given)))
    frozen = [t.detach() for t in case.inputs(device=DEVICE)]
    frozen[trained].requires_grad_()
    found, count = gradient("triton", frozen)
    torch.testing.assert_close(found, gradient("reference", frozen)[0])
    assert count == 2 if trained == -1 else count > 2  # the head's weights come last


def test_a_half_input_under_autocast_is_one_node_too():
    case = cases.FNOS[1]
    x, *weights = case.inputs(torch.float32, DEVICE)
    with nk.use_backend("triton"), cases.precision("bfloat16", DEVICE):
        y = case.function(x.detach().bfloat16(), *weights)
    assert y.grad_fn.name() == "_RecordedFnoBackward"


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
    assert sum("Fno" in name or "nstagger" in name for name in nodes_under(y)) == 1
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("case", [cases.BLOCKS[2], cases.gated(1, 2, 3, 3, (5,), (2,))], ids=repr)
def test_a_trace_sees_the_shapes_and_strides_that_the_kernels_give(case):
    eager, inputs = case.run("triton", torch.float32, DEVICE), case.inputs(torch.float32, DEVICE)
    with nk.use_backend("triton"), CrossRefFakeMode():
        result = case.function(*inputs)
        torch.autograd.grad(result.sum(), inputs)
    assert torch.equal(result.cpu(), eager[0])
