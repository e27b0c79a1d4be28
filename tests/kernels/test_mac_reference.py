"""The MAC reference against calculus, on a manufactured flow."""

import math

import pytest
import torch

import nstagger_kernels as nk
from nstagger_kernels.mac.reference import curl

DENSITY, VISCOSITY = 1.3, 0.2


def slope(values, variable):
    return torch.autograd.grad(values.sum(), variable, create_graph=True)[0]


def potential(x, t):
    def wave(k):
        phase = sum((1 + (k + axis) % 3) * place for axis, place in enumerate(x))
        return torch.sin(phase + (k + 1) * t) * torch.cos(x[0] - 2 * x[-1] + k)

    return [wave(k) for k in range(2 * len(x) - 3)]


def pressure(x, t):
    return torch.sin(2 * x[0] - sum(x[1:]) + t)


def exact_residual(x, t, c):
    x, t = [place.requires_grad_() for place in x], torch.full_like(x[0], t).requires_grad_()
    a = potential(x, t)
    if len(x) == 2:
        u = [slope(a[0], x[1]), -slope(a[0], x[0])]
    else:
        u = [slope(a[k - 1], x[k - 2]) - slope(a[k - 2], x[k - 1]) for k in range(3)]
    gradient = [slope(u[c], place) for place in x]
    advection = sum(speed * part for speed, part in zip(u, gradient, strict=True))
    laplacian = sum(slope(part, place) for part, place in zip(gradient, x, strict=True))
    return (
        DENSITY * (slope(u[c], t) + advection) + slope(pressure(x, t), x[c]) - VISCOSITY * laplacian
    )


def error(dims, n, conservative):
    """On the unit box with dt = h. In units of one cell, a is a / h and dt is 1."""
    h = 1 / n

    def places(*low):
        axes = [h * (torch.arange(n).double() - 0.5 * (axis in low)) for axis in range(dims)]
        return [place.clone() for place in torch.meshgrid(*axes, indexing="ij")]

    edges = [(0, 1)] if dims == 2 else [(1, 2), (0, 2), (0, 1)]

    def frame(t):
        parts = [potential(places(*low), t)[k] / h for k, low in enumerate(edges)]
        return torch.stack([*parts, pressure(places(), t - h / 2)])

    lanes = nk.decompose(torch.stack([frame(0.3 - h / 2), frame(0.3 + h / 2)]), (2,) * dims)[None]
    fluid = torch.zeros(1, 1, dims, *[n] * dims).double()
    with nk.use_backend("reference"):
        scheme = {"dt": 1, "density": DENSITY, "viscosity": VISCOSITY / h}
        found = nk.mac_residual(
            lanes, fluid, fluid, factors=(2,) * dims, **scheme, conservative=conservative
        )
    exact = torch.stack([exact_residual(places(c), 0.3, c) for c in range(dims)]).detach()
    middle = (..., *[slice(n // 4, 3 * n // 4)] * dims)
    return ((found[0, 0] / h - exact)[middle].norm() / exact[middle].norm()).item()


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("dims", [2, 3])
def test_second_order_in_space_and_time(dims, conservative):
    coarse, fine = error(dims, 16, conservative), error(dims, 32, conservative)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert fine < 0.01


@pytest.mark.parametrize("dims", [2, 3])
def test_advection_does_no_work_except_by_the_default_stencil_in_3d(dims):
    flow = torch.nn.functional.pad(torch.randn(2 * dims - 2, *[6] * dims).double(), (3, 3) * dims)
    velocity, lanes = curl(flow[:-1], dims), flow.expand(1, 2, 1, *flow.shape)
    fluid = torch.zeros_like(velocity)[None, None]

    def power(conservative):
        scheme = {"dt": 1, "density": 1, "viscosity": 0, "conservative": conservative}
        with nk.use_backend("reference"):
            residual = nk.mac_residual(lanes, fluid, fluid, factors=(1,) * dims, **scheme)
        return (velocity * residual).sum()

    assert abs(power(True)) < 1e-9
    # The default's work goes with the sum of the stretching rates' cubes, which cancel in 2D.
    assert abs(power(False)) < 1e-9 if dims == 2 else abs(power(False)) > 1e-2


@pytest.mark.parametrize("dims", [2, 3])
def test_the_losses_are_the_mean_squares_of_each_kind_of_face(dims):
    grid, inner = (6, 5, 7)[:dims], (..., *[slice(1, -1)] * dims)
    lanes = torch.randn(2, 3, 1, 2 * dims - 2, *grid).double()
    weights, walls = torch.randn(2, 2, 2, dims, *grid).double()
    operands = lanes, weights.relu(), walls
    scheme = {"factors": (1,) * dims, "dt": 2, "density": 3, "viscosity": 0.1}
    residual, solid = nk.mac_residual(*operands, **scheme)[inner], weights[inner] > 0
    slip = weights * (curl(lanes[:, 1:, 0, :-1], dims) - walls)
    torch.testing.assert_close(residual[solid], slip[inner][solid])
    momentum = (residual * ~solid).square().flatten(3).mean(3).sum(2)
    boundary = (residual * solid).square().flatten(2).mean(2)
    torch.testing.assert_close(
        nk.mac_loss(*operands, **scheme), torch.stack([momentum, boundary], 2)
    )
