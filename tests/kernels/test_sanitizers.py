"""The C++ kernels, and the CUDA sources on a host stand-in, under AddressSanitizer and UBSan."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pybind11
import pytest

from nstagger_kernels import native

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux"
    ),
]


def build_and_check(folder, part, module, sources, flags):
    includes = [f"-I{pybind11.get_include()}", f"-I{sysconfig.get_path('include')}"]
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    command = [
        "g++",
        "-O1",
        "-shared",
        "-fPIC",
        "-fvisibility=hidden",
        *sanitize,
        *includes,
        *flags,
    ]
    subprocess.run([*command, "-x", "c++", *sources, "-o", folder / f"{module}.so"], check=True)
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(folder),
        "NSTAGGER_CPU_CACHE_MB": "0",
        "TRITON_INTERPRET": "1",
        "OMP_WAIT_POLICY": "passive",
    }
    child = [sys.executable, "-m", "tests.kernels.sanitized", part]
    result = subprocess.run(child, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-4000:]
    assert "all checked" in result.stdout


@pytest.mark.parametrize("threads", ["-fopenmp", "-pthread"])
def test_cpu_kernels(tmp_path, threads):
    (tmp_path / "float64.cpp").write_text('#define NSTAGGER_FLOAT64\n#include "kernels.cpp"\n')
    sources = [*ROOT.glob("csrc/cpu/*.cpp"), tmp_path / "float64.cpp"]
    flags = ["-std=c++17", threads, f"-I{ROOT / 'csrc/cpu'}"]
    if "avx2" in native.cpu_extension().supported_instruction_sets():
        flags += ["-mavx2", "-mfma"]
    build_and_check(tmp_path, "cpu", "_cpu_baseline", sources, flags)


def test_cuda_sources_on_the_host(tmp_path):
    stand_ins = Path(__file__).with_name("cuda_host")
    flags = ["-std=c++20", "-pthread", f"-I{stand_ins}", '-DNSTAGGER_ARCHITECTURES="host"']
    build_and_check(tmp_path, "cuda", "_cuda", [ROOT / "csrc/cuda/module.cu"], flags)
