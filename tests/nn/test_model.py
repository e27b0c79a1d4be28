"""StaggerFNO and Stagger, on inputs that break other FNO packages."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn

import nstagger
import nstagger_kernels as nk
from nstagger import Stagger, StaggerFNO


def small(**options):
    return StaggerFNO((6, 6), 2, 3, 8, 2, **{"spatial_factors": (2, 2), **options})


def outputs_and_gradients(model, x):
    x = x.detach().requires_grad_()
    y = model(x)
    return y, *torch.autograd.grad(y.square().sum(), [x, *model.parameters()])


def assert_matches_reference(model, x, function=outputs_and_gradients):
    found = function(model, x)
    with nk.use_backend("reference"):
        torch.testing.assert_close(found, function(model, x), rtol=1e-4, atol=1e-4)


def test_modes_that_a_subgrid_cannot_hold():
    model = StaggerFNO((24, 24), 1, 1, 4, spatial_factors=(4, 4))
    with pytest.raises(ValueError, match=r"n_modes \(24, 24\).*16x16 sub-grid.*\(4, 4\)"):
        model(torch.zeros(1, 1, 64, 64))


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.zeros(1, 2, 33, 33), ValueError, r"33x33 is not divisible.*\(3, 3\).*34x34"),
        (torch.zeros(2, 16, 16), ValueError, "has 1 axes"),
        (torch.zeros(16, 16), ValueError, r"batch, channel"),
        (torch.zeros(1, 3, 16, 16), ValueError, "takes 2 input channel"),
        (torch.zeros(1, 2, 16, 16).double(), TypeError, "float64.*float32"),
        (torch.zeros(1, 2, 16, 16).long(), TypeError, "int64"),
        (torch.zeros(1, 2, 16, 16, device="meta"), ValueError, "meta.*cpu"),
        (torch.zeros(1, 2, 16, 16).numpy(), TypeError, "as_tensor"),
    ],
)
def test_bad_input(x, error, message):
    with pytest.raises(error, match=message):
        small()(x)


@pytest.mark.parametrize(
    "options",
    [
        {"spatial_factors": (2,)},
        {"spatial_factors": (0, 2)},
        {"spatial_factors": 2},
        {"temporal_factor": 0},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        small(**options)


def test_a_model_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="GB"):
        StaggerFNO((512, 512, 512), 1, 1, 1024)


@pytest.mark.parametrize(
    ("grid", "factors"),
    [((15, 17), (1, 1)), ((30, 34), (2, 2)), ((21,), (3,)), ((8, 5, 12), (2, 1, 3))],
)
@pytest.mark.parametrize("mlp", [False, True])
def test_awkward_grids_run_on_the_kernels(grid, factors, mlp):
    model = StaggerFNO(
        (4,) * len(grid),
        2,
        3,
        10,
        2,
        spatial_factors=factors,
        use_channel_mlp=mlp,
        domain_padding=0.2,
    )
    x = torch.randn(2, 2, *grid)
    with nk.record_backends() as calls:
        assert model(x).shape == (2, 3, *grid)
    assert {backend for _, backend in calls} == {"cpu"}
    assert_matches_reference(model, x)


def test_each_subgrid_has_its_own_weights_and_positions():
    model = Stagger(nn.Conv2d(3, 1, 1), (2, 3), shared_weights=False, position_channels=True)
    for subsolver in model.subsolvers:
        subsolver.reset_parameters()
    x = torch.randn(2, 1, 4, 9)
    where = torch.stack(torch.meshgrid(torch.arange(4) / 4, torch.arange(9) / 9, indexing="ij"))
    inputs = torch.cat([x, where.expand(2, -1, -1, -1)], 1)
    for index, subsolver in enumerate(model.subsolvers):
        lane = (..., slice(index // 3, None, 2), slice(index % 3, None, 3))
        torch.testing.assert_close(model(x)[lane], subsolver(inputs[lane]))
    some = model.forward_lanes(model.split(x)[:, [4, 1]], [4, 1])
    torch.testing.assert_close(some, model.split(model(x))[:, [4, 1]])


def test_a_module_that_shrinks_the_grid_is_refused():
    with pytest.raises(ValueError, match="must keep the grid"):
        Stagger(nn.Conv2d(1, 1, 3), (2, 2))(torch.zeros(1, 1, 8, 8))


def test_another_resolution_gives_the_same_smooth_function():
    model = StaggerFNO((6,), 1, 1, 8, positional_embedding=None)
    coarse, fine = (
        model(torch.sin(2 * torch.pi * torch.arange(n) / n)[None, None]) for n in (32, 64)
    )
    torch.testing.assert_close(coarse, fine[..., ::2])


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_bfloat16_autocast_keeps_transforms_and_residuals_in_float32(backend):
    model, x = small(), torch.randn(2, 2, 20, 24)
    weight, flow = torch.randn(4, 3, 2, 2, 2), nstagger.problems.Periodic(grid=16)
    frames = torch.randn(1, 3, 1, 16, 16)
    with nk.use_backend(backend):
        with torch.autocast("cpu", torch.bfloat16):
            y = model(x.bfloat16())
            transformed, residual = nk.spectral_conv(x.bfloat16(), weight), flow.residual(frames)
        assert torch.equal(transformed, nk.spectral_conv(x.bfloat16().float(), weight))
        assert torch.equal(residual, flow.residual(frames))
    y.sum().backward()
    assert all(
        p.grad.dtype == torch.float32 and p.grad.isfinite().all() for p in model.parameters()
    )
    torch.testing.assert_close(y.float(), model(x), atol=0.03, rtol=0.03)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-5), (torch.bfloat16, 0.05), (torch.float16, 0.01)]
)
def test_dtypes(dtype, tolerance):
    model, x = small(), torch.randn(2, 2, 12, 12)
    y = outputs_and_gradients(copy.deepcopy(model).to(dtype), x.to(dtype))[0]
    assert y.dtype == dtype
    torch.testing.assert_close(y.float(), model(x), atol=tolerance, rtol=0)


def test_strides_empty_batches_and_in_place_use():
    model, x = small(spatial_factors=None), torch.randn(2, 2, 12, 12)
    for view in (x.mT.contiguous().mT, x.contiguous(memory_format=torch.channels_last)):
        assert torch.equal(model(view), model(x))
    assert model(x).is_contiguous()
    assert model(x[:0]).shape == small()(x[:0]).shape == (0, 3, 12, 12)
    StaggerFNO((4,), 1, 1, 4)(x[:1, :1, 0]).mul_(2).sum().backward()
    with torch.inference_mode():
        model(torch.randn(1, 2, 14, 14))
    model(torch.randn(1, 2, 14, 14)).sum().backward()


def test_saving_and_copying(tmp_path):
    model, x = small(shared_weights=False), torch.randn(2, 2, 12, 12)
    safetensors.torch.save_file(model.state_dict(), tmp_path / "model.safetensors")
    torch.save(model.state_dict(), buffer := io.BytesIO())
    buffer.seek(0)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for state in (
        safetensors.torch.load_file(tmp_path / "model.safetensors"),
        torch.load(buffer, weights_only=True),
    ):
        copies.append(small(shared_weights=False))
        copies[-1].load_state_dict(state)
    assert all(torch.equal(other(x), model(x)) for other in copies)


@pytest.mark.parametrize(
    "make", [torch.optim.AdamW, torch.optim.LBFGS, lambda p: torch.optim.Adam(p, fused=True)]
)
def test_optimisers(make):
    model, x = small(), torch.randn(2, 2, 12, 12)
    optimiser = make(model.parameters())

    def closure():
        optimiser.zero_grad()
        (loss := model(x).square().mean()).backward()
        return loss

    assert optimiser.step(closure) > closure()


def test_a_loss_on_second_derivatives():
    def physics_informed(model, x):
        x = x.detach().requires_grad_()
        first = torch.autograd.grad(model(x).square().sum(), x, create_graph=True)[0]
        second = torch.autograd.grad(first.square().sum(), x, create_graph=True)[0]
        return torch.autograd.grad(second.square().sum(), list(model.parameters()))

    assert_matches_reference(
        small().double(), 5 * torch.randn(1, 2, 12, 12).double(), physics_informed
    )


def test_function_transforms_run_visibly_on_the_reference():
    model, x = small().double(), torch.randn(3, 2, 12, 12).double()
    y, gradient, *_ = outputs_and_gradients(model, x)
    direction = torch.randn_like(x)

    def loss(x):
        return model(x).square().sum()

    with nk.record_backends() as calls:
        torch.testing.assert_close(torch.func.vmap(model)(x[:, None])[:, 0], y)
        torch.testing.assert_close(
            torch.func.vmap(torch.func.grad(loss))(x[:, None])[:, 0], gradient
        )
        torch.testing.assert_close(
            torch.func.jvp(loss, (x,), (direction,))[1], (gradient * direction).sum()
        )
        with torch.autograd.forward_ad.dual_level():
            dual = loss(torch.autograd.forward_ad.make_dual(x, direction))
            torch.testing.assert_close(
                torch.autograd.forward_ad.unpack_dual(dual).tangent, (gradient * direction).sum()
            )
    assert {backend for _, backend in calls} == {"reference"}


def test_vectorised_jacobian_and_activation_checkpointing():
    model, x = StaggerFNO((4,), 1, 1, 4, spatial_factors=(2,)), torch.randn(1, 1, 8)
    jacobian = torch.autograd.functional.jacobian(model, x, vectorize=True)
    torch.testing.assert_close(jacobian, torch.func.jacrev(model)(x))
    y = torch.utils.checkpoint.checkpoint(model, x.requires_grad_(), use_reentrant=False)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], jacobian.sum((0, 1, 2)))
