"""More than 65,535 planes, and offsets past 32 bits, in the interpreter.

The tensors are never touched but for their last sample, and each launch runs its last programs.
"""

import pytest
import torch

import nstagger_kernels as nk

from . import cases

pytestmark = [
    pytest.mark.skipif(torch.cuda.is_available(), reason="tests/gpu runs them whole"),
    pytest.mark.usefixtures("quick_interpreter"),
]
LAST_PROGRAMS = 3


@pytest.fixture
def last_programs(monkeypatch):
    from triton.runtime import interpreter

    launch, builder = interpreter.GridExecutor.__call__, interpreter.interpreter_builder

    def shortened(self, *arguments, **options):
        first, *others = self.grid
        assert first < 2**31, "CUDA's limit"
        assert max(others, default=1) <= 65_535, "CUDA's limit"
        if self.fn.__name__ == "totals_kernel":  # it would add up what the others left out
            return
        self.grid = min(first, LAST_PROGRAMS), *others

        def place(x, y, z):
            builder.grid_idx = x + first - self.grid[0], y, z

        monkeypatch.setattr(builder, "set_grid_idx", place)
        launch(self, *arguments, **options)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", shortened)
    monkeypatch.setattr(interpreter.GridExecutor, "_restore_args_dev", lambda *_: None)


def ending_in(sample, batch, channels_last):
    try:
        shape = sample.movedim(1, -1).shape if channels_last else sample.shape
        whole = torch.empty(batch, *shape[1:])
    except RuntimeError:
        pytest.skip("the system lends no 9 GB of untouched memory")
    whole = whole.movedim(-1, 1) if channels_last else whole
    whole[-1:] = sample
    return whole


@pytest.mark.parametrize("batch", [70_000, 2**28 + 2])
@pytest.mark.parametrize(
    "case",
    [
        cases.stagger(1, 2, (2,), (2,)),
        cases.block(1, 2, 2, (4,), (1,)),
        cases.mlp(1, 2, 3, 2, (4,)),
    ],
    ids=repr,
)
@pytest.mark.usefixtures("last_programs")
def test_the_last_sample_of_a_huge_batch(case, batch):
    sample, *weights = case.operands
    with nk.use_backend("reference"):
        expected = case.function(sample.requires_grad_(), *weights)
    cotangent = torch.randn(expected.shape)
    x = ending_in(sample.detach(), batch, bool(weights)).requires_grad_()
    with nk.use_backend("triton"):
        found = case.function(x, *weights)
    torch.testing.assert_close(found[-1:], expected)
    (gradient,) = torch.autograd.grad(found, x, ending_in(cotangent, batch, bool(weights)))
    torch.testing.assert_close(gradient[-1:], torch.autograd.grad(expected, sample, cotangent)[0])
