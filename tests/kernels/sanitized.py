"""Checks that run in a child process, on extensions built with AddressSanitizer and UBSan."""

import contextlib
import importlib
import os
import sys
import types

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import nstagger_kernels as nk
from nstagger_kernels import backends, native
from nstagger_kernels.spectral import cuda

from . import cases


def check_cpu():
    extension = importlib.import_module("_cpu_baseline")
    native.cpu_extension = lambda: extension
    families = st.one_of(
        cases.staggers(), cases.blocks(), cases.mlps(), cases.vorticities(), cases.macs()
    )

    @settings(max_examples=150, deadline=None, derandomize=True, database=None)
    @given(families, st.integers(1, 3))
    def check(case, threads):
        torch.set_num_threads(threads)
        cases.assert_kernel_error(case, "cpu")

    check()
    cases.assert_tendency(walls=True)


class HostGpu:
    """Stands in for torch.cuda. Its events report the durations that a test lines up."""

    def __init__(self):
        self.durations = []

    def device(self, _):
        return contextlib.nullcontext()

    def current_stream(self, _):
        return types.SimpleNamespace(cuda_stream=0x5EED)

    def is_current_stream_capturing(self):
        return False

    def Event(self, enable_timing):
        return types.SimpleNamespace(
            record=lambda: None,
            synchronize=lambda: None,
            elapsed_time=lambda _: self.durations.pop(0),
        )


def check_cuda():
    extension = importlib.import_module("_cuda")
    native.cuda_extension = lambda: extension
    backends._obstacle = lambda name: None
    backends._runs_on = lambda backend, device: True
    cuda.gpu = HostGpu()

    several_tiles = [
        cases.spectral(2, 17, 18, (6, 8), (6, 5)),
        cases.spectral(33, 1, 2, (37,), (18,)),
    ]
    for route in ("fft", "dft"):
        os.environ["NSTAGGER_CUDA_ROUTE"] = route
        for case in [*cases.SPECTRALS, *several_tiles, cases.spectral(1, 1, 1, (3, 1), (3, 1))]:
            cases.assert_kernel_error(case, "cuda")

    os.environ["NSTAGGER_CUDA_ROUTE"] = "fft"
    assert backends.mismatch("spectral", "cuda", "cpu") is None
    # More planes than a grid's y or z axis can count, from an address that cuFFT would refuse.
    x, weight = torch.randn(1 + 4100 * 16 * 2)[1:].view(4100, 16, 2), torch.randn(1, 2, 16, 1)
    with nk.use_backend("cuda"):
        found = nk.spectral_conv(x, weight)
    torch.testing.assert_close(found, nk.spectral_conv(x, weight))

    del os.environ["NSTAGGER_CUDA_ROUTE"]
    for points, durations, faster in [(4, [1.0, 2.0], "fft"), (6, [2.0, 1.0], "dft")]:
        cuda.gpu.durations = durations
        with nk.use_backend("cuda"), nk.record_backends() as calls:
            for _ in range(2):  # timing a second time would run out of durations
                nk.spectral_conv(torch.randn(1, 1, points), torch.randn(2, 2, 1, 1))
        assert calls[f"{faster}_route", "cuda"] == 2


if __name__ == "__main__":
    {"cpu": check_cpu, "cuda": check_cuda}[sys.argv[1]]()
    print("all checked")
