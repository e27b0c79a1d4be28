import copy
import inspect
import pickle
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from neuralop.layers.spectral_convolution import SpectralConv
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune

import nstagger
import nstagger_kernels as nk
from nstagger_kernels import native

from .peers import Corners, Script, assert_close, option_sets, peer, results


def pair(model):
    """The model as it was, and itself accelerated."""
    plain = copy.deepcopy(model)
    assert nstagger.accelerate(model, verbose=False) is model
    return plain, model


def assert_same(plain, fast, x):
    """Returns the ops that ran."""
    with nk.record_backends() as calls:
        found = results(fast, x)
    expected = results(plain, x)
    assert found[0].is_contiguous() or not expected[0].is_contiguous()
    assert_close(found[0], expected[0])
    assert_close(found[1], expected[1])
    assert_close(*(torch.cat([t.flatten() for t in each[2:]]) for each in (found, expected)))
    return {op for op, _ in calls}


@settings(max_examples=40)
@given(option_sets())
def test_any_options_give_the_same_outputs_and_gradients(drawn):
    modes, grid, options = drawn
    assert assert_same(*pair(peer(modes, **options)), torch.randn(2, 2, *grid))


def test_the_model_stays_itself_and_says_what_was_done(capsys):
    model = peer(norm="batch_norm", channel_mlp_dropout=0.1).train()
    parameters, state = list(model.parameters()), copy.deepcopy(model.state_dict())
    seen, random = [], torch.get_rng_state()
    model.lifting.register_forward_hook(lambda *_: seen.append(1))
    for _ in range(2):
        nstagger.accelerate(model)
        assert (
            "whole blocks (1), spectral layers (2), pointwise MLPs (4)" in capsys.readouterr().err
        )
    assert not seen
    assert torch.equal(random, torch.get_rng_state())
    assert all(module.training for module in model.modules())
    assert all(a is b for a, b in zip(parameters, model.parameters(), strict=True))
    del state["_metadata"]
    torch.testing.assert_close({k: model.state_dict()[k] for k in state}, state, rtol=0, atol=0)
    assert "output_shape" in inspect.signature(model.forward).parameters


@pytest.mark.parametrize(
    "options", [{}, {"use_channel_mlp": False}, {"factorization": "tucker", "rank": 0.5}]
)
def test_neuraloperators_fno_is_one_native_call_each_way(options):
    plain, fast = pair(peer(**options))
    x = torch.randn(2, 2, 8, 9)
    assert fast.positional_embedding._grid is None
    with mock.patch.object(native, "call", side_effect=native.call) as call:
        fast(x=x, y=None).sum().backward()
    kernels = [each.args[0] for each in call.call_args_list]
    assert [k for k in kernels if k != "to_channels_last"] == ["fno_forward", "fno_backward"]
    for model in (plain, fast):
        model.zero_grad()
    assert_same(plain, fast, x)
    assert_close(fast(x, (10, 10)), plain(x, (10, 10)))
    assert_close(fast(x, output_shape=(10, 10)), plain(x, output_shape=(10, 10)))


@pytest.mark.parametrize("path", ["positional_embedding", "lifting", "fno_blocks", "projection"])
def test_a_hook_on_any_part_of_an_fno_runs_as_often_as_before(path):
    seen = []
    for model in pair(peer()):
        seen.append(outputs := [])
        model.get_submodule(path).register_forward_hook(lambda *a, o=outputs: o.append(a[2]))
        model(torch.ones(1, 2, 8, 8))
    assert seen[0]
    torch.testing.assert_close(*seen)


def test_later_changes_are_followed_and_copies_are_their_own():
    plain, fast = pair(peer((8, 8)))
    x = torch.randn(2, 2, 12, 12)
    copies = [copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))]
    before = copy.deepcopy(plain)
    for model in (plain, fast):
        model.n_modes = (5, 4)
        model.fno_blocks.convs[0].weight.tensor.data *= 2
    assert "fno_block" in assert_same(plain, fast, x)
    for other in copies:
        assert "fno_block" in assert_same(before, other, x)
    replica = fast.lifting._replicate_for_data_parallel()
    assert replica.forward.module is replica


