"""Against the installed neuraloperator."""

import argparse
import inspect
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from neuralop import LpLoss, Trainer
from neuralop.layers.embeddings import GridEmbeddingND
from neuralop.models import FNO, TFNO
from torch import nn
from torch.nn import functional as F

import nstagger
import nstagger_kernels as nk
from nstagger import StaggerFNO

from .peers import assert_close, assert_equal_models, option_sets, peer, results


@pytest.mark.parametrize("mlp", [False, True])
@pytest.mark.parametrize(
    ("modes", "grid"),
    [
        ((8,), (32,)),
        ((7,), (21,)),
        ((8, 6), (16, 20)),
        ((5, 7), (15, 17)),
        ((16, 16), (16, 16)),
        ((12, 12), (7, 8)),
        ((4, 4, 4), (8, 6, 10)),
        ((4, 5, 3), (7, 9, 5)),
    ],
)
def test_converted_outputs_and_gradients(modes, grid, mlp):
    theirs = peer(modes, use_channel_mlp=mlp)
    assert_equal_models(theirs, nstagger.convert(theirs), grid)


@settings(max_examples=60)
@given(option_sets())
def test_any_options_give_their_outputs_and_gradients(drawn):
    modes, grid, options = drawn
    theirs, ours = peer(modes, **options), StaggerFNO(modes, 2, 3, 10, 2, **options).eval()
    ours.load_state_dict(theirs.state_dict())
    x = torch.randn(2, 2, *grid)
    expected, found = results(theirs, x), results(ours, x)
    assert_close(found[0], expected[0])
    assert_close(found[1], expected[1])
    # Their parameters' gradients come into our layout as a state does.
    names = [name for name, _ in theirs.named_parameters()]
    ours.load_state_dict(theirs.state_dict() | dict(zip(names, expected[2:], strict=True)))
    assert_close(*(torch.cat([t.flatten() for t in ts]) for ts in (found[2:], ours.parameters())))
    assert_equal_models(theirs, nstagger.convert(theirs), grid)


def test_the_keywords_and_their_defaults_are_theirs():
    theirs, ours = (inspect.signature(cls.__init__).parameters for cls in (FNO, StaggerFNO))
    differing = {name for name, p in theirs.items() if ours[name].default != p.default}
    assert differing == {"non_linearity", "conv_module"}  # ours name the same things
    spelled_out = {name: p.default for name, p in theirs.items() if p.default is not p.empty}
    assert (
        StaggerFNO((4,), 1, 1, 4, **spelled_out).architecture
        == StaggerFNO((4,), 1, 1, 4).architecture
    )


@pytest.mark.parametrize("kind", ["tucker", "cp", "tt"])
def test_factors_start_with_their_spread(kind):
    theirs, ours = (
        cls((12, 12), 1, 1, 24, 1, factorization=kind, rank=0.5) for cls in (FNO, StaggerFNO)
    )
    expected = theirs.fno_blocks.convs[0].weight.to_tensor().norm().item()
    assert ours.fno_blocks[0].whole_weight().norm().item() == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("shape", [(24, 9), [(8, 8), (11, 20)]], ids=str)
def test_output_shape_and_other_coordinates(shape):
    theirs = peer(positional_embedding=GridEmbeddingND(2, 2, [[-1, 1], [2, 5]]))
    assert_equal_models(theirs, nstagger.convert(theirs), (12, 15), output_shape=shape)


def test_dropout_and_batch_statistics_act_in_training():
    model, x = StaggerFNO((4,), 1, 1, 4, channel_mlp_dropout=0.5), torch.randn(2, 1, 16)
    assert not torch.equal(model(x), model(x))
    theirs = peer(norm="batch_norm").train()
    ours = nstagger.convert(theirs)
    assert_equal_models(theirs, ours, (8, 8))
    assert_equal_models(theirs.eval(), ours.eval(), (8, 8))


def test_modes_that_were_lowered_after_construction():
    theirs = peer((10, 10))
    theirs.n_modes = (5, 6)
    assert_equal_models(theirs, nstagger.convert(theirs), (16, 16))


