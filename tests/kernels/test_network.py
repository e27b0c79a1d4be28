"""Whole networks in one native call, against the ops that they stand for."""

import contextlib
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import nstagger
import nstagger_kernels as nk
from nstagger_kernels import native
from nstagger_kernels.network import cpu as network_cpu
from nstagger_kernels.network import reference
from nstagger_kernels.pointwise import reference as pointwise
from nstagger_kernels.spectral import reference as spectral
from nstagger_kernels.spectral.layout import joined

from . import cases

THOROUGH = settings(max_examples=40)


def native_calls():
    return mock.patch.object(native, "call", side_effect=native.call)


@contextlib.contextmanager
def on_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@THOROUGH
@given(
    batch=st.sampled_from([1, 2, 3, 4, 6, 31]),
    grid=st.lists(st.integers(2, 9), min_size=1, max_size=3) | st.just([70, 40]),
    width=st.integers(1, 20),
    gated=st.booleans(),
    threads=st.integers(1, 3),
)
def test_an_fno_equals_its_ops(batch, grid, width, gated, threads):
    operands = cases.fno_operands(batch, grid, [2] * len(grid), width, gated)
    with on_threads(threads):
        with native_calls() as call, nk.record_backends() as counted:
            found = (bound := nk.bind_fno(*operands))(operands[0])
        assert torch.equal(found, bound(operands[0]))
    assert call.call_count == 1
    assert counted == {("fno_block", "cpu"): 2, ("pointwise_mlp", "cpu"): 2 + 2 * gated}
    with nk.use_backend("reference"):
        assert nk.bind_fno(*operands) is None
        expected = cases.op_by_op(*operands)
    assert (found - expected).norm() <= 5e-6 * expected.norm()


@THOROUGH
@given(
    batch=st.integers(1, 4),
    grid=st.lists(st.integers(1, 13), min_size=2, max_size=3) | st.just([70, 41]),
    width=st.integers(1, 18),
    levels=st.integers(1, 4),
    threads=st.integers(1, 3),
)
def test_a_unet_equals_its_module(batch, grid, width, levels, threads):
    torch.manual_seed(0)
    model = nstagger.nn.CompactUNet(len(grid), 3, 2, width, levels)
    x = torch.randn(batch, 3, *grid)
    with on_threads(threads), torch.no_grad(), native_calls() as call:
        found = model(x)
        assert torch.equal(found, model(x))
    assert call.call_count == 2
    with nk.use_backend("reference"):
        expected = model.double()(x.double())
    assert (found - expected).norm() <= 5e-6 * expected.norm()
    with mock.patch.object(nk, "bind_unet", reference.unet):
        torch.testing.assert_close(model._bind(x.double()), expected)


@pytest.mark.parametrize("spoil", [lambda t: t[..., :-1], lambda t: t[None], torch.Tensor.double])
def test_no_unet_weight_reaches_native_code_unchecked(spoil):
    model, x = nstagger.nn.CompactUNet(2, 2, 2, 2, 1), torch.randn(1, 2, 4, 4)
    for parameter in model.parameters():
        sound, parameter.data = parameter.data, spoil(parameter.data)
        with torch.no_grad():
            assert model._bind(x) is None
        parameter.data = sound


@pytest.mark.parametrize("spoil", [lambda t: t[..., :-1], lambda t: t[None], torch.Tensor.double])
def test_no_operand_reaches_native_code_unchecked(spoil):
    x, lifting, blocks, head = cases.fno_operands(2, (4, 4), (2, 2), 3, True)
    blocks = [[*block[:4], list(block[4]), block[5]] for block in blocks]
    for holder in (lifting, head, *blocks, blocks[1][4]):
        for index, operand in enumerate(holder):
            if isinstance(operand, torch.Tensor):
                holder[index] = spoil(operand)
                assert nk.bind_fno(x, lifting, blocks, head) is None
                holder[index] = operand
    bound = nk.bind_fno(x, lifting, blocks, head)
    with pytest.raises((ValueError, TypeError)):
        bound(spoil(x))
    expected, lifting[0].data = bound(x), spoil(lifting[0])
    assert torch.equal(bound(x), expected)


@pytest.mark.parametrize(
    ("build", "inner"),
    [
        (lambda: nstagger.StaggerFNO((4, 4), 2, 1, 6), "subsolvers.0.blocks.1.mlp.layers.0"),
        (
            lambda: nstagger.StaggerFNO((4, 4), 2, 1, 6, use_channel_mlp=False),
            "subsolvers.0.blocks.1",
        ),
        (lambda: nstagger.nn.CompactUNet(2, 2, 1, 4, 2), "up.0.convolution"),
    ],
)
def test_a_model_takes_one_call_until_it_is_watched(build, inner):
    model = build()
    x, seen = torch.randn(2, 2, 7, 8), []
    for _ in range(2):
        with torch.no_grad(), native_calls() as call:
            found = model(x)
        assert call.call_count == 1
        with nk.use_backend("reference"):
            torch.testing.assert_close(found, model(x))
        for parameter in model.parameters():
            parameter.data.mul_(0.9)
    model.get_submodule(inner).register_forward_hook(lambda *_: seen.append(1))
    with torch.no_grad():
        model(x)
    assert seen == [1]


def model_gradients(model, x):
    return torch.autograd.grad(model(x).square().sum(), [x, *model.parameters()])


