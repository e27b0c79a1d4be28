"""The definitions themselves, against NumPy and closed forms."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given

import nstagger_kernels as nk
from nstagger_kernels.spectral import portable, reference

from . import cases


@pytest.fixture(params=["reference", "cpu", "triton", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    """Forces each back end in turn, and gives the device that it runs on."""
    on_gpu = request.param in ("triton", "cuda") and torch.cuda.is_available()
    if request.param == "triton":
        pytest.importorskip("triton")
    with nk.use_backend(request.param):
        yield "cuda" if on_gpu else "cpu"


@pytest.mark.parametrize("dtype", [torch.float32, torch.int16, torch.cfloat])
@pytest.mark.parametrize("factors", [(3,), (2, 2), (1, 1), (2, 1, 3)])
def test_lanes_are_strided_slices(device, factors, dtype):
    x = (100 * torch.randn(2, 3, *[4 * s for s in factors])).to(device, dtype)
    lanes = nk.decompose(x, factors)
    for lane, offsets in enumerate(itertools.product(*map(range, factors))):
        where = [slice(i, None, s) for i, s in zip(offsets, factors, strict=True)]
        assert torch.equal(lanes[:, lane], x[(..., *where)])
    assert torch.equal(nk.reconstruct(lanes, factors), x)
    assert lanes.data_ptr() != x.data_ptr()


def test_five_modes_pass_exactly_the_documented_frequencies(device):
    weight = torch.zeros(5, 5 // 2 + 1, 2, 1, 1, device=device)
    weight[:, :, 0] = 1
    impulse = torch.zeros(1, 1, 16, 16, device=device)
    impulse[..., 0, 0] = 1
    passed = np.fft.fft2(nk.spectral_conv(impulse, weight)[0, 0].cpu().numpy())
    low = np.abs(np.fft.fftfreq(16, 1 / 16)) <= 2
    np.testing.assert_allclose(passed, np.outer(low, low), atol=1e-6)


def test_modes_up_to_nyquist_follow_numpy(device):
    x, weight = torch.randn(2, 3, 16, 16).double(), torch.randn(16, 9, 2, 3, 4).double()
    mixing = np.fft.ifftshift((weight[:, :, 0] + 1j * weight[:, :, 1]).numpy(), 0)
    expected = np.fft.irfft2(np.einsum("bixy,xyio->boxy", np.fft.rfft2(x.numpy()), mixing))
    found = nk.spectral_conv(x.to(device), weight.to(device))
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-12)


@given(cases.blocks())
def test_the_matrix_form_for_exports_equals_the_fft(case):
    x, weight = case.inputs()[:2]
    shifts = [-(n > 1) for n in x.shape[2:-1]] + [0]
    torch.testing.assert_close(
        portable.spectral_conv(x, weight, shifts), reference.spectral_conv(x, weight, shifts)
    )


def test_the_mlp_is_two_convolutions():
    x, w1, b1, w2, b2, residual, gate = cases.MLPS[1].inputs()
    conv, gelu = torch.nn.functional.conv2d, torch.nn.functional.gelu
    y = conv(gelu(conv(x, w1[..., None, None], b1)), w2[..., None, None], b2)
    with nk.use_backend("reference"):
        found = cases.MLPS[1].function(x, w1, b1, w2, b2, residual, gate)
    torch.testing.assert_close(found, gelu(y + gate[:, None, None] * residual))


def test_the_residual_approaches_a_known_advection_at_second_order():
    """ψ = sin x + sin 2y has -ψ_y ω_x + ψ_x ω_y = 6 cos x cos 2y. Swapped axes change its sign."""
    errors = []
    for n in (16, 32, 64):
        x, y = torch.meshgrid(*[torch.arange(n).double() * 2 * torch.pi / n] * 2, indexing="ij")
        lanes = nk.decompose((x.sin() + (2 * y).sin()).expand(2, 1, n, n), (2, 4))[None, :, :, 0]
        with nk.use_backend("reference"):
            found = nk.vorticity_residual(
                lanes, factors=(2, 4), spacing=2 * torch.pi / n, dt=1, viscosity=0.1
            )
        tendency = 6 * x.cos() * (2 * y).cos() - 0.1 * (x.sin() + 16 * (2 * y).sin())
        errors.append((found[0, 0] + tendency).abs().max().item())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)
