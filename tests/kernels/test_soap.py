"""SOAP's usual steps in C++, against the same steps in PyTorch."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import nstagger_kernels as nk
from nstagger.training.soap import Soap

from .cases import sizes

SHAPES = st.lists(
    st.integers(1, 4).flatmap(lambda dims: sizes(1, 40 // dims, dims)), min_size=1, max_size=3
)


def begun(shapes, dtype=torch.float64):
    torch.manual_seed(0)
    weights = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes]
    optimizer = Soap(weights, 0.1)
    stepped(weights, optimizer)
    return weights, optimizer


def stepped(weights, optimizer, seed=0):
    torch.manual_seed(seed)
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    with nk.record_backends() as calls:
        optimizer.step()
    return calls


@settings(max_examples=25)
@given(SHAPES, st.sampled_from([torch.float32, torch.float64]))
def test_usual_steps_equal_pytorchs(shapes, dtype):
    shapes = [*shapes, shapes[0], (70, 16, 16), (20_000,)]
    (weights, optimizer), (others, plain) = begun(shapes, dtype), begun(shapes, dtype)
    for seed in (1, 2):
        versions = [weight._version for weight in weights]
        assert ("soap_step", "cpu") in stepped(weights, optimizer, seed)
        assert all(weight._version > old for weight, old in zip(weights, versions, strict=True))
        with nk.use_backend("reference"):
            assert not stepped(others, plain, seed)
    states = [each.state_dict()["state"] for each in (optimizer, plain)]
    tolerance = 2e-4 if dtype == torch.float32 else 1e-10
    torch.testing.assert_close(
        [weights, states[0]], [others, states[1]], rtol=tolerance, atol=tolerance
    )


@pytest.mark.parametrize("name", ["mean", "square", "rows", "columns_basis"])
def test_no_damaged_state_reaches_native_code(name):
    weights, optimizer = begun([(4, 3, 5)])
    saved = copy.deepcopy(optimizer.state_dict())
    saved["state"][0][name] = saved["state"][0][name][:, :-1]
    optimizer.load_state_dict(saved)
    with pytest.raises(RuntimeError, match="size"):
        stepped(weights, optimizer)
