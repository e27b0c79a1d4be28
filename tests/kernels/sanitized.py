"""Checks that run in a child process, on extensions built with AddressSanitizer and UBSan."""

import contextlib
import importlib
import sys
import types

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import nstagger_kernels as nk
from nstagger_kernels import backends, native
from nstagger_kernels.spectral import cuda

from .. import conftest  # noqa: F401 - its hypothesis profile is seeded, and has no deadline
from . import cases, test_flow, test_inputs, test_network, test_truncated


def check_cpu():
    extension = importlib.import_module("_cpu_baseline")
    native.cpu_extension = lambda: extension
    families = st.one_of(*(family() for family in cases.CPU_FAMILIES))

    @settings(max_examples=150)
    @given(families, st.integers(1, 3))
    def check(case, threads):
        torch.set_num_threads(threads)
        cases.assert_kernel_error(case, "cpu")

    check()
    test_network.test_an_fno_equals_its_ops()
    test_network.test_a_unet_equals_its_module()
    test_network.test_a_run_with_corners_any_ends_and_any_activations()
    test_truncated.test_any_shape_and_thread_count()
    test_truncated.test_a_field_is_made_contiguous()
    test_inputs.test_surroundings()
    test_inputs.test_lane_derivatives()
    test_inputs.test_boundary_faces()
    test_inputs.test_large_fields_are_shared_among_threads()
    cases.assert_tendency(walls=True)
    test_flow.test_channel_steps_and_their_gradients()
    test_flow.test_cavity_steps_and_their_gradients()
    test_flow.test_duct_steps()
    for lines in (2, 32, 33, 34, 66):
        test_flow.test_a_plane_is_solved_wherever_its_last_strip_ends(lines)
    test_flow.test_threads_share_a_large_grid_and_repeat_their_results()


class HostGpu:
    """Stands in for torch.cuda."""

    capturing = False

    def device(self, _):
        return contextlib.nullcontext()

    def current_stream(self, _):
        return types.SimpleNamespace(cuda_stream=0x5EED)

    def is_current_stream_capturing(self):
        return self.capturing


def check_cuda():
    extension = importlib.import_module("_cuda")
    native.cuda_extension = lambda: extension
    backends._obstacle = lambda name: None
    backends._runs_on = lambda backend, device: True
    cuda.gpu = HostGpu()

    several_tiles = [
        cases.spectral(2, 17, 18, (6, 8), (6, 5)),
        cases.spectral(133, 1, 2, (37,), (18,)),
        cases.spectral(1, 2, 2, (6, 4, 4), (4, 2, 3), (1, -1, 0)),
    ]
    for case in [*cases.SPECTRALS, *several_tiles, *cases.BLOCKS]:
        cases.assert_kernel_error(case, "cuda")
    assert backends.mismatch("spectral", "cuda", "cpu") is None
    # More planes than a grid's y or z axis can count, from an address that cuFFT would refuse.
    x, weight = torch.randn(1 + 4100 * 16 * 2)[1:].view(4100, 16, 2), torch.randn(1, 2, 16, 1)
    with nk.use_backend("cuda"):
        found = nk.spectral_conv(x, weight)
    torch.testing.assert_close(found, nk.spectral_conv(x, weight))

    # A capture runs on another stream than its warm-up, and may not plan.
    cuda.gpu.capturing = True
    with nk.use_backend("cuda"):
        torch.testing.assert_close(nk.spectral_conv(x, weight), found)
        with pytest.raises(RuntimeError, match="once before"):
            nk.spectral_conv(x[:7], weight)


if __name__ == "__main__":
    {"cpu": check_cpu, "cuda": check_cuda}[sys.argv[1]]()
    print("all checked")
