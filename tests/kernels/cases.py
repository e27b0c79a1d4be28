"""Calls of the public ops on random operands, and the rule that every back end must meet."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import torch
from hypothesis import strategies as st
from torch.nn.functional import gelu
from torch.utils._pytree import tree_flatten, tree_unflatten

import nstagger_kernels as nk
from nstagger_kernels.activation import ops as activation_ops
from nstagger_kernels.pointwise import reference as pointwise
from nstagger_kernels.spectral.layout import joined

EPSILON = torch.finfo(torch.float32).eps
FEW = 64
# The largest relative error of one rounding.
ROUNDING = {"tf32": 2.0**-11, "float16": 2.0**-11, "bfloat16": 2.0**-8}


@dataclass(repr=False, eq=False)
class Case:
    name: str
    function: Callable
    operands: list

    def __repr__(self):
        return self.name

    def inputs(self, dtype=torch.float64, device="cpu"):
        return [t.to(device, dtype, copy=True).requires_grad_() for t in self.operands]

    def run(self, backend, dtype, device="cpu", jitter=None):
        """The result, then the gradient for each operand.

        A ``jitter`` generator disturbs each operand, the cotangent and GELU's Φ by rounding's size.
        """

        def disturbed(t):
            return (
                t
                if jitter is None
                else t * (1 + EPSILON * torch.randn(t.shape, generator=jitter).to(t))
            )

        inputs = self.inputs(dtype, device)

        def rough(x):
            # The C++ kernels' Φ errs by up to 2e-7, which is nearly two epsilons.
            return gelu(x) + 2 * (disturbed(x) - x) if jitter else gelu(x)

        patches = [
            mock.patch.object(m, "gelu", rough) for m in (pointwise, activation_ops.reference)
        ]
        with nk.use_backend(backend), patches[0], patches[1]:
            result = self.function(*map(disturbed, inputs))
        cotangent = torch.randn(result.shape, generator=torch.Generator().manual_seed(1))
        gradients = torch.autograd.grad(result, inputs, disturbed(cotangent.to(result)))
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


def block(batch, inputs, outputs, grid, modes, activations=1, modes_last=False):
    x, weight = spectral(batch, inputs, outputs, grid, modes).operands
    bias, skip = randoms((outputs,), (outputs, inputs))
    if modes_last:  # as other packages store it
        weight = weight.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))
    operands = [x, weight / inputs**0.5, skip / inputs**0.5, bias]
    name = f"block{batch, inputs, outputs, grid, modes, activations, modes_last}"
    return Case(name, lambda *t: nk.fno_block(*t, activations=activations), operands)


def mlp(batch, inputs, hidden, outputs, grid, gated=False, activate=False):
    shapes = [(batch, inputs, *grid), (hidden, inputs), (hidden,), (outputs, hidden), (outputs,)]
    operands = randoms(*shapes, *([(batch, outputs, *grid), (outputs,)] if gated else []))
    operands[1] /= inputs**0.5
    operands[3] /= hidden**0.5

    def function(x, w1, b1, w2, b2, residual=None, gate=None):
        return nk.pointwise_mlp(x, w1, b1, w2, b2, residual=residual, gate=gate, activate=activate)

    return Case(f"mlp{batch, inputs, hidden, outputs, grid, gated, activate}", function, operands)


def activation(shape, order):
    (x,) = randoms(shape)
    return Case(f"gelu{shape, order}", lambda x: activation_ops.gelu(x.permute(order)), [3 * x])


def gated(batch, width, middle, hidden, grid, modes, activate=(True, True)):
    first = block(batch, width, middle, grid, modes).operands
    _, *layers, _, gate = mlp(batch, middle, hidden, width, grid, gated=True).operands

    def function(*operands):
        return nk.gated_block(*operands[:4], operands[4:8], operands[8], activate=activate)

    name = f"gated{batch, width, middle, hidden, grid, modes, activate}"
    return Case(name, function, [*first, *layers, gate])


def fno_operands(batch, grid, modes, width, gated_blocks, hidden=7):
    x, *lifting = mlp(batch, 3, 5, width, grid).operands
    head = mlp(1, width, hidden, 2, grid).operands[1:]
    weight, skip, bias, *after = gated(1, width, width, 4, grid, modes).operands[1:]
    blocks = [
        (weight, skip, bias, 1 if gated_blocks else 2, after if gated_blocks else None, True),
        (weight.flip(0), skip.T, -bias, 0, after if gated_blocks else None, False),
    ]
    return x, lifting, blocks, head


def op_by_op(x, lifting, blocks, head):
    x = nk.pointwise_mlp(x, *lifting)
    for *operands, activations, after, activate in blocks:
        y = nk.fno_block(x, *operands, activations=activations)
        options = {"residual": x, "gate": after[4], "activate": activate} if after else {}
        x = nk.pointwise_mlp(y, *after[:4], **options) if after else y
    return nk.pointwise_mlp(x, *head)


def fno(*sizes):
    return _network(f"fno{sizes}", fno_operands(*sizes))


def model(batch, grid, modes, width, gated_blocks=True, layers=1):
    """With neuraloperator's proportions."""
    x, *lifting = mlp(batch, 5, 2 * width, width, grid).operands
    weight, skip, bias, *after = gated(1, width, width, width // 2, grid, modes).operands[1:]
    own = weight, skip, bias, 1, after if gated_blocks else None, True
    operands = x, lifting, [own] * layers, mlp(1, width, 2 * width, 1, grid).operands[1:]
    return _network(f"model{batch, grid, modes, width, gated_blocks, layers}", operands)


def _network(name, operands):
    leaves, tree = tree_flatten(operands)

    def function(*tensors):
        given = iter(tensors)
        operands = tree_unflatten([next(given) if torch.is_tensor(t) else t for t in leaves], tree)
        bound = nk.bind_fno(*operands)
        return bound(operands[0]) if bound else op_by_op(*operands)

    return Case(name, function, list(filter(torch.is_tensor, leaves)))


def transform(shape, axes, frequencies, inverse):
    sizes, chosen = [shape[axis] for axis in axes], dict(zip(axes, frequencies, strict=True))
    kept = [len(chosen[axis]) if axis in chosen else n for axis, n in enumerate(shape)]

    def function(x):
        if inverse:
            return nk.truncated_irdft(torch.view_as_complex(x), axes, frequencies, sizes)
        return torch.view_as_real(nk.truncated_rdft(x, axes, frequencies))

    name = f"transform{shape, axes, frequencies, inverse}"
    return Case(name, function, randoms((*kept, 2) if inverse else shape))


def cornered(batch, width, grid, modes):
    """Two blocks as one call, with no lifting or head, and with their weight in corners."""
    x, _, skip, bias = block(batch, width, width, grid, modes).operands
    corners = randoms(*[(width, width, *modes, 2)] * 2 ** (len(grid) - 1))

    def function(x, skip, bias, *corners):
        if bound := nk.bind_fno(x, (), [(corners, skip, bias, n, None, False) for n in (1, 0)], ()):
            return bound(x)
        y = nk.fno_block(x, weight := joined(corners), skip, bias)
        return nk.fno_block(y, weight, skip, bias, activations=0)

    operands = [x, skip, bias, *(corner / width**0.5 for corner in corners)]
    return Case(f"cornered{batch, width, grid, modes}", function, operands)


def convolution(batch, inputs, outputs, grid):
    operands = randoms((batch, inputs, *grid), (outputs, inputs, *[3] * len(grid)))
    return Case(f"convolution{batch, inputs, outputs, grid}", nk.convolution, operands)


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


def mac(batch, frames, coarse, factors, loss, conservative=False):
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
        return op(lanes, weights.to(lanes), wall_velocity, **scheme, conservative=conservative)

    return Case(f"mac{batch, frames, coarse, factors, loss, conservative}", function, operands)


def allowance(case, truth, device="cpu"):
    """Per result, the error in L2 that docs/development.md allows a float32 kernel.

    PyTorch's own error is one draw, which says little of a result with few numbers. So the rule
    adds how far the result moves when each operand is rounded anew. That covers sums that cancel.
    """
    plain = case.run("reference", torch.float32, device)
    generator = torch.Generator().manual_seed(2)
    draws = 1 if min(exact.numel() for exact in truth) >= FEW else 8
    moved = [case.run("reference", torch.float64, jitter=generator) for _ in range(draws)]
    for index, exact in enumerate(truth):
        sensitivity = torch.stack([(each[index] - exact).norm() for each in moved]).square().mean()
        margin = 1 + FEW**0.5 / exact.numel() ** 0.5
        yield 2 * (plain[index] - exact).norm() + margin * sensitivity.sqrt()


def assert_kernel_error(case, backend, device="cpu", with_float64=True):
    """Float32 keeps within its :func:`allowance`, and float64 agrees to rounding."""
    truth = case.run("reference", torch.float64)
    with nk.record_backends() as calls:
        single = case.run(backend, torch.float32, device)
        double = case.run(backend, torch.float64, device) if with_float64 else truth
    assert backend in {used for _, used in calls}
    for index, allowed in enumerate(allowance(case, truth, device)):
        assert single[index].shape == truth[index].shape
        assert (double[index] - truth[index]).norm() <= 1e-7 * allowed, (case, index)
        error = (single[index] - truth[index]).norm()
        assert error <= allowed, (case, index, error / allowed)


@contextlib.contextmanager
def precision(name, device):
    """As users ask for it: "float32", "tf32", or autocast's "bfloat16" or "float16"."""
    matmul, is_half = torch.backends.cuda.matmul, name.endswith("16")
    previous, matmul.allow_tf32 = matmul.allow_tf32, name == "tf32"
    try:
        with torch.autocast(device, getattr(torch, name) if is_half else None, is_half):
            yield
    finally:
        matmul.allow_tf32 = previous


def relative_errors(found, truth):
    return [float((a - b).norm() / b.norm()) for a, b in zip(found, truth, strict=True)]


def assert_rounded_error(case, name, device="cpu", roundings=4):
    """Each result errs by a few roundings at most, and they do not lean one way."""
    truth = case.run("reference", torch.float64)
    with precision(name, device), nk.record_backends() as calls:
        found = case.run("triton", torch.float32, device)
    assert {used for _, used in calls} == {"triton"}
    assert found[0].dtype == getattr(torch, name, torch.float32)
    errors = [error / ROUNDING[name] for error in relative_errors(found, truth)]
    assert errors[0] > 0.05, "it ran at a higher precision"
    assert all(error < roundings for error in errors), errors
    lean = (found[0] * truth[0]).sum() / truth[0].square().sum() - 1
    assert lean.abs() < ROUNDING[name] * roundings / 8, lean


def assert_tendency(walls):
    psi, omega, forcing = (t.double() for t in randoms((3, 5, 8), (3, 5, 8), (5, 8)))
    options = {"lid_speed": 1.3} if walls else {"omega": omega, "forcing": forcing}
    with nk.record_backends() as calls:
        found = nk.vorticity_tendency(psi, spacing=0.7, viscosity=0.2, **options)
    assert calls == {("vorticity_tendency", "cpu"): 1}
    with nk.use_backend("reference"):
        expected = nk.vorticity_tendency(psi, spacing=0.7, viscosity=0.2, **options)
    torch.testing.assert_close(found, expected)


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
        return block(
            batch, inputs, outputs, grid, modes, draw(st.integers(0, 2)), draw(st.booleans())
        )
    shifts = [draw(st.integers(-1, 1)) if n > 1 else 0 for n in grid[:-1]]
    return spectral(batch, inputs, outputs, grid, modes, [*shifts, 0])


@st.composite
def mlps(draw):
    grid = draw(sizes(1, 12, draw(st.integers(1, 2))))
    widths = draw(sizes(1, 70, 3))
    return mlp(draw(st.integers(1, 3)), *widths, grid, draw(st.booleans()), draw(st.booleans()))


@st.composite
def activations(draw):
    shape = draw(sizes(1, 40, dims := draw(st.integers(1, 3))))
    return activation(shape, tuple(draw(st.permutations(range(dims)))))


@st.composite
def small_gated_blocks(draw):
    grid = draw(sizes(2, 5, draw(st.integers(1, 2))))
    modes = tuple(draw(st.integers(1, n)) for n in (*grid[:-1], grid[-1] // 2 + 1))
    activate = draw(st.booleans()), draw(st.booleans())
    return gated(draw(st.integers(1, 2)), *draw(sizes(1, 20, 3)), grid, modes, activate)


@st.composite
def gated_blocks(draw):
    grid = draw(sizes(1, (200, 20, 8)[(dims := draw(st.integers(1, 3))) - 1], dims))
    modes = tuple(draw(st.integers(1, n)) for n in (*grid[:-1], grid[-1] // 2 + 1))
    widths, activate = draw(sizes(1, 70 // dims, 3)), (draw(st.booleans()), draw(st.booleans()))
    return gated(draw(st.sampled_from([1, 2, 3, 13])), *widths, grid, modes, activate)


@st.composite
def fnos(draw):
    grid = draw(sizes(1, (200, 20, 8)[(dims := draw(st.integers(1, 3))) - 1], dims))
    modes = tuple(draw(st.integers(1, n)) for n in (*grid[:-1], grid[-1] // 2 + 1))
    batch, width = draw(st.sampled_from([1, 2, 3, 13])), draw(st.integers(1, 70 // dims))
    return fno(batch, grid, modes, width, draw(st.booleans()), draw(st.integers(1, 2 * width)))


@st.composite
def convolutions(draw):
    dims, widths = draw(st.integers(2, 3)), st.integers(1, 40) | st.sampled_from([16, 32])
    grid = draw(sizes(1, 19 if dims == 2 else 7, dims))
    return convolution(draw(st.integers(1, 3)), draw(widths), draw(widths), grid)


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
    return mac(batch, frames, coarse, factors, draw(st.booleans()), draw(st.booleans()))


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
    block(2, 2, 3, (6,), (3,), 2, modes_last=True),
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
    mac(1, 2, (4, 2, 1), (1, 2, 3), True, conservative=True),
    mac(1, 2, (5, 3), (1, 2), False, conservative=True),
]
GATED = [gated(2, 3, 2, 4, (3, 4), (2, 2)), gated(1, 2, 3, 2, (5,), (2,), (False, False))]
CONVOLUTIONS = [convolution(2, 2, 3, (3, 4)), convolution(1, 2, 1, (2, 1, 3))]
FNOS = [fno(2, (3, 4), (2, 2), 2, gated_blocks) for gated_blocks in (False, True)]
SMALL = STAGGERS + SPECTRALS + BLOCKS + MLPS + VORTICITIES + MACS
SEVERAL_TILES = [
    transform((2, 9, 6, 5), (2, 3), ((0, 1, -3), (2, 0)), inverse=False),
    transform((3, 4, 2, 7, 4), (0, 2, 4, 3), ((1, -1), (0,), (-2, 1), (0, 3)), inverse=True),
    cornered(1, 2, (7,), (3,)),
    cornered(2, 3, (5, 4), (2, 3)),
    stagger(2, 3, (11, 9), (3, 1)),
    block(2, 35, 33, (5, 9), (3, 2)),
    block(1, 2, 3, (1100,), (4,)),
    block(17, 18, 17, (3,), (2,)),
    gated(2, 3, 5, 4, (5, 7), (3, 2)),
    gated(1, 2, 2, 3, (3, 2, 4), (2, 2, 3), (False, False)),
    gated(1, 17, 18, 33, (9,), (3,), (True, False)),
    mlp(1, 66, 35, 3, (9,)),
    mlp(1, 2, 3, 65, (5,), gated=True, activate=True),
    mlp(1, 2, 3, 2, (300,), gated=True),
    vorticity(1, 2, (5, 7), (3, 2), "both", True),
    vorticity(1, 2, (13, 11), (1, 1), "walls", True),
    mac(1, 2, (17, 42), (3, 1), True),
]
CPU_FAMILIES = [
    staggers,
    blocks,
    mlps,
    gated_blocks,
    fnos,
    activations,
    convolutions,
    vorticities,
    macs,
]
