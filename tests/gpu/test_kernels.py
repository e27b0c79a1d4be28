"""The compiled kernels through the public ops, against the reference."""

import copy
import math
from importlib.util import find_spec

import pytest
import torch
from torch.nn.functional import gelu

import nstagger
import nstagger_kernels as nk
from nstagger.nn.modes import irfftn

from ..kernels import cases
from .process import DEVICE
from .shapes import CASES, MODELS, SAMPLE

OTHERS = [name for name in CASES if name not in SAMPLE]
needs_peer = pytest.mark.skipif(not find_spec("neuralop"), reason="needs neuraloperator")


@pytest.mark.parametrize("name", SAMPLE)
def test_a_sample_meets_the_error_rule(name):
    cases.assert_kernel_error(CASES[name], "triton", DEVICE, with_float64=name == "vorticity")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_triton_meets_the_error_rule(name):
    cases.assert_kernel_error(CASES[name], "triton", DEVICE)


@pytest.mark.gpu
@pytest.mark.parametrize(
    "name", [name for name in CASES if name.startswith(("spectral", "block", "gated", "model"))]
)
def test_cufft_meets_the_error_rule(name):
    cases.assert_kernel_error(CASES[name], "cuda", DEVICE)


@pytest.mark.parametrize(
    ("name", "precision"), [("gated", "tf32"), ("gated", "bfloat16"), ("mlp", "float16")]
)
def test_a_sample_rounds_to_nearest(name, precision):
    cases.assert_rounded_error(CASES[name], precision, DEVICE)


@pytest.mark.slow
@pytest.mark.parametrize("precision", cases.ROUNDING)
@pytest.mark.parametrize("name", ["block", "mlp", *(case.name for case in MODELS)])
def test_lower_precisions_round_to_nearest(name, precision):
    cases.assert_rounded_error(CASES[name], precision, DEVICE, 8 if "model" in name else 4)


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["float32", "tf32", "bfloat16"])
@pytest.mark.parametrize("width", [8, 16, 24, 32, 48, 64, 96, 128, 192])
def test_the_widths_that_users_choose(width, precision):
    """With rows enough for a kernel's loops, which the assembler treats apart."""
    case = cases.model(3, (128, 128), (12, 7), width)
    truth = case.run("reference", torch.float64, DEVICE)
    with cases.precision(precision, DEVICE):
        errors = cases.relative_errors(case.run("triton", torch.float32, DEVICE), truth)
    assert max(errors) < 16 * cases.ROUNDING.get(precision, 2.0**-19), errors


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["reference", "cuda", "triton"])
def test_a_size_at_which_cufft_minds_a_spectrum_that_is_not_hermitian(backend):
    case = cases.spectral(2, 64, 64, (128, 128), (16, 9))
    found, truth = case.run(backend, torch.float32, DEVICE), case.run("reference", torch.float64)
    assert max(cases.relative_errors(found, truth)) < 1e-5
    spectrum = torch.randn(2, 64, 128, 65, dtype=torch.cfloat)
    torch.testing.assert_close(
        irfftn(spectrum.to(DEVICE), (128, 128)).cpu(), torch.fft.irfft2(spectrum)
    )


@pytest.mark.parametrize("precision", ["tf32", "float32"])
def test_rounding_keeps_nan(precision):
    x, *others = CASES["gated"].inputs(torch.float32, DEVICE)
    with torch.no_grad(), cases.precision(precision, DEVICE), nk.use_backend("triton"):
        x.view(torch.int32)[1, 0, 0, 0] = 0x7FFFFFFF  # a GPU's own NaN, which a carry would lose
        y = CASES["gated"].function(x, *others)
    assert y[0].isfinite().all()
    assert y[1].isnan().all()


def test_gelu_holds_far_into_its_tails():
    z = torch.cat([torch.linspace(-9, 9, 1020), torch.tensor([-1e30, -40, 40, 1e30])])
    x, weight = z.to(DEVICE).view(1, -1, 1), torch.zeros(1, 2, 1, len(z), device=DEVICE)
    with nk.use_backend("triton"):
        found = nk.fno_block(torch.zeros_like(x[:, :1]), weight, None, x.flatten())
    error = (found.flatten().cpu() - gelu(z.double())).abs()
    assert (error <= cases.EPSILON * z.abs()).all(), error.max()


def test_autocast_stores_halves_and_float16_does_not_overflow():
    case, saved = cases.spectral(1, 3, 3, (32, 32), (4, 3)), []
    x, weight = case.inputs(torch.float32, DEVICE)
    expected = case.function(x.double() + 200, weight.double())  # mode 0 sums to 200,000
    with (
        cases.precision("float16", DEVICE),
        nk.use_backend("triton"),
        torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t),
    ):
        found = case.function(x + 200, weight)
    assert {t.dtype for t in saved if t.shape == x.shape} == {torch.float16}
    assert cases.relative_errors([found.detach()], [expected.detach()])[0] < 2e-3


def test_the_end_of_cuffts_route():
    from nstagger_kernels.spectral.triton import epilogue

    planes, x, skip, bias = cases.randoms((2, 20, 5, 7), (2, 9, 5, 7), (20, 9), (20,))
    found, _ = epilogue(*(t.to(DEVICE) for t in (planes, x, skip, bias)), 1, True)
    torch.testing.assert_close(
        found.cpu(), cases.pointwise.block_epilogue(planes, x, skip, bias, 1)
    )


def test_a_planned_launch_serves_any_alignment():
    (x,) = cases.randoms((1 + 2 * 3 * 16 * 16,))
    for start in (0, 0, 1, 1, 0):
        field = x.to(DEVICE)[start:][: len(x) - 1].view(2, 3, 16, 16)
        with nk.use_backend("triton"):
            assert torch.equal(nk.decompose(field, (1, 1))[:, 0], field)


def test_a_freed_weight_reaches_no_kernel():
    x, w1, *others = CASES["mlp"].inputs(torch.float32, DEVICE)
    with nk.use_backend("triton"), torch.no_grad():
        CASES["mlp"].function(x, w1, *others)
        w1.untyped_storage().resize_(0)
        with pytest.raises(RuntimeError, match="its storage was freed"):
            CASES["mlp"].function(x, w1, *others)


@needs_peer
@pytest.mark.parametrize("route", ["convert", "accelerate"])
def test_a_peers_model_takes_the_kernels_where_tf32_is_allowed(route):
    from neuralop.models import FNO

    peer, x = FNO((8, 8), 1, 1, 16, n_layers=1), torch.randn(1, 1, 16, 16)
    expected = copy.deepcopy(peer)(x).detach()  # it would keep its grid on the CPU
    with cases.precision("tf32", DEVICE), nk.use_backend("triton"):
        model = getattr(nstagger, route)(copy.deepcopy(peer).to(DEVICE)).to(DEVICE)
        with nk.record_backends() as calls, torch.no_grad():
            found = model(x.to(DEVICE)).cpu()
    assert calls == {("fno_block", "triton"): 1, ("pointwise_mlp", "triton"): 3}, calls
    assert cases.relative_errors([found], [expected])[0] < 4 * cases.ROUNDING["tf32"]


@pytest.mark.skipif(DEVICE == "cuda", reason="the emulator counts the traffic")
def test_a_weight_with_its_modes_last_is_read_in_whole_sectors():
    from ..emulator.driver import counting_traffic

    with counting_traffic() as traffic:
        CASES["block"].run("triton", torch.float32)
    assert math.isclose(traffic["moved"], traffic["wanted"], rel_tol=0.3), traffic
