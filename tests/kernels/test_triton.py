"""The Triton kernels through the public ops: interpreted without a GPU, and for real on one."""

import pytest
import torch
from hypothesis import given, settings

import nstagger_kernels as nk

from . import cases

pytest.importorskip("triton")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(scope="module", autouse=True)
def quick_interpreter():
    """It patches triton.language anew for each helper call, which is most of its time."""
    from triton.runtime import interpreter

    patch, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def once_per_module(function):
        if function.__module__ not in seen:
            seen.add(function.__module__)
            return patch(function)

    def fresh_launch(*arguments, **options):
        seen.clear()
        return launch(*arguments, **options)

    with pytest.MonkeyPatch.context() as patcher:
        patcher.setattr(interpreter, "_patch_lang", once_per_module)
        patcher.setattr(interpreter.GridExecutor, "__call__", fresh_launch)
        yield


SEVERAL_TILES = [
    cases.stagger(2, 3, (11, 9), (3, 1)),
    cases.block(2, 35, 33, (5, 9), (3, 2)),
    cases.block(1, 2, 3, (1100,), (4,)),
    cases.mlp(1, 66, 35, 3, (9,)),
    cases.mlp(1, 2, 3, 65, (5,), gated=True, activate=True),
    cases.mlp(1, 2, 3, 2, (300,), gated=True),
    cases.vorticity(1, 2, (5, 7), (3, 2), "both", True),
    cases.vorticity(1, 2, (13, 11), (1, 1), "walls", True),
    cases.mac(1, 2, (17, 42), (3, 1), True),
]


@pytest.mark.parametrize("case", cases.SMALL + SEVERAL_TILES, ids=repr)
def test_error_rule(case):
    cases.assert_kernel_error(case, "triton", DEVICE)


@settings(max_examples=15)
@given(cases.staggers())
def test_any_stagger(case):
    cases.assert_kernel_error(case, "triton", DEVICE)


@pytest.mark.parametrize(
    "case", [cases.STAGGERS[1], cases.BLOCKS[0], cases.VORTICITIES[3]], ids=repr
)
def test_any_strides_and_second_derivatives(case):
    def second_derivative(backend):
        inputs = [torch.stack([t, t], -1)[..., 0] for t in case.inputs(device=DEVICE)]
        with nk.use_backend(backend):
            loss = case.function(*inputs).pow(3).sum()
        first = torch.autograd.grad(loss, inputs[0], create_graph=True)[0]
        return torch.autograd.grad(first.square().sum(), inputs)

    torch.testing.assert_close(second_derivative("triton"), second_derivative("reference"))
