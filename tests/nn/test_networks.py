"""The U-Nets and LordNet."""

import numpy as np
import pytest
import torch

import nstagger
import nstagger_kernels as nk
from nstagger.analysis.cost import network_macs
from nstagger.nn import CompactUNet, LordNet, UNet
from nstagger.nn.lordnet import SmoothLordNet
from nstagger.nn.positions import positional_encoding

MAKERS = {
    "unet": lambda grid: UNet(len(grid), 3, 2, 4, 2),
    "compact_unet": lambda grid: CompactUNet(len(grid), 3, 2, 4, 4),
    "lordnet": lambda grid: LordNet(grid, 3, 2, 4),
    "smooth_lordnet": lambda grid: SmoothLordNet(len(grid), 3, 2, 4),
}


@pytest.mark.parametrize("coarse", [(9, 6), (5, 4, 7)])
@pytest.mark.parametrize("name", MAKERS)
def test_under_stagger_on_odd_grids_they_match_the_reference(name, coarse):
    factors = (3, 1, 2)[: len(coarse)]
    model = nstagger.Stagger(MAKERS[name](coarse), factors).double()
    x = torch.randn(2, 3, *(n * s for n, s in zip(coarse, factors, strict=True))).double()

    def run(backend):
        with nk.use_backend(backend):
            y = model(x)
        return y, *torch.autograd.grad(y.square().sum(), list(model.parameters()))

    with nk.record_backends() as calls:
        found = run("cpu")
    assert found[0].shape == (2, 2, *x.shape[2:])
    assert (("pointwise_mlp", "cpu") in calls) == (name != "unet")
    torch.testing.assert_close(found, run("reference"))


@pytest.mark.parametrize("formula", ["bcxy,cxp,cyq->bcpq", "bcxyz,cxp,cyq,czr->bcpqr"])
def test_a_lord_module_is_a_kronecker_product_per_channel(formula):
    grid = (3, 4, 5)[: formula.count(",")]
    module, x = LordNet(grid, 1, 1, 4).blocks[0], torch.randn(2, 4, *grid)
    for factor in module.factors:
        torch.nn.init.normal_(factor)
    matrices = [factor / factor.shape[1] for factor in module.factors]
    spread = torch.einsum(formula, module.embedding(x), *matrices)
    torch.testing.assert_close(module(x), x + module.mixing(spread))


@pytest.mark.parametrize("n", [1, 7, 170])
def test_a_smooth_matrix_interpolates_the_distance_to_a_point_and_its_images(n):
    module = SmoothLordNet(2, 1, 1, 1, reach=(192, 192)).blocks[0]
    weights = torch.randn(59, dtype=torch.float64)
    knots = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192]
    knots = np.array([-k for k in knots[:0:-1]] + knots)

    def line(areas, distance):
        heights = np.pad(areas.numpy(), (30 - len(areas), 1)) / np.gradient(knots)
        return np.interp(distance, knots, heights)

    source, target = np.indices((n, n))
    expected = (
        line(weights[:29], target - source)
        + line(weights[29:44], target + source)
        + line(weights[44:], 2 * n - 2 - target - source)
    )
    torch.testing.assert_close(module.matrices(weights[None], n)[0], torch.tensor(expected))


@pytest.mark.parametrize("grid", [(9, 6), (5, 4, 7)])
def test_a_smooth_lordnet_is_a_lordnet_on_each_grid(grid):
    smooth, dense = SmoothLordNet(len(grid), 3, 2, 4), LordNet(grid, 3, 2, 4)
    weights = smooth.state_dict()
    for i, module in enumerate(smooth.blocks):
        for axis, (factor, n) in enumerate(zip(module.factors, grid, strict=True)):
            weights[f"blocks.{i}.factors.{axis}"] = n * module.matrices(factor, n)
    dense.load_state_dict(weights)
    x = torch.randn(2, 3, *grid)
    torch.testing.assert_close(smooth(x), dense(x))


@pytest.mark.parametrize(
    ("grid", "paper"),
    [
        ((300, 100), 29.60 / 16),
        ((100, 100), 9.76 / 16),
        ((50, 50), 2.40 / 16),
        ((128, 64, 64), 62.73),
        ((64, 32, 32), 7.84),
        ((32, 32, 32), 3.92),
    ],
)
def test_the_u_net_has_the_papers_gmacs(grid, paper):
    with torch.device("meta"):
        network = UNet(len(grid), *{2: (6, 2), 3: (8, 4)}[len(grid)])
    assert network_macs(network, network.sizes["in_channels"], grid) / 1e9 == pytest.approx(
        paper, rel=0.1
    )


def test_lordnet_is_counted_layer_by_layer():
    """Its layout was chosen to fit the paper's GMACs, so those would check nothing."""
    lifting, head = 3 * 4, 4 * 8 + 8 * 2
    module = (4 * 16 + 16 * 4) + 4 * (5 + 7) + (4 * 8 + 8 * 4)
    assert network_macs(LordNet((5, 7), 3, 2, 4), 3, (5, 7)) == 35 * (lifting + 2 * module + head)


def test_the_positional_encoding_tells_all_points_apart():
    codes = positional_encoding((30, 10), 6).flatten(1).T
    assert torch.cdist(codes, codes).fill_diagonal_(1).min() > 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: UNet(1, 1, 1), "at least 2"),
        (lambda: CompactUNet(2, 1, 1, 0), "hidden_channels"),
        (lambda: LordNet(8, 1, 1), "one size per axis"),
        (lambda: SmoothLordNet(2, 1, 1, reach=16), "2 distances"),
        (lambda: SmoothLordNet(2, 1, 1, reach=(16, 20)), "out of"),
        (lambda: UNet(2, 1, 1)(torch.zeros(2, 1, 8, 40)), "cannot be halved 4 times"),
        (lambda: CompactUNet(2, 1, 1)(torch.zeros(2, 3, 8, 8)), r"takes \(batch, 1"),
        (lambda: LordNet((8, 8), 1, 1)(torch.zeros(2, 1, 4, 4)), "built for grid 8x8"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