@pytest.mark.parametrize(
    "path", ["lifting.fcs.0", "fno_blocks.fno_skips.0.conv", "fno_blocks.channel_mlp.1.fcs.1"]
)
@pytest.mark.parametrize(
    "change",
    [
        lambda layer: layer.register_forward_hook(lambda _, x, y: 2 * y),
        lambda layer: setattr(layer, "forward", lambda x, own=layer.forward: own(x).tanh()),
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
        lambda layer: parametrizations.weight_norm(layer),
    ],
    ids=["hook", "forward", "prune", "parametrisation"],
)
def test_a_layer_that_is_changed_afterwards_is_called(path, change):
    models = pair(peer())
    for model in models:
        change(model.get_submodule(path))
    assert_same(*models, torch.randn(2, 2, 8, 8))


def test_a_layer_is_known_by_what_it_computes():
    class Noisy(SpectralConv):
        def forward(self, x, output_shape=None):
            return super().forward(x, output_shape) * (1.01 if self.training else 1)

    class Flipped(Corners):
        def forward(self, x):
            return super().forward(x.flip(2))

    plain, fast = pair(peer(conv_module=Noisy).train())
    used = assert_same(plain, fast, torch.randn(1, 2, 8, 8))
    assert {op.removesuffix("_backward") for op in used} == {"pointwise_mlp", "gelu"}
    with pytest.warns(RuntimeWarning, match="nothing to speed up.*no kernel agrees with them: 0"):
        nstagger.accelerate(nn.Sequential(Flipped(2, 2)))
    with pytest.warns(RuntimeWarning, match="nothing to speed up in Linear"):
        nstagger.accelerate(nn.Linear(1, 1))


@pytest.mark.parametrize("grid", [(12, 9), (4, 4)], ids=["roomy", "overlapping corners"])
@pytest.mark.parametrize("padding", [0, 1])
def test_a_script_inside_a_larger_model(grid, padding):
    plain, fast = pair(nn.Sequential(nn.Tanh(), Script(F.relu, padding)))
    ops = assert_same(plain, fast, torch.randn(2, *grid, 2))
    assert ("spectral_conv" in ops) == (grid != (4, 4))


def test_code_around_a_layer_may_view_its_result():
    class Flattening(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.skip = Corners(3, 2), nn.Conv1d(3, 3, 1)

        def forward(self, x):
            y = self.layer(x)
            return (y + self.skip(y.view(2, 3, -1)).view_as(y)).view(2, -1)

    plain, fast = pair(Flattening())
    assert "spectral_conv" in assert_same(plain, fast, x := torch.randn(2, 3, 6, 6))
    assert fast.layer(x).is_contiguous()


def test_compiled_and_checkpointed():
    plain, fast = pair(peer(positional_embedding=None))
    x = torch.randn(2, 2, 8, 8)
    assert "fno_block" in assert_same(plain, torch.compile(fast, backend="aot_eager"), x)
    y = torch.utils.checkpoint.checkpoint(fast, x.requires_grad_(), use_reentrant=False)
    assert_close(*(torch.autograd.grad(z.sum(), x)[0] for z in (y, plain(x))))


@pytest.mark.parametrize("meddling", [None, "in place", "hook"])
def test_a_scripts_head_is_fused_unless_its_hidden_layer_is_touched(meddling):
    hooked = []

    def meddle(module, inputs):
        if meddling == "in place":
            inputs[0].mul_(2)
        elif meddling == "hook":
            inputs[0].register_hook(hooked.append)

    theirs, ours = pair(Script())
    x = torch.randn(2, 8, 8, 2)
    for model in (theirs, ours):
        model.fc2.register_forward_pre_hook(meddle)
        with nk.record_backends() as calls:
            model(x).square().sum().backward()
    assert calls["pointwise_mlp_backward", "cpu"] == (meddling is None)
    assert calls["gelu", "cpu"] == 4
    assert len(hooked) == 2 * (meddling == "hook")
    for found, expected in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert_close(found.grad, expected.grad)
