"""Any program gives the outputs and gradients that it gave before ``accelerate``."""

import copy
import random

import pytest
import torch

import nstagger
import nstagger_kernels as nk

from .programs import PLACINGS, Program, Spectral

# In 71 a convolution follows an einsum of one channel, whose strides fake tensors get wrong.
QUICK = [*range(14), 71]
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in QUICK)) for seed in range(300)]


def observed(model, x):
    """Its outputs; the gradients of the input, the parameters and the outputs; and its buffers."""
    torch.manual_seed(1)
    outputs = model(x := x.clone().requires_grad_())
    loss = sum((y * torch.randn(y.shape, dtype=y.dtype)).sum() for y in outputs)
    leaves = [x, *model.parameters(), *outputs]
    gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
    return outputs, gradients, list(model.buffers())


def order(tensor):
    return sorted((a for a, n in enumerate(tensor.shape) if n > 1), key=tensor.stride)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program(seed, capsys):
    plain = Program(seed)
    fast, x = nstagger.accelerate(copy.deepcopy(plain)), torch.randn(plain.shape).double()
    for habit in plain.habits():
        habit.mends_torch = True  # test_instance_norm.py holds that against finite differences
    try:
        expected = observed(plain, x)
    except RuntimeError as error:
        assert "inplace operation" in str(error)  # noqa: PT017 - torch refuses the program itself
        return
    found = observed(fast, x)
    said = capsys.readouterr().err
    assert "on the fused kernels" in said
    assert "left the code" not in said
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-8)
    assert list(map(order, found[0])) == list(map(order, expected[0]))


@pytest.mark.parametrize("seed", [3, 5, 12])
def test_batched_gradients_are_those_taken_one_by_one(seed):
    model = nstagger.accelerate(Program(seed))
    y = model(x := torch.randn(model.shape).double().requires_grad_())[0]
    grads = torch.randn(2, *y.shape).double()
    expected = [torch.autograd.grad(y, x, grad, retain_graph=True)[0] for grad in grads]
    (found,) = torch.autograd.grad(y, x, grads, is_grads_batched=True)
    torch.testing.assert_close(found, torch.stack(expected))


PLAIN = {"resize": 0, "overlap": False, "one_axis": False, "storing": "complex"}
PLAIN |= {"placing": "assigned", "product": "einsum", "spectrum": "complex"}
SPELLINGS = [
    *({"placing": way} for way in PLACINGS[1:]),
    {"storing": "pairs", "product": "swapped", "one_axis": True},
    {"storing": "parts", "product": "four", "spectrum": "pairs"},
    {"product": "matmul"},
]


@pytest.mark.parametrize(
    ("spelling", "grid", "op"),
    [(spelling, (8, 7), "spectral_conv") for spelling in SPELLINGS]
    + [({}, (6, 5, 4), "spectral_conv")]
    + [(other, (8, 7), "truncated_irdft") for other in ({"product": "scaled"}, {"resize": 4})]
    + [({}, (4, 4, 4, 4), "truncated_irdft")],
    ids=str,
)
def test_each_spelling_leaves_no_fft(spelling, grid, op, capsys):
    plain = Spectral(random.Random(0), 2, grid, **PLAIN | spelling)
    fast, x = nstagger.accelerate(copy.deepcopy(plain)), torch.randn(9, 2, *grid).double()
    with nk.record_backends() as calls:
        torch.testing.assert_close(fast(x), plain(x))
    assert calls[op, "cpu"] == 1
    assert "left" not in capsys.readouterr().err


class Stopped(torch.nn.Module):
    def __init__(self, copied, is_recorded):
        super().__init__()
        self.spectral = Spectral(random.Random(0), 2, (8, 7), **PLAIN)
        self.copied, self.is_recorded = copied, is_recorded

    def forward(self, x):
        y = self.spectral(x)
        with torch.set_grad_enabled(self.is_recorded):
            other = self.copied(y)
        return (y * other,)


COPIES = {
    "clone": (lambda y: y.clone(), False),
    "product": (lambda y: y * 1.0, False),
    "views": (lambda y: y.flatten(2).view_as(y), False),
    "slice": (lambda y: y[..., :], False),
    "pad": (lambda y: torch.nn.functional.pad(y, (0, 0)), False),
    "bits": (lambda y: y.view(torch.int64).view(torch.float64), True),
}


@pytest.mark.parametrize("name", COPIES)
def test_a_copy_that_stops_the_gradient_still_does(name, capsys):
    plain, x = Stopped(*COPIES[name]), torch.randn(2, 2, 8, 7).double()
    fast = nstagger.accelerate(copy.deepcopy(plain))
    torch.testing.assert_close(observed(fast, x), observed(plain, x))
    assert "left" not in capsys.readouterr().err