@pytest.mark.parametrize(
    ("modes", "option"),
    [((4,), {"complex_data": True}), ((2, 2, 2, 2), {}), ((4,), {"norm": "ada_in"})],
)
def test_what_is_not_supported_is_refused_by_name(modes, option):
    with pytest.raises(ValueError, match=f"{next(iter(option), 'n_modes')}=.*accelerate"):
        StaggerFNO(modes, 1, 1, 4, **option)


@pytest.mark.parametrize(
    "options",
    [
        {"cls": TFNO, "norm": "group_norm", "non_linearity": F.relu},
        {"non_linearity": nn.LeakyReLU(0.3), "domain_padding": (0.2, 0.2)},
        {"factorization": "tt", "separable": True, "non_linearity": nn.GELU("tanh")},
    ],
    ids=["tfno", "module", "tt"],
)
@pytest.mark.filterwarnings("error:nstagger")
def test_their_files(tmp_path, options):
    (theirs := peer(**options)).save_checkpoint(tmp_path, "model")
    for ours in (nstagger.convert(tmp_path), StaggerFNO.from_checkpoint(tmp_path, "model")):
        assert_equal_models(theirs, ours, (11, 12))


def test_an_activation_with_parameters(tmp_path):
    theirs = peer(non_linearity=nn.PReLU())
    (ours := nstagger.convert(theirs)).save_checkpoint(tmp_path, "model")
    with pytest.raises(ValueError, match="non_linearity"):
        StaggerFNO.from_checkpoint(tmp_path, "model")
    again = StaggerFNO.from_checkpoint(tmp_path, "model", non_linearity=nn.PReLU())
    for model in (ours, again):
        assert_equal_models(theirs, model, (8, 8))


def test_a_live_model_that_differs_is_refused_with_the_cause():
    class Residual(FNO):
        def forward(self, x):
            return super().forward(x) + 0.01 * x[:, :1]

    with pytest.raises(ValueError, match="Residual; its own forward"):
        nstagger.convert(peer(cls=Residual))
    grown = peer((2, 2), max_n_modes=(8, 8))
    grown.fno_blocks.convs[0].n_modes = (6, 6)
    with pytest.raises(ValueError, match="different n_modes"):
        nstagger.convert(grown)


def test_a_file_cannot_show_modes_that_grew():
    theirs = peer((4, 4), max_n_modes=(8, 8))
    theirs.n_modes = (6, 6)
    with pytest.warns(UserWarning, match="pass n_modes="):
        nstagger.convert(theirs.state_dict())
    with warnings.catch_warnings(action="error"):
        assert_equal_models(theirs, nstagger.convert(theirs.state_dict(), n_modes=(6, 6)), (12, 12))


def test_a_training_checkpoint_with_prefixes_and_extras(tmp_path):
    theirs, other = peer(), peer()
    state = nn.ModuleDict({"net": theirs, "ema": other}).state_dict()
    state = {key.replace("net.", "net._orig_mod.module."): value for key, value in state.items()}
    extras = [np.float64(1), np.ones(2), argparse.Namespace(a=1), tmp_path]
    torch.save(
        {"state_dict": state | {"mean": torch.ones(1)}, "extras": extras}, tmp_path / "a.ckpt"
    )
    with pytest.raises(ValueError, match=r"prefix=.*ema\..*net\."):
        nstagger.convert(tmp_path / "a.ckpt")
    with pytest.warns(UserWarning, match="mean lie outside"):
        assert_equal_models(theirs, nstagger.convert(tmp_path / "a.ckpt", prefix="net."), (8, 8))


