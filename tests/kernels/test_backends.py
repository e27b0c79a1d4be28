"""Choosing, forcing and falling back."""

import warnings

import pytest
import torch

import nstagger_kernels as nk
from nstagger_kernels import backends, self_check
from nstagger_kernels.spectral import routes

from ..helpers import finish, start
from . import cases

without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="for machines with no GPU")


def used(case):
    with nk.record_backends() as calls:
        case.function(*case.operands)
    return set(calls)


@without_gpu
def test_a_forced_back_end_leaves_other_ops_on_the_default():
    with nk.use_backend("triton"):
        assert used(cases.BLOCKS[0]) == {("fno_block", "triton")}
        assert used(cases.spectral(1, 1, 1, (300,), (130,))) == {("spectral_conv", "reference")}
    assert used(cases.BLOCKS[0]) == {("fno_block", "cpu")}


@without_gpu
def test_a_forced_back_end_that_cannot_run_raises():
    with pytest.raises(nk.BackendError, match="cuda"), nk.use_backend("cuda"):
        pass
    with pytest.raises(nk.BackendError, match="meta"), nk.use_backend("cpu"):
        nk.decompose(torch.zeros(1, 1, 4, device="meta"), (2,))
    with pytest.raises(ValueError, match="unknown back end"), nk.use_backend("gpu"):
        pass


def test_the_environment_forces_too_and_triton_is_optional():
    script = (
        "import sys; sys.modules['triton'] = None\n"
        "import torch, nstagger, nstagger_kernels as nk\n"
        "heavy = {'matplotlib', 'rich', 'typer', 'safetensors', 'scipy', 'h5py', 'torch._dynamo'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)\n"
        "with nk.record_backends() as calls: nk.decompose(torch.zeros(1, 1, 4), (2,))\n"
        "print(list(calls), nk.backend_status()['triton'])"
    )
    out, _ = finish(start("-c", script, NSTAGGER_BACKEND="reference"))
    assert "('decompose', 'reference')" in out
    assert "Triton is not installed" in out


@without_gpu
@pytest.mark.parametrize(
    "families",
    [
        ("stagger", "pointwise", "spectral", "gated"),
        pytest.param(("vorticity", "mac"), marks=pytest.mark.slow),
    ],
)
def test_the_self_check_passes_a_sound_kernel_and_catches_a_wrong_one(
    monkeypatch, quick_interpreter, families
):
    from nstagger_kernels.stagger import triton as stagger

    def verdict(family):
        return backends.mismatch(family, "triton", "cpu")

    with torch.inference_mode():
        assert [verdict(family) for family in families] == [None] * len(families)
    sound = stagger.copy
    monkeypatch.setattr(stagger, "copy", lambda *arguments: sound(*arguments).flip(-1))
    assert "decompose differs" in verdict("stagger")
    monkeypatch.setattr(stagger, "copy", None)
    assert "decompose failed" in verdict("stagger")


def test_private_torch_names_may_vanish():
    script = (
        "import torch\n"
        "del torch._C._len_torch_dispatch_stack, torch.autograd._profiler_enabled\n"
        "import nstagger_kernels as nk\n"
        "with nk.record_backends() as calls: nk.decompose(torch.zeros(1, 1, 4), (2,))\n"
        "del torch.autograd.forward_ad._current_level\n"
        "with nk.record_backends() as later: nk.decompose(torch.zeros(1, 1, 4), (2,))\n"
        "print(*calls, *later)"
    )
    out, err = finish(start("-c", script))
    assert out.strip() == "('decompose', 'cpu') ('decompose', 'reference')"
    assert "small calls are slower" in err
    assert "the reference ops run" in err


def test_a_failed_self_check_warns_once_and_falls_back(monkeypatch):
    checks, gpu = [], torch.device("cuda", 0)
    monkeypatch.setattr(backends, "mismatch", lambda *asked: checks.append(asked) or "it differs")
    monkeypatch.setattr(backends, "_obstacle", lambda name: None)
    monkeypatch.setattr(backends, "_verdicts", {})
    monkeypatch.setattr(backends, "_warned", set())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert [backends._resolve(None, "spectral", ("cpu", "cuda"), gpu) for _ in range(3)] == [
            "reference"
        ] * 3
    assert checks == [("spectral", "cuda", "cuda:0")]
    assert ["it differs" in str(warning.message) for warning in said] == [True]
    with pytest.raises(nk.BackendError, match="it differs"):
        backends._resolve("cuda", "spectral", ("cpu", "cuda"), gpu)


def test_a_passing_accident_is_no_lasting_verdict(monkeypatch):
    gpu, capturing = torch.device("cuda", 0), [True]
    outcomes = [torch.OutOfMemoryError("no room"), None]

    def probe(x):
        if backends._choice.forced == "triton" and (accident := outcomes.pop(0)):
            raise accident
        return 2 * x

    def resolve():
        return backends._resolve(None, "made up", ("triton",), gpu)

    results = self_check._results
    monkeypatch.setattr(self_check, "_results", lambda *given: results(*given[:2], "cpu"))
    monkeypatch.setitem(
        backends._probes, ("made up", "triton"), lambda: [self_check.Probe("double", probe, [(3,)])]
    )
    monkeypatch.setattr(backends, "_obstacle", lambda name: None)
    monkeypatch.setattr(backends, "_verdicts", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: capturing[0])
    with pytest.warns(RuntimeWarning, match="capture"):
        assert resolve() == "reference"
    capturing[0] = False
    with pytest.raises(torch.OutOfMemoryError):
        resolve()
    assert resolve() == "triton"


@without_gpu
def test_every_family_of_gpu_kernels_gets_a_verdict(monkeypatch):
    monkeypatch.setattr(backends, "mismatch", lambda family, *_: "wrong" * (family == "mac"))
    verdicts = nk.check_kernels("cpu")
    assert verdicts.pop(("mac", "triton")) == "wrong"
    assert verdicts.pop(("spectral", "cuda")) != "agrees"
    families = ("stagger", "pointwise", "spectral", "gated", "vorticity")
    assert verdicts == {(family, "triton"): "agrees" for family in families}


@pytest.mark.parametrize(
    ("grid", "modes", "first"),
    [((64, 64), (24, 13), "triton"), ((256, 256), (128, 65), "cuda"), ((1024,), (129,), "cuda")],
)
def test_many_modes_take_the_fft_on_a_gpu(grid, modes, first):
    assert routes.covering(torch.empty(1, 1, *grid, device="meta"), modes)[1] == first
