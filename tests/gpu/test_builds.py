"""Every GPU kernel compiles, with no GPU present."""

import os
import re
import subprocess
import sys
from unittest import mock

import pytest
import torch

import nstagger_kernels as nk
from nstagger_kernels import native

from ..helpers import ROOT
from ..kernels import cases
from .process import DEVICE
from .shapes import MODELS, SAMPLE

pytestmark = pytest.mark.skipif(DEVICE == "cuda", reason="the other tests run the kernels")
# The most that a block may have on every card of that architecture.
SHARED_BYTES = {"sm_80": 99 << 10, "sm_90": 227 << 10, "sm_120": 99 << 10}
LARGEST_SPILL = 512


def kernels_in(pattern):
    sources = "".join(path.read_text() for path in ROOT.glob(pattern))
    return set(re.findall(r"\s(\w+_kernel)\(", sources))


def assert_builds(target, precision, chosen):
    from bench.kernel_resources import triton_rows

    rows = list(triton_rows(target, precision, chosen))
    for row in rows:
        assert row.shared <= SHARED_BYTES.get(target, 64 << 10), row
        if precision != "float64":
            assert row.spills <= LARGEST_SPILL, row
            multiplies = row.kernel.startswith(("axis", "mixing", "mlp"))
            assert row.tensor_ops or not multiplies or target == "sm_75", row
    return {row.kernel for row in rows}


@pytest.mark.parametrize("target", ["sm_90", "gfx942"])
def test_every_kernel_compiles_through_its_launcher(target):
    built = assert_builds(target, "float32", SAMPLE.values())
    assert built == kernels_in("nstagger_kernels/*/*.py")


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64", "tf32", "bfloat16", "float16"])
@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90", "sm_120", "gfx90a", "gfx942"])
def test_every_target_and_precision_compiles(target, precision):
    chosen = SAMPLE.values() if precision in ("float32", "float64") else [SAMPLE["block"]]
    assert "mlp_backward_kernel" in assert_builds(target, precision, [*chosen, MODELS[0]])


def test_hoppers_warps_each_have_rows_of_their_own():
    from ..emulator.driver import compiling_for

    with compiling_for("sm_90", lambda kernel: "mlp" in kernel.__name__) as compiled:
        SAMPLE["gated"].run("triton", torch.float32)
    assert len(compiled) == 2
    for kernel in compiled:
        assert kernel.metadata.num_warps == 4
        assert "wgmma.mma_async" in kernel.asm["ptx"]


def test_new_physics_compiles_nothing():
    from ..emulator.driver import compiling_for

    psi, lanes = torch.zeros(1, 2, 1, 4, 4), torch.zeros(1, 2, 1, 2, 4, 4)
    faces = torch.zeros(1, 1, 2, 4, 4)
    with compiling_for("sm_90") as compiled, nk.use_backend("triton"):
        for value in (1.0, 0.3):
            physics = {"factors": (1, 1), "dt": value, "viscosity": value / 2}
            nk.vorticity_loss(psi, spacing=value, lid_speed=value, **physics)
            nk.mac_loss(lanes, faces, faces, density=value, **physics)
    assert len(compiled) == 4
    assert len({kernel.hash for kernel in compiled}) == 2


def lacks_cuda_extension():
    return os.environ.get("NSTAGGER_BUILD_CUDA") != "1" and not any(
        ROOT.glob("nstagger_kernels/_cuda*.so")
    )


@pytest.mark.skipif(lacks_cuda_extension(), reason="the CUDA extension was not built")
def test_the_cuda_extension_imports_and_links_no_torch():
    from bench.kernel_resources import cuda_rows

    extension = native.cuda_extension()
    assert kernels_in("csrc/cuda/*.cuh") == {row.kernel for row in cuda_rows()}
    for module, expected in ((extension, "libcufft"), (native.cpu_extension(), "libgomp")):
        needed = subprocess.check_output(["readelf", "--dynamic", module.__file__], text=True)
        assert expected in needed
        assert not re.search("torch|c10", needed)


def test_a_descriptor_that_was_never_begun_is_found():
    from nstagger_kernels.triton_support.assembly import unset_registers

    lines = [
        "ULDC.64 UR4, c[0x0][0x208]",
        "@!P1 R2UR P0, UR6, R13",
        "UIADD3 UR7, UP0, UR5, 0x40, URZ",
        "HGMMA.64x32x16.F32.BF16 R24, gdesc[UR4].tnspB, RZ, !UPT",
        "HGMMA.64x32x16.F32.BF16 R24, R40, gdesc[UR2], R24",
    ]

    def unset(lines):
        return unset_registers("".join(f"/*0a{i}0*/   {x} ;\n" for i, x in enumerate(lines)))

    assert unset(lines) == set()
    assert unset(lines[1:]) == {4, 5}
    assert unset([lines[0], *lines[2:]]) == {6}


@pytest.mark.filterwarnings("ignore:nstagger runs")
def test_no_kernel_that_was_assembled_wrongly_is_launched():
    """On an H100, ptxas 12.8 gave this one gradients that were wrong by half."""
    from nstagger_kernels.triton_support import assembly, launch, settings

    from ..emulator.driver import compiling_for

    faulty = settings.Settings(64, 64, 32, 64, warps=4, stages=2, registers=255, programs=528)
    with (
        mock.patch.object(launch, "settings_for", return_value=faulty),
        compiling_for("sm_90", lambda kernel: "mlp_backward" in kernel.__name__) as compiled,
        cases.precision("bfloat16", "cpu"),
    ):
        SAMPLE["gated"].run("triton", torch.float32)
    assert list(map(assembly.fault, compiled)) == [None]


def test_a_kernel_that_cannot_be_inspected_runs_without_hoppers_products(tmp_path):
    from ..emulator.driver import compiling_for

    missing = {"TRITON_NVDISASM_PATH": "none", "TRITON_CACHE_DIR": str(tmp_path)}
    with (
        mock.patch.dict(os.environ, missing),
        compiling_for("sm_90", lambda kernel: kernel.__name__ == "mlp_kernel") as compiled,
        pytest.warns(RuntimeWarning, match="TRITON_NVDISASM_PATH"),
    ):
        cases.mlp(1, 16, 16, 16, (64,)).run("triton", torch.float32)
    assert ["wgmma" in kernel.asm["ptx"] for kernel in compiled] == [False]


def test_a_kernel_has_one_place_in_tritons_cache_whichever_came_first():
    script = (
        "import sys; from nstagger_kernels.pointwise import triton_kernels as module\n"
        "print(sorted(getattr(module, name).cache_key for name in sys.argv[1:]))"
    )
    names = "mlp_kernel", "mlp_backward_kernel"
    first, second = (
        subprocess.check_output([sys.executable, "-c", script, *order])
        for order in (names, names[::-1])
    )
    assert first == second