def test_version_1_pads_one_side_and_starts_odd_modes_lower():
    """Its five modes on an even axis are frequencies -3 to 1: six of 2.0's, without the last."""
    theirs, x = peer((6, 4)), torch.randn(1, 2, 8, 8)
    state = theirs.state_dict()
    for key in [key for key in state if key.endswith(".tensor")]:
        state[key][:, :, 5] = 0
        state[key] = state[key][:, :, :5]
    older = {"args": ((5, 4), 2, 3, 10), "domain_padding": 0.25, "domain_padding_mode": "one-sided"}
    state["_metadata"] = state["_metadata"] | older
    h = F.pad(theirs.lifting(theirs.positional_embedding(x)), (0, 2, 0, 2))
    expected = theirs.projection(theirs.fno_blocks(theirs.fno_blocks(h, 0), 1)[..., :8, :8])
    assert_close(nstagger.convert(state)(x), expected)
    with pytest.raises(ValueError, match="before 2"):
        StaggerFNO((5, 4), 2, 3, 10, 2).load_state_dict(state)


def test_version_0_3_has_one_activation_and_one_spectral_module():
    theirs, x = peer(positional_embedding=None, use_channel_mlp=False), torch.randn(1, 2, 8, 8)
    blocks = theirs.fno_blocks
    state = {key: value for key, value in theirs.state_dict().items() if ".fcs." in key}
    state["fno_blocks.convs.bias"] = torch.stack([layer.bias for layer in blocks.convs])
    state["_metadata"], h = {"n_modes": (6, 6), "use_mlp": False}, theirs.lifting(x)
    for i, (layer, skip) in enumerate(zip(blocks.convs, blocks.fno_skips, strict=True)):
        state[f"fno_blocks.convs.weight.{i}.tensor"] = torch.view_as_real(layer.weight.tensor)
        state[f"fno_blocks.fno_skips.{i}.weight"] = skip.conv.weight[..., None]
        h = layer(F.gelu(h) if i else h) + skip(F.gelu(h) if i else h)
    assert_close(nstagger.convert(state)(x), theirs.projection(h))


def test_their_odd_axis_fault_travels_with_their_weights(tmp_path):
    theirs = peer()
    first, second = (StaggerFNO((6, 6), 2, 3, 10, 2) for _ in range(2))
    first.load_state_dict(theirs.state_dict())
    second.load_state_dict(first.state_dict())
    second.save_checkpoint(tmp_path, "model")
    for ours in (first, second, StaggerFNO.from_checkpoint(tmp_path, "model")):
        assert_equal_models(theirs, ours, (9, 8))


