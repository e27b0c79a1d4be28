"""Calls of the public ops on random operands, and the rule that every back end must meet."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from hypothesis import strategies as st

import nstagger_kernels as nk

FLOOR = 3e-7


@dataclass(repr=False, eq=False)
class Case:
    name: str
    function: Callable
    operands: list

    def __repr__(self):
        return self.name

    def inputs(self, dtype=torch.float64, device="cpu"):
        return [t.to(device, dtype, copy=True).requires_grad_() for t in self.operands]

    def run(self, backend, dtype, device="cpu"):
        """The result, then the gradient for each operand."""
        inputs = self.inputs(dtype, device)
        with nk.use_backend(backend):
            result = self.function(*inputs)
        cotangent = torch.randn(result.shape, generator=torch.Generator().manual_seed(1))
        gradients = torch.autograd.grad(result, inputs, cotangent.to(result))
        return [t.detach().cpu() for t in (result, *gradients)]


def randoms(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator) for shape in shapes]


def stagger(batch, channels, coarse, factors, merge=False):
    name = f"stagger{batch, channels, coarse, factors, merge}"
    if merge:
        lanes = randoms((batch, math.prod(factors), channels, *coarse))
        return Case(name, lambda x: nk.reconstruct(x, factors), lanes)
    grid = [n * s for n, s in zip(coarse, factors, strict=True)]
    return Case(name, lambda x: nk.decompose(x, factors), randoms((batch, channels, *grid)))


def spectral(batch, inputs, outputs, grid, modes, shifts=None):
    operands = randoms((batch, inputs, *grid), (*modes, 2, inputs, outputs))
    name = f"spectral{batch, inputs, outputs, grid, modes, shifts}"
    return Case(name, lambda x, w: nk.spectral_conv(x, w, shifts=shifts), operands)


def block(batch, inputs, outputs, grid, modes, activations=1):
    x, weight = spectral(batch, inputs, outputs, grid, modes).operands
    bias, skip = randoms((outputs,), (outputs, inputs))
    operands = [x, weight / inputs**0.5, skip / inputs**0.5, bias]
    name = f"block{batch, inputs, outputs, grid, modes, activations}"
    return Case(name, lambda *t: nk.fno_block(*t, activations=activations), operands)


def mlp(batch, inputs, hidden, outputs, grid, gated=False, activate=False):
    shapes = [(batch, inputs, *grid), (hidden, inputs), (hidden,), (outputs, hidden), (outputs,)]
    operands = randoms(*shapes, *([(batch, outputs, *grid), (outputs,)] if gated else []))
    operands[1] /= inputs**0.5
    operands[3] /= hidden**0.5

    def function(x, w1, b1, w2, b2, residual=None, gate=None):
        return nk.pointwise_mlp(x, w1, b1, w2, b2, residual=residual, gate=gate, activate=activate)

    return Case(f"mlp{batch, inputs, hidden, outputs, grid, gated, activate}", function, operands)


def vorticity(batch, frames, coarse, factors, kind, loss):
    """``kind`` is "psi" (periodic), "both" (periodic, with omega given) or "walls"."""
    shape = (batch, frames, math.prod(factors), *coarse)
    forcing, *operands = randoms(
        (coarse[0] * factors[0], coarse[1] * factors[1]), *[shape] * (2 if kind == "both" else 1)
    )

    def function(psi, omega=None):
        return (nk.vorticity_loss if loss else nk.vorticity_residual)(
            psi,
            omega,
            factors=factors,
            spacing=0.7,
            dt=0.3,
            viscosity=0.2,
            forcing=None if kind == "walls" else forcing.to(psi),
            lid_speed=1.3 if kind == "walls" else None,
        )

    return Case(f"vorticity{batch, frames, coarse, factors, kind, loss}", function, operands)


def still(kind):
    """One frame repeated by a stride of zero, as the classical solvers pass it."""
    case = vorticity(3, 1, (5, 4), (1, 2), kind, False)

    def function(*fields):
        return case.function(*(field.expand(-1, 2, -1, -1, -1) for field in fields))

    return Case(f"still({kind})", function, case.operands)


def mac(batch, frames, coarse, factors, loss):
    """About a third of the faces are boundary faces."""
    dims, grid = len(factors), [n * s for n, s in zip(coarse, factors, strict=True)]
    faces = (batch, frames - 1, dims, *grid)
    weights, *operands = randoms(
        faces, (batch, frames, math.prod(factors), 2 * dims - 2, *coarse), faces
    )
    weights = (weights - 0.5).relu()
    weights[(..., *[n // 2 for n in grid])] = 0

    def function(lanes, wall_velocity):
        scheme = {"factors": factors, "dt": 0.7, "density": 1.3, "viscosity": 0.4}
        op = nk.mac_loss if loss else nk.mac_residual
        return op(lanes, weights.to(lanes), wall_velocity, **scheme)

    return Case(f"mac{batch, frames, coarse, factors, loss}", function, operands)


def assert_kernel_error(case, backend, device="cpu"):
    """Float64 agrees to rounding; float32 errs at most twice as much as PyTorch, plus a floor."""
    truth = case.run("reference", torch.float64)
    plain = case.run("reference", torch.float32, device)
    with nk.record_backends() as calls:
        single = case.run(backend, torch.float32, device)
        double = case.run(backend, torch.float64, device)
    assert backend in {used for _, used in calls}
    for index, exact in enumerate(truth):
        # A result of a few numbers can cancel to nearly zero; its terms are of order one.
        scale = max(exact.norm().item(), 4.0)
        assert single[index].shape == exact.shape
        error, double_error, torch_error = (
            (result[index] - exact).norm().item() / scale for result in (single, double, plain)
        )
        assert double_error <= 1e-13, (case, index)
        assert error <= 2 * torch_error + FLOOR, (case, index, scale)


def sizes(low, high, dims):
    return st.tuples(*[st.integers(low, high)] * dims)


@st.composite
def staggers(draw):
    dims = draw(st.integers(1, 3))
    batch, channels = draw(sizes(1, 3, 2))
    coarse, factors = draw(sizes(1, 40 // dims**2 + 1, dims)), draw(sizes(1, 5, dims))
    return stagger(batch, channels, coarse, factors, draw(st.booleans()))


@st.composite
def blocks(draw):
    dims = draw(st.integers(1, 3))
    grid = draw(sizes(1, (200, 20, 8)[dims - 1], dims))
    modes = tuple(draw(st.integers(1, n)) for n in (*grid[:-1], grid[-1] // 2 + 1))
    batch = draw(st.sampled_from([1, 2, 3, 13]))
    inputs, outputs = draw(sizes(1, 70 // dims, 2))
    if draw(st.booleans()):
        return block(batch, inputs, outputs, grid, modes, draw(st.integers(0, 2)))
    shifts = [draw(st.integers(-1, 1)) if n > 1 else 0 for n in grid[:-1]]
    return spectral(batch, inputs, outputs, grid, modes, [*shifts, 0])


@st.composite
def mlps(draw):
    grid = draw(sizes(1, 12, draw(st.integers(1, 2))))
    widths = draw(sizes(1, 70, 3))
    return mlp(draw(st.integers(1, 3)), *widths, grid, draw(st.booleans()), draw(st.booleans()))


@st.composite
def vorticities(draw):
    kind, loss = draw(st.sampled_from(["psi", "both", "walls"])), draw(st.booleans())
    batch, frames = draw(st.integers(1, 3)), draw(st.integers(2, 4))
    return vorticity(batch, frames, draw(sizes(3, 11, 2)), draw(sizes(1, 4, 2)), kind, loss)


@st.composite
def macs(draw):
    dims = draw(st.integers(2, 3))
    factors = draw(sizes(1, 3, dims))
    coarse = [draw(st.integers(-(-3 // s), 36 // dims // s + 3)) for s in factors]
    batch, frames = draw(st.integers(1, 2)), draw(st.integers(2, 4))
    return mac(batch, frames, coarse, factors, draw(st.booleans()))


STAGGERS = [
    stagger(2, 3, (7,), (3,)),
    stagger(1, 2, (5, 17), (2, 2)),
    stagger(2, 1, (3, 2, 5), (2, 3, 4), merge=True),
]
SPECTRALS = [
    spectral(2, 3, 2, (9,), (5,)),
    spectral(1, 2, 3, (5, 6), (4, 4), (-1, 0)),
    spectral(2, 2, 1, (4, 3, 5), (4, 2, 2)),
]
BLOCKS = [
    block(3, 3, 5, (5, 7), (3, 2)),
    block(1, 2, 2, (3, 1, 4), (3, 1, 3), 0),
    block(2, 2, 3, (6,), (3,), 2),
]
MLPS = [mlp(2, 3, 17, 1, (5,)), mlp(1, 4, 3, 5, (3, 2), gated=True, activate=True)]
VORTICITIES = [
    vorticity(2, 3, (3, 2), (2, 3), kind, loss)
    for kind in ("psi", "both", "walls")
    for loss in (False, True)
]
MACS = [
    mac(2, 3, (2, 3), (3, 2), False),
    mac(1, 3, (5, 3), (1, 2), True),
    mac(1, 2, (2, 4, 2), (2, 1, 2), False),
    mac(1, 2, (4, 2, 1), (1, 2, 3), True),
]
SMALL = STAGGERS + SPECTRALS + BLOCKS + MLPS + VORTICITIES + MACS
