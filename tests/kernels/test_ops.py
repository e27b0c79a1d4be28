"""Registration, bad input and memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import nstagger_kernels as nk
from nstagger_kernels import memory

from . import cases


class OurOps(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        if op.namespace == "nstagger":
            self.calls.append((op, arguments))
        return op(*arguments, **(options or {}))


def calls_of(case, backend):
    """The registered ops that a case's forward and backward passes call, with their arguments."""
    with OurOps() as seen:
        case.run(
            backend,
            torch.float32,
            "cuda" if backend != "cpu" and torch.cuda.is_available() else "cpu",
        )
    assert len(seen.calls) >= 2
    return seen.calls


def shorten(tensor):
    return tensor[..., :-1]


def changed(arguments, change):
    return [change(a) if isinstance(a, torch.Tensor) else a for a in arguments]


EACH_KIND = [
    cases.STAGGERS[1],
    cases.SPECTRALS[1],
    *cases.BLOCKS[:2],
    *cases.MLPS,
    cases.activation((2, 3, 4), (0, 2, 1)),
    cases.GATED[0],
    cases.CONVOLUTIONS[0],
    *cases.VORTICITIES[3:5],
    *cases.MACS[1:3],
]


@pytest.mark.parametrize("case", EACH_KIND, ids=repr)
def test_batched_gradients_are_those_taken_one_by_one(case):
    result = case.function(*(inputs := case.inputs()))
    grads = torch.randn(2, *result.shape, dtype=result.dtype)
    expected = [torch.autograd.grad(result, inputs, grad, retain_graph=True) for grad in grads]
    found = torch.autograd.grad(result, inputs, grads, is_grads_batched=True)
    torch.testing.assert_close(found, list(map(torch.stack, zip(*expected, strict=True))))


@pytest.mark.parametrize(
    ("case", "backend"),
    [(case, "cpu") for case in EACH_KIND]
    + [(cases.BLOCKS[0], "triton"), (cases.gated(1, 2, 2, 2, (3,), (2,)), "triton")],
    ids=repr,
)
def test_opcheck(case, backend):
    for op, arguments in calls_of(case, backend):
        differentiable = "backward" not in op.name()
        torch.library.opcheck(
            op,
            changed(
                arguments,
                lambda t, on=differentiable: t.detach().clone().requires_grad_(on and t.dim() != 2),
            ),
        )


@pytest.mark.parametrize(
    "case",
    [
        cases.BLOCKS[0],
        cases.MLPS[1],
        cases.GATED[0],
        cases.CONVOLUTIONS[0],
        cases.VORTICITIES[3],
        cases.MACS[1],
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "spoil", [shorten, lambda t: t[None], torch.Tensor.double], ids=["short", "rank", "dtype"]
)
def test_no_operand_reaches_native_code_unchecked(case, spoil):
    for op, arguments in calls_of(case, "cpu"):
        for index, argument in enumerate(arguments):
            any_grid = op.name().partition("::")[2] in ("fno_block", "convolution")
            another_valid_grid = any_grid and index == 0 and spoil is shorten
            if isinstance(argument, torch.Tensor) and not another_valid_grid:
                with pytest.raises((ValueError, TypeError)), torch.no_grad():
                    op(*arguments[:index], spoil(argument), *arguments[index + 1 :])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nk.decompose(torch.zeros(1, 1, 4, 4), (2.0, 2)), "positive integer"),
        (lambda: nk.reconstruct(torch.zeros(1, 3, 1, 4, 4), (2, 2)), r"batch, 4, channel"),
        (lambda: nk.spectral_conv(torch.zeros(1, 1, 8), torch.zeros(6, 2, 1, 1)), "holds only 5"),
        (lambda: nk.spectral_conv(torch.zeros(1, 1, 0), torch.zeros(1, 2, 1, 1)), "empty"),
        (
            lambda: nk.spectral_conv(torch.zeros(1, 1, 8), torch.zeros(2, 2, 1, 1), shifts=[1]),
            "shifts",
        ),
        (
            lambda: nk.vorticity_loss(
                torch.zeros(1, 1, 1, 4, 4), factors=(1, 1), spacing=1, dt=1, viscosity=0
            ),
            "2 frames",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_lazily_negated_view_is_read_with_its_sign():
    negated = torch.tensor([[[2j]]]).conj().imag
    assert nk.decompose(negated, (1,)).item() == -2


def test_many_modes_take_the_fft_visibly():
    with nk.record_backends() as calls:
        nk.spectral_conv(torch.zeros(1, 1, 1024), torch.zeros(400, 2, 1, 1))
    assert calls == {("spectral_conv", "reference"): 1}


def test_a_large_block_is_reused_only_after_its_last_view_is_gone():
    like, size = torch.empty(0), 3_333_333
    first = memory.empty(like, (size,)).fill_(1)
    address, view = first.data_ptr(), first[5:].detach()
    del first
    second = memory.empty(like, (size,)).fill_(2)
    assert view.eq(1).all()
    del view
    assert memory.empty(like, (size,)).data_ptr() == address != second.data_ptr()


def test_idle_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, "_IDLE_LIMIT", 8 << 20)
    monkeypatch.setattr(memory, "_blocks", {})
    tensors = [memory.empty(torch.empty(0), (1 << 19,)) for _ in range(10)]
    tensors.clear()
    assert 0 < sum(len(block) for block, _ in memory._blocks.values()) <= 8 << 20