def test_a_checkpoint_opens_without_neuraloperator(tmp_path):
    theirs, x = FNO((6, 6), 2, 3, 8, 2, domain_padding=0.1), torch.randn(1, 2, 13, 12)
    theirs.save_checkpoint(tmp_path, "model")
    torch.save((x, theirs(x).detach()), tmp_path / "case.pt")
    script = (
        "import sys; sys.modules['neuralop'] = None; import torch, nstagger\n"
        "x, y = torch.load(sys.argv[1] + '/case.pt')\n"
        "torch.testing.assert_close(nstagger.convert(sys.argv[1] + '/model_state_dict.pt')(x), y)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


def test_the_constructor_means_what_theirs_means():
    converted = nstagger.convert(FNO((6, 7), 2, 3, 10, 3, domain_padding=0.1), odd_axis_shift=False)
    ours, x = (
        nstagger.StaggerFNO((6, 7), 2, 3, 10, 3, domain_padding=0.1),
        torch.randn(1, 2, 15, 16),
    )
    ours.load_state_dict(converted.state_dict())
    assert torch.equal(ours(x), converted(x))


def test_staggering_a_converted_model_runs_it_on_each_subgrid():
    theirs, x = peer((4, 4), positional_embedding=None), torch.randn(1, 2, 16, 12)
    y = nstagger.convert(theirs, spatial_factors=(2, 2))(x)
    torch.testing.assert_close(y[..., 1::2, ::2], theirs(x[..., 1::2, ::2]))


@pytest.mark.parametrize("grid", [(16, 12), (15, 17), (5, 4)])
@pytest.mark.parametrize(
    "options",
    [
        {"norm": "group_norm", "preactivation": True},
        {"max_n_modes": (8, 8), "factorization": "tucker", "rank": 0.4},
        {"separable": True, "resolution_scaling_factor": [2, 1]},
    ],
    ids=str,
)
def test_our_layer_inside_their_model(grid, options):
    theirs = peer((6, 6), **options)
    mixed = FNO((6, 6), 2, 3, 10, 2, conv_module=nstagger.nn.SpectralConv, **options)
    mixed.load_state_dict(theirs.state_dict())
    with nk.record_backends() as calls:
        assert_equal_models(theirs, mixed, grid)
    assert calls["spectral_conv", "cpu"] == 2 - ("separable" in options)
    assert_equal_models(theirs, nstagger.convert(mixed), grid)


def test_our_layer_refuses_by_name():
    with pytest.raises(ValueError, match="complex_data"):
        FNO((6, 6), 2, 3, 10, conv_module=nstagger.nn.SpectralConv, complex_data=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: StaggerFNO((4, 4), 1, 1, 8, 2, spatial_factors=(2, 2)),
        lambda: nstagger.accelerate(FNO((4, 4), 1, 1, 8, 2)),
    ],
    ids=["StaggerFNO", "accelerate"],
)
def test_training_and_resuming_in_their_trainer(tmp_path, make):
    x, loss = torch.randn(16, 1, 8, 8), LpLoss(d=2)
    loader = torch.utils.data.DataLoader([{"x": u, "y": 2 * u} for u in x], batch_size=4)
    before = loss(make()(x), 2 * x)
    for epochs, folder in (
        (15, {"save_dir": tmp_path, "save_every": 14}),
        (16, {"resume_from_dir": tmp_path}),
    ):
        optimiser = torch.optim.Adam((model := make()).parameters(), 1e-2)
        schedule = torch.optim.lr_scheduler.StepLR(optimiser, 100)
        with torch.serialization.safe_globals([F.gelu, type(peer().fno_blocks.convs[0])]):
            Trainer(model=model, n_epochs=epochs).train(
                loader, {}, optimiser, schedule, training_loss=loss, **folder
            )
        assert loss(model(x), 2 * x) < 0.3 * before


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"norm": "group_norm", "fno_skip": "soft-gating", "channel_mlp_skip": "linear"}, {}),
        ({"norm": "batch_norm", "factorization": "tucker", "rank": 0.5}, {}),
        ({"separable": True, "fno_skip": "identity", "use_channel_mlp": False}, {}),
        (
            {"norm": "instance_norm", "positional_embedding": None},
            {"norm": "instance_norm", "appends_positions": False},
        ),
    ],
)
def test_a_state_without_metadata(options, said):
    theirs = peer(**options)
    state = {key: value for key, value in theirs.state_dict().items() if key != "_metadata"}
    with pytest.raises(ValueError, match="pass n_modes="):
        nstagger.convert(state)
    with pytest.warns(UserWarning, match="no metadata"):
        ours = nstagger.convert(state, n_modes=np.array([6, 6]), activation="gelu", **said)
    assert_equal_models(theirs, ours.eval(), (9, 8))


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_modes_may_be_an_array(array, tmp_path):
    model = StaggerFNO(array([6, 6]), 2, 3, 4, max_n_modes=array([6, 4]))
    model.n_modes = array([4, 4])
    model.save_checkpoint(tmp_path, "a")
    assert StaggerFNO.from_checkpoint(tmp_path, "a").n_modes == (4, 4)
    assert nstagger.nn.SpectralConv(1, 1, array([4, 4])).n_modes == [4, 3]
    theirs = peer(np.array([6, 6]))
    assert_equal_models(theirs, nstagger.convert(theirs), (8, 8))
    torch.save(theirs.state_dict(), tmp_path / "b.pt")
    with pytest.raises(ValueError, match=r"NumPy array.*n_modes="):
        nstagger.convert(tmp_path / "b.pt")
    assert_equal_models(theirs, nstagger.convert(tmp_path / "b.pt", n_modes=array([6, 6])), (8, 8))
