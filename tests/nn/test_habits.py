"""What PyTorch users do to any module."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.flop_counter import FlopCounterMode

import nstagger_kernels as nk
from nstagger import StaggerFNO
from nstagger.nn import CompactUNet, LordNet, SpectralConv

MAKERS = {
    "fno": lambda: StaggerFNO((6, 6), 2, 1, 6, 2),
    "tfno": lambda: StaggerFNO((6, 6), 2, 1, 6, 2, factorization="tucker", norm="group_norm"),
    "compact_unet": lambda: CompactUNet(2, 2, 1, 4, 1),
    "lordnet": lambda: LordNet((8, 8), 2, 1, 4),
}
each_network = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
X = torch.randn(2, 2, 8, 8, generator=torch.Generator().manual_seed(0))


def linears(model):
    return [layer for layer in model.modules() if isinstance(layer, nn.Linear)]


@each_network
def test_every_hook_fires_and_a_replaced_forward_runs(make):
    model, seen = make(), set()
    expected = model(X)
    handles = [part.register_forward_hook(lambda m, *_: seen.add(m)) for part in linears(model)]
    torch.testing.assert_close(model(X), expected)
    assert seen == set(linears(model))
    for handle, layer in zip(handles, linears(model), strict=True):
        handle.remove()
        layer.forward = lambda x, own=layer.forward: own(x) + 1
        assert not torch.equal(model(X), expected)
        del layer.forward


@pytest.mark.parametrize(
    "change",
    [
        nn.utils.spectral_norm,
        parametrizations.weight_norm,
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    ],
)
def test_reparametrised_layers_go_on_training(change):
    model = MAKERS["fno"]()
    for layer in [*linears(model), *model.fno_blocks]:
        change(layer)
    for _ in range(2):
        model.zero_grad()
        model(X).square().sum().backward()
    assert all(p.grad is not None and p.grad.any() for p in model.parameters())


@each_network
def test_channels_last_and_a_start_on_the_meta_device(make):
    model = make()
    expected = model(X)
    torch.testing.assert_close(model.to(memory_format=torch.channels_last)(X), expected)
    with torch.device("meta"):
        model = make()
    for parameter in model.to_empty(device="cpu").parameters():
        parameter.data.fill_(torch.nan)
    for module in model.modules():
        getattr(module, "reset_parameters", lambda: None)()
    assert model(X).isfinite().all()


def test_a_model_on_the_meta_device_may_exceed_memory():
    with torch.device("meta"):
        assert StaggerFNO((128,) * 3, 3, 3, 256).architecture.weight_count > 1e11


def test_a_flop_counter_sees_the_products():
    with FlopCounterMode(display=False) as counter, nk.record_backends() as calls:
        (model := MAKERS["fno"]())(X)
    assert counter.get_total_flops() >= 2 * 2 * 64 * model.architecture.pointwise_weight_count
    assert {backend for _, backend in calls} == {"reference"}


def test_fsdp_around_each_layer():
    import torch.distributed as dist
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        sharded = copy.deepcopy(plain := MAKERS["fno"]())
        for part in (*linears(sharded), *sharded.fno_blocks, sharded):
            fully_shard(part, mesh=init_device_mesh("cpu", (1,)))
        for model in (plain, sharded):
            model(X).square().sum().backward()
        found = [parameter.grad.full_tensor() for parameter in sharded.parameters()]
        torch.testing.assert_close(
            found, [p.grad for p in plain.parameters()], atol=1e-4, rtol=1e-4
        )
    finally:
        dist.destroy_process_group()


def test_modes_parts_and_sizes_by_neuraloperators_names(tmp_path):
    model = StaggerFNO((4, 4), 2, 1, 6, 2, max_n_modes=(8, 5))
    assert (model.n_dim, model.n_layers, model.hidden_channels) == (2, 2, 6)
    before, model.n_modes = model(X), (8, 8)
    assert not torch.equal(before, model(X))
    assert "n_modes=(8, 8)" in repr(model)
    assert "(14, 12)" in repr(SpectralConv(2, 2, (14, 22)))
    with pytest.raises(ValueError, match="larger max_n_modes"):
        model.n_modes = (10, 8)
    model.fno_blocks.convs[0].n_modes = (2, 2)
    model.save_checkpoint(tmp_path / "new", "model")
    assert torch.equal(StaggerFNO.from_checkpoint(tmp_path / "new", "model")(X), model(X))
    model.projection = nn.Conv2d(6, 5, 1)
    assert model(X).shape == (2, 5, 8, 8)
    with pytest.raises(ValueError, match=r"movedim\(-1, 1\)"):
        model(X.movedim(1, -1))
