"""Against the installed neuraloperator."""

import subprocess
import sys

import pytest
import torch
from neuralop import LpLoss, Trainer
from neuralop.models import FNO, TFNO

import nstagger
import nstagger_kernels as nk


def assert_equal_models(theirs, ours, grid):
    x = torch.randn(2, 2, *grid, requires_grad=True)
    cotangent = torch.randn(2, 3, *grid)
    results = [(y := model(x), torch.autograd.grad(y, x, cotangent)[0]) for model in (theirs, ours)]
    for expected, found in zip(*results, strict=True):
        assert (found - expected).norm() <= 1e-5 * expected.norm()


def peer(modes, **options):
    model = FNO(modes, 2, 3, 10, **options)
    with torch.no_grad():  # gates start at one, where a lost gate would not show
        for name, parameter in model.named_parameters():
            parameter.mul_(torch.rand(parameter.shape) + (1.5 if "convs" in name else 0.5))
    return model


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


@pytest.mark.parametrize(
    "options",
    [
        {"domain_padding": 0.2},
        {"domain_padding": [0.1, 0.25]},
        {"positional_embedding": None},
        {"lifting_channel_ratio": 0, "projection_channel_ratio": 3, "channel_mlp_expansion": 2},
        {"fno_skip": "soft-gating", "channel_mlp_skip": "identity"},
        {"fno_skip": "identity", "channel_mlp_skip": None},
        {"max_n_modes": (9, 8)},
        {"n_layers": 1},
    ],
    ids=str,
)
def test_options(options):
    theirs = peer((6, 6), **options)
    assert_equal_models(theirs, nstagger.convert(theirs), (15, 18))


def test_modes_that_were_lowered_after_construction():
    theirs = peer((10, 10))
    theirs.n_modes = (5, 6)
    assert_equal_models(theirs, nstagger.convert(theirs), (16, 16))


@pytest.mark.parametrize(
    "option",
    [
        {"norm": "group_norm"},
        {"stabilizer": "tanh"},
        {"preactivation": True},
        {"separable": True},
        {"complex_data": True},
        {"channel_mlp_skip": "linear"},
        {"channel_mlp_dropout": 0.1},
        {"resolution_scaling_factor": 2},
        {"non_linearity": torch.nn.functional.relu},
        {"factorization": "cp"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_other_options_are_refused_by_name(option, tmp_path):
    theirs = FNO((4, 4), 2, 3, 4, **option)
    theirs.save_checkpoint(tmp_path, "model")
    for source in (theirs, tmp_path):
        with pytest.raises(ValueError, match=next(iter(option))):
            nstagger.convert(source)


def test_tfno_is_refused():
    with pytest.raises(ValueError, match="factorization"):
        nstagger.convert(TFNO((4, 4), 2, 3, 4))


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
    "options", [{"norm": "group_norm", "preactivation": True}, {"max_n_modes": (8, 8)}], ids=str
)
def test_our_layer_inside_their_model(grid, options):
    theirs = peer((6, 6), **options)
    mixed = FNO((6, 6), 2, 3, 10, conv_module=nstagger.nn.SpectralConv, **options)
    mixed.load_state_dict(theirs.state_dict())
    with nk.record_backends() as calls:
        assert_equal_models(theirs, mixed, grid)
    assert calls["spectral_conv", "cpu"] == 4


def test_our_layer_refuses_by_name():
    with pytest.raises(ValueError, match="separable"):
        FNO((6, 6), 2, 3, 10, conv_module=nstagger.nn.SpectralConv, separable=True)


def test_training_in_their_trainer():
    model, x = (
        nstagger.StaggerFNO((4, 4), 1, 1, 8, 2, spatial_factors=(2, 2)),
        torch.randn(16, 1, 8, 8),
    )
    loader = torch.utils.data.DataLoader(
        [{"x": field, "y": 2 * field} for field in x], batch_size=4
    )
    optimiser, loss = torch.optim.Adam(model.parameters(), 1e-2), LpLoss(d=2)
    before = loss(model(x), 2 * x)
    schedule = torch.optim.lr_scheduler.StepLR(optimiser, 100)
    Trainer(model=model, n_epochs=15).train(
        loader, {8: loader}, optimiser, schedule, training_loss=loss
    )
    assert loss(model(x), 2 * x) < 0.3 * before
