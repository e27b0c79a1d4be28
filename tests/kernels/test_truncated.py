"""The truncated transforms against NumPy, and the kernels that go with them."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nstagger_kernels as nk
from nstagger_kernels import layout
from nstagger_kernels.linear.ops import pointwise_linear
from nstagger_kernels.spectral import composed, reference
from nstagger_kernels.truncated.product import mode_product

from . import cases
from .test_network import on_threads
from .test_ops import calls_of


@st.composite
def selections(draw):
    """A shape, some of its axes in any order, and frequencies for each."""
    shape = draw(st.lists(st.integers(1, 9), min_size=1, max_size=5))
    axes = draw(st.lists(st.sampled_from(range(len(shape))), min_size=1, unique=True))
    frequencies = []
    for axis in axes:
        n = shape[axis]
        held = range(n // 2 + 1) if axis == axes[-1] else range(-(n // 2), (n + 1) // 2)
        frequencies.append(draw(st.lists(st.sampled_from(held), min_size=1, unique=True)))
    return shape, axes, frequencies


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@given(selections(), st.sampled_from(["backward", "ortho", "forward"]))
def test_both_transforms_equal_numpys(backend, selection, norm):
    shape, axes, frequencies = selection
    x, sizes = torch.randn(shape, dtype=torch.float64), [shape[axis] for axis in axes]
    whole = np.fft.rfftn(x.numpy(), axes=axes, norm=norm)
    chosen = dict(zip(axes, frequencies, strict=True))
    index = np.ix_(*(chosen.get(axis, range(n)) for axis, n in enumerate(shape)))
    z = torch.randn(whole[index].shape, dtype=torch.complex128)
    with nk.use_backend(backend), nk.record_backends() as calls:
        np.testing.assert_allclose(
            nk.truncated_rdft(x, axes, frequencies, norm), whole[index], atol=1e-11
        )
        found = nk.truncated_irdft(z, axes, frequencies, sizes, norm)
    assert calls == {("truncated_rdft", backend): 1, ("truncated_irdft", backend): 1}
    whole[:] = 0
    whole[index] = z.numpy()
    np.testing.assert_allclose(found, np.fft.irfftn(whole, sizes, axes, norm), atol=1e-11)


def product(batch, inputs, outputs, modes):
    def function(*pairs):
        return torch.view_as_real(mode_product(*map(torch.view_as_complex, pairs)))

    operands = cases.randoms((batch, inputs, *modes, 2), (inputs, outputs, *modes, 2))
    return cases.Case(f"product{batch, inputs, outputs, modes}", function, operands)


def linear(batch, inputs, outputs, points):
    operands = cases.randoms((batch, inputs, points), (outputs, inputs), (outputs,))
    return cases.Case(f"linear{batch, inputs, outputs, points}", pointwise_linear, operands)


TRANSFORMS = [
    cases.transform((2, 3, 6, 5), (2, 3), ((0, 1, -3), (2, 0)), inverse)
    for inverse in (False, True)
]
SMALL = [*TRANSFORMS, product(2, 3, 2, (2, 3)), linear(2, 3, 2, 5)]
WIDTHS = st.integers(1, 40)


@given(
    st.builds(lambda drawn, inverse: cases.transform(*drawn, inverse), selections(), st.booleans())
    | st.builds(product, st.integers(1, 19), WIDTHS, WIDTHS, st.tuples(st.integers(1, 150)))
    | st.builds(linear, st.integers(1, 3), WIDTHS, WIDTHS, st.integers(1, 400)),
    st.integers(1, 3),
)
def test_any_shape_and_thread_count(case, threads):
    with on_threads(threads):
        cases.assert_kernel_error(case, "cpu")


def test_a_gradient_that_overflows_the_cache():
    z = torch.randn(1, 64, 1024, dtype=torch.cfloat)
    weight = torch.zeros(64, 64, 1024, dtype=torch.cfloat, requires_grad=True)
    (found,) = torch.autograd.grad(mode_product(z, weight), weight, z)
    torch.testing.assert_close(found[::9], z[0, ::9, None].conj() * z)


@pytest.mark.parametrize("case", SMALL, ids=repr)
def test_registration_and_second_derivatives(case):
    for op, arguments in calls_of(case, "cpu"):
        wanted = "backward" not in op.name()
        fresh = [a.detach().requires_grad_(wanted) if torch.is_tensor(a) else a for a in arguments]
        torch.library.opcheck(op, fresh, test_utils=("test_schema", "test_faketensor"))
        for index in [i for i, a in enumerate(arguments) if torch.is_tensor(a)]:
            if index == 0 and op.name().endswith("linear"):  # it takes any grid
                continue
            with pytest.raises(ValueError):
                op(*arguments[:index], arguments[index][..., :-1], *arguments[index + 1 :])
    with nk.record_backends() as calls:
        assert torch.autograd.gradgradcheck(case.function, case.inputs(), fast_mode=True)
    assert case not in TRANSFORMS or {backend for _, backend in calls} == {"cpu"}


@given(cases.sizes(1, 9, 2), cases.sizes(1, 12, 2), st.integers(-1, 1), st.data())
def test_a_layer_on_another_grid_equals_the_reference(grid, resized, shift, data):
    modes = [data.draw(st.integers(1, n)) for n in nk.shapes.mode_capacity(grid)]
    x, weight = (t.double() for t in cases.randoms((2, 3, *grid), (*modes, 2, 3, 2)))
    found, expected = (
        m.spectral_conv(x, weight, (shift, 0), resized) for m in (composed, reference)
    )
    torch.testing.assert_close(found, expected)


@given(st.integers(1, 3), WIDTHS, st.integers(1, 500))
def test_a_field_is_made_contiguous(batch, channels, points):
    x = torch.randn(batch, points, channels).mT
    assert (found := layout.contiguous(x)).is_contiguous()
    assert torch.equal(found, x)


def test_an_empty_batch_and_many_modes():
    z = nk.truncated_rdft(torch.zeros(0, 2, 8), [2], [range(3)])
    assert nk.truncated_irdft(z, [2], [range(3)], [6]).shape == (0, 2, 6)
    wave = torch.cos(torch.arange(512) * (2 * math.pi * 200 / 512))
    with nk.record_backends() as calls:
        assert nk.truncated_rdft(wave, [0], [[200]]).item() == pytest.approx(256, abs=0.05)
    assert calls == {("truncated_rdft", "reference"): 1}


@pytest.mark.parametrize(
    ("axes", "frequencies", "message"),
    [
        ([1, 1], [[0], [0]], "distinct axes"),
        ([2], [[0]], "distinct axes"),
        ([1], [0, 1], "a sequence for each"),
        ([1], [[-1]], "from 0 to 3"),
        ([1], [[]], "from 0 to 3"),
        ([0, 1], [[2, -2], [0]], r"frequencies\[0\] must be distinct"),
    ],
)
def test_a_bad_selection_is_named(axes, frequencies, message):
    with pytest.raises(ValueError, match=message):
        nk.truncated_rdft(torch.zeros(4, 6), axes, frequencies)


def test_a_bad_spectrum_is_named():
    with pytest.raises(TypeError, match="view_as_complex"):
        nk.truncated_irdft(torch.zeros(3), [0], [range(3)], [8])
    with pytest.raises(ValueError, match=r"\[2\] entries.*\[3\] frequencies"):
        nk.truncated_irdft(torch.zeros(2, dtype=torch.cfloat), [0], [range(3)], [8])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spectrum": [1j, 1j]}, "expected a tensor"),
        ({"axes": 0}, "axes must be a sequence of ints"),
        ({"frequencies": 2}, "a sequence for each"),
        ({"frequencies": [[0.0, 1.0]]}, "frequencies must be a sequence of ints"),
        ({"sizes": [4.0]}, "sizes must be a sequence of ints"),
        ({"sizes": [-1]}, "a positive entry"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(changes, message):
    good = {"spectrum": torch.ones(2) * 1j, "axes": [0], "frequencies": [[0, 1]], "sizes": [4]}
    with pytest.raises((TypeError, ValueError), match=message):
        nk.truncated_irdft(**good | changes)


def test_complex_data_is_not_told_to_drop_its_imaginary_part():
    with pytest.raises(TypeError, match=r"transform \.real and \.imag"):
        nk.truncated_rdft(torch.ones(4) * 1j, [0], [[0]])
