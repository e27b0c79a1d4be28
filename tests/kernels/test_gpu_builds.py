"""Every GPU kernel compiles, with no GPU present."""

import json
import os
import re
import subprocess
import sys

import pytest

from nstagger_kernels import native

from ..helpers import ROOT, finish, start

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"),
]


@pytest.fixture(scope="module")
def rows():
    return json.loads(finish(start("bench/kernel_resources.py", "--json"))[0])


def kernels_in(pattern):
    sources = "".join(path.read_text() for path in ROOT.glob(pattern))
    return set(re.findall(r"[\s](\w+_kernel)\(", sources))


def test_triton_kernels_compile_for_every_target_without_float32_spills(rows):
    kernels = kernels_in("nstagger_kernels/*/triton.py")
    assert len(kernels) >= 5
    for target in ("sm_75", "sm_80", "sm_90", "sm_120", "gfx90a", "gfx942"):
        for dtype in ("float32", "float64"):
            assert kernels <= {
                r["kernel"] for r in rows if (r["target"], r["dtype"]) == (target, dtype)
            }
    singles = [row for row in rows if row["dtype"] == "float32"]
    assert [row for row in singles if row["spills"]] == []
    assert max(row["shared"] for row in rows) <= 64 << 10  # sm_75's limit, and AMD's
    for row in singles:
        if row["kernel"].startswith(("axis", "mixing", "mlp")) and row["target"] != "sm_75":
            assert row["tensor_ops"], row


def test_the_cuda_extension_imports_and_links_no_torch(rows):
    try:
        extension = native.cuda_extension()
    except ImportError as reason:
        if os.environ.get("NSTAGGER_BUILD_CUDA") == "1":
            raise
        pytest.skip(str(reason))
    assert kernels_in("csrc/cuda/*.cuh") <= {row["kernel"] for row in rows}
    for module, expected in ((extension, "libcufft"), (native.cpu_extension(), "libgomp")):
        needed = subprocess.check_output(["readelf", "--dynamic", module.__file__], text=True)
        assert expected in needed
        assert not re.search("torch|c10", needed)
