"""The networks' further inputs in C++, against their references."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nstagger_kernels as nk
from nstagger_kernels.inputs import ops

from .cases import sizes

DTYPES = st.sampled_from([torch.float32, torch.float64])


def assert_agrees(op, x, *options):
    with nk.record_backends() as calls:
        found = op(x, *options)
    assert calls == {(op.__name__, "cpu"): 1}
    with nk.record_backends() as calls:
        expected = op(x.clone().requires_grad_(), *options)
    assert calls == {(op.__name__, "reference"): 1}
    torch.testing.assert_close(found, expected)


def field(shape, dtype):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@given(data=st.data(), dims=st.integers(1, 3), dtype=DTYPES, wanted=sizes(0, 1, 2))
def test_surroundings(data, dims, dtype, wanted):
    factors, coarse = data.draw(sizes(1, 5, dims)), data.draw(sizes(1, 40 // dims**2 + 1, dims))
    grid = [n * factor for n, factor in zip(coarse, factors, strict=True)]
    x = field((*data.draw(sizes(1, 3, 2)), *grid), dtype)
    assert_agrees(ops.surroundings, x, factors, *map(bool, wanted))


@given(data=st.data(), dims=st.integers(1, 3), dtype=DTYPES)
def test_lane_derivatives(data, dims, dtype):
    shape = *data.draw(sizes(1, 3, 3)), *data.draw(sizes(1, 40 // dims, dims))
    assert_agrees(ops.lane_derivatives, 0.1 * field(shape, dtype))


@given(data=st.data(), dims=st.integers(2, 3), dtype=DTYPES, batch=st.integers(1, 3))
def test_boundary_faces(data, dims, dtype, batch):
    states = field((batch, 3 * dims, *data.draw(sizes(1, 60 // dims, dims))), dtype)
    states[:, 2] = (states[:, 2] + 1).round().clamp(0, 2)
    assert_agrees(ops.boundary_faces, states[:, 2:])
    assert_agrees(ops.boundary_faces, states[:, 2:].transpose(2, 3))


def test_large_fields_are_shared_among_threads():
    x = field((2, 4, 40, 24, 36), torch.float32).round().clamp(0, 2)
    assert_agrees(ops.surroundings, x, (2, 1, 2), True, True)
    assert_agrees(ops.lane_derivatives, x)
    assert_agrees(ops.boundary_faces, x)


@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        (ops.surroundings, (torch.ones(1, 1, 5, 4), (2, 2), True, True)),
        (ops.surroundings, (torch.ones(1, 1, 4, 4), (2,), True, True)),
        (ops.lane_derivatives, (torch.ones(1, 1, 1, 2, 2, 2, 2),)),
        (ops.boundary_faces, (torch.ones(1, 2, 4, 4),)),
    ],
)
def test_what_does_not_fit_is_refused(op, arguments):
    with pytest.raises(ValueError, match=r"\d"):
        op(*arguments)