@pytest.mark.parametrize("options", [{}, {"use_channel_mlp": False}, {"max_n_modes": (6, 6)}])
def test_a_model_goes_back_in_one_call(options):
    model = nstagger.StaggerFNO((4, 4), 2, 1, 6, **options).double()
    x = torch.randn(3, 2, 7, 8, dtype=torch.float64, requires_grad=True)
    with native_calls() as call, nk.record_backends() as counted:
        found = model_gradients(model, x)
    assert [each.args[0] for each in call.call_args_list] == ["fno_forward", "fno_backward"]
    assert counted["fno_block_backward", "cpu"] == 4
    with nk.use_backend("reference"):
        torch.testing.assert_close(found, model_gradients(model, x))


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("has_mlp", [True, False])
def test_merging_the_last_block_with_the_next_layer_changes_no_result(has_mlp, threads):
    model = nstagger.StaggerFNO((4, 4), 2, 1, 48, 2, use_channel_mlp=has_mlp).double()
    x = torch.randn(4, 2, 30, 31, dtype=torch.float64, requires_grad=True)
    rule, widths = network_cpu._merged_width, []

    def noted(*operands):
        widths.append(rule(*operands))
        return widths[-1]

    def results():
        with torch.no_grad():
            y = model(x)
        return y, model_gradients(model, x)

    with on_threads(threads), mock.patch.object(network_cpu, "_merged_width", noted):
        found = results()
    assert widths == [24 if has_mlp else 96] * 2
    with nk.use_backend("reference"):
        torch.testing.assert_close(found, results())


def test_a_weight_that_changes_before_the_backward_pass_is_noticed():
    model = nstagger.StaggerFNO((4, 4), 2, 1, 6)
    y = model(torch.randn(1, 2, 8, 8))
    with torch.no_grad():
        next(model.parameters()).mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


@pytest.mark.parametrize("spoil", [lambda t: t[:1], torch.Tensor.half])
def test_no_saved_tensor_reaches_native_code_unchecked(spoil):
    model, x = nstagger.StaggerFNO((4, 4), 2, 1, 6), torch.randn(2, 2, 8, 8, requires_grad=True)
    expected = model_gradients(model, x)
    hooks = (lambda t: t), lambda t: spoil(t) if t.dim() == 1 and len(t) > 100 else t
    with torch.autograd.graph.saved_tensors_hooks(*hooks), nk.record_backends() as counted:
        torch.testing.assert_close(model_gradients(model, x), expected, rtol=1e-4, atol=1e-5)
    assert ("fno_block_backward", "cpu") not in counted


def run_of_blocks(batch, grid, modes, width, ends, kinds, last_activations):
    """With its weights in corners, against the same in plain PyTorch."""
    x, lifting, _, head = cases.fno_operands(batch, grid, modes, width, False)
    lifting, head = lifting * ends[0], head * ends[1]
    corners = cases.randoms(*[(width, width, *modes, 2)] * 2 ** (len(grid) - 1))
    x, skip, bias = (
        x if lifting else cases.randoms((batch, width, *grid))[0],
        *cases.randoms((width, width), (width,)),
    )
    operands = [t.double().requires_grad_() for t in (x, skip / width, bias, *lifting, *head)]
    corners = [(t.double() / width).requires_grad_() for t in corners]
    x, skip, bias, *layers = operands
    lifting, head = layers[: len(lifting)], layers[len(lifting) :]
    blocks = [(corners, skip, bias, count, None, False) for count in (1, last_activations)]
    bound = nk.bind_fno(x, lifting, blocks, head, activations=kinds)
    y = pointwise.pointwise_mlp(x, *lifting, None, None, False, kinds[0]) if lifting else x
    for *_, count, _, _ in blocks:
        mixed = spectral.spectral_conv(y, joined(corners), [0] * len(grid))
        y = pointwise.block_epilogue(mixed, y, skip, bias, count, kinds[1])
    y = pointwise.pointwise_mlp(y, *head, None, None, False, kinds[2]) if head else y
    with torch.no_grad():
        torch.testing.assert_close(bound(x), y)
    return [(z, *torch.autograd.grad(z.square().sum(), operands + corners)) for z in (bound(x), y)]


@given(
    batch=st.sampled_from([1, 2, 3, 11, 20, 64]),
    modes=st.lists(st.integers(1, 4), min_size=1, max_size=3) | st.just([9, 17]),
    width=st.sampled_from([1, 3, 10, 33]),
    ends=st.tuples(st.booleans(), st.booleans()),
    kinds=st.tuples(*[st.sampled_from(pointwise.BUILT_IN)] * 3),
    last_activations=st.integers(0, 1),
    threads=st.integers(1, 3),
)
def test_a_run_with_corners_any_ends_and_any_activations(modes, threads, **options):
    with on_threads(threads):
        grid = [2 * m + axis for axis, m in enumerate(modes)]
        torch.testing.assert_close(*run_of_blocks(grid=grid, modes=modes, **options))


@pytest.mark.parametrize("kind", pointwise.BUILT_IN[1:])
def test_an_activation_keeps_its_digits_at_any_size(kind):
    x = torch.logspace(-20, 3, 999)
    x = torch.cat([x, -x, torch.tensor([0, torch.nan])]).view(1, 1, -1).requires_grad_()
    one, zero = torch.ones(1, 1), torch.zeros(1)
    found = nk.pointwise_mlp(x, one, zero, one, zero, activation=kind)
    expected = pointwise.activated(kind, x.double()).float()
    small = 1e-10 * (kind == "silu")
    torch.testing.assert_close(found, expected, rtol=4e-7, atol=small, equal_nan=True)
    slopes = (torch.autograd.grad(y.sum(), x)[0][..., :-1] for y in (found, expected))
    torch.testing.assert_close(*slopes, rtol=0, atol=4e-7)
