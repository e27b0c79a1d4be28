"""``accelerate`` on neuraloperator's models, which have recipes."""

import copy
import inspect
import pickle
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from neuralop.layers.fno_block import FNOBlocks
from neuralop.layers.spectral_convolution import SpectralConv
from neuralop.models import FNO
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

import nstagger
import nstagger_kernels as nk
from nstagger_kernels import native

from .peers import assert_close, option_sets, peer, results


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
    "options",
    [
        {},
        {"factorization": "tucker", "rank": 0.5},
        {"use_channel_mlp": False, "non_linearity": torch.tanh},
    ],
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


def test_a_users_own_layer_gets_no_recipe(capsys):
    class Scaled(SpectralConv):
        factor = 1

        def forward(self, x, output_shape=None):
            return super().forward(x, output_shape) * self.factor

    plain, fast = pair(peer(conv_module=Scaled, n_layers=1))
    Scaled.factor = 2
    assert "pointwise_mlp" in assert_same(plain, fast, torch.randn(1, 2, 8, 8))
    layer = SpectralConv(2, 2, (4, 4))
    layer.register_buffer("mask", torch.ones(1))
    with pytest.warns(RuntimeWarning, match="nothing to speed up.*no recipe accounts for its mask"):
        nstagger.accelerate(layer)
    with pytest.warns(RuntimeWarning, match="nothing to speed up in Linear"):
        nstagger.accelerate(nn.Linear(1, 1))


@pytest.mark.parametrize("fault", ["a term that starts at zero", "a gradient alone"])
def test_a_proof_sees_past_the_present_weights(fault, monkeypatch, capsys):
    own, layer = SpectralConv.forward, SpectralConv(2, 2, (4, 4))
    nn.init.zeros_(layer.bias)

    def forward(self, x, output_shape=None):
        extra = self.bias - self.bias.detach() if fault == "a gradient alone" else self.bias**2
        return own(self, x, output_shape) + extra

    monkeypatch.setattr(SpectralConv, "forward", forward)
    nstagger.accelerate(nn.Sequential(layer, peer().lifting))
    assert "left 0, since no kernel agrees with it" in capsys.readouterr().err


def test_a_hook_may_view_what_it_gets():
    models = pair(peer(channel_mlp_dropout=0.1))
    for model in models:
        for part in (model.fno_blocks.channel_mlp[0], model.fno_blocks):
            part.register_forward_hook(lambda _, x, y: y + x[0].view(-1).mean() * y.view(-1).mean())
    assert "fno_block" in assert_same(*models, torch.randn(2, 2, 8, 8))


def test_a_subclass_with_its_own_checkpoints():
    class Thrifty(FNO):
        def forward(self, x):
            x = checkpoint(self.lifting, x, use_reentrant=False)
            for index in range(self.n_layers):
                x = checkpoint(self.fno_blocks, x, index, use_reentrant=False)
            return self.projection(x)

    models = pair(peer(cls=Thrifty, positional_embedding=None))
    assert "fno_block_backward" in assert_same(*models, torch.randn(1, 2, 8, 8))


def test_blocks_that_wait_for_an_embedding():
    plain, fast = pair(FNOBlocks(3, 3, (4, 4), norm="ada_in", ada_in_features=2))
    assert fast.norm[0].embedding is None
    for model in (plain, fast):
        model.set_ada_in_embeddings(torch.ones(2))
    assert "pointwise_mlp" in assert_same(plain, fast, torch.randn(2, 3, 8, 8))


@pytest.mark.parametrize("factorization", ["tucker", "cp", "tt"])
def test_one_sample_leaves_a_weight_in_its_factors(factorization):
    rank = [1, 2, 2, 3, 1] if factorization == "tt" else 0.1
    models = pair(peer((26, 26), n_layers=1, factorization=factorization, rank=rank))
    x = torch.randn(1, 2, 27, 26)
    assert "truncated_rdft" in assert_same(*models, x)
    assert_close(nstagger.convert(models[0])(x), models[0](x))


def test_autocast_gives_the_dtype_that_it_gave():
    models, x = pair(peer()), torch.randn(2, 2, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(*(model(x) for model in models), rtol=0.05, atol=0.02)


def test_compiled_and_checkpointed():
    plain, fast = pair(peer(positional_embedding=None))
    x, compiled = torch.randn(2, 2, 8, 8), torch.compile(fast, backend="aot_eager", fullgraph=True)
    assert "fno_block" in assert_same(plain, compiled, x)
    y = checkpoint(fast, x.requires_grad_(), use_reentrant=False)
    assert_close(*(torch.autograd.grad(z.sum(), x)[0] for z in (y, plain(x))))
