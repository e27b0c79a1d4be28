"""Compile every GPU kernel without a GPU, and report its registers, spills and shared memory.

    python bench/kernel_resources.py [--json] [--float32] [--fno] [target ...]

Triton kernels go through their real launchers, so they are specialised as they are on a device.
Spills are bytes of per-thread stack or scratch memory. Exits with 3 if a float32 kernel spills.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from rich.console import Console
from rich.table import Table
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from nstagger_kernels import native
from nstagger_kernels.mac import reference as mac_reference
from nstagger_kernels.mac import triton as mac
from nstagger_kernels.pointwise import triton as pointwise
from nstagger_kernels.spectral import triton as spectral
from nstagger_kernels.stagger import triton as stagger
from nstagger_kernels.vorticity import triton as vorticity
from nstagger_kernels.vorticity.reference import Scheme

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_120": GPUTarget("cuda", 120, 32),
    "gfx90a": GPUTarget("hip", "gfx90a", 64),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
CUOBJDUMP = str(Path(triton.__file__).with_name("backends") / "nvidia/bin/cuobjdump")
USAGE = re.compile(r"Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:(\d+) LOCAL:(\d+)")
COLUMNS = ("kernel", "variant", "dtype", "target", "registers", "spills", "shared", "tensor_ops")
Row = tuple[str, str, str, str, int, int, int, int]


class AbsentDevice:
    """What Triton asks of a driver in order to compile."""

    def __init__(self, name: str) -> None:
        self.name = name

    def get_current_device(self) -> str:
        return self.name

    def get_current_stream(self, device: str) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self.name]


def launch_variants(dtype: torch.dtype) -> Iterator[str]:
    """Calls each launcher, and names the variant after each call."""

    def zeros(*shape: int) -> torch.Tensor:
        return torch.zeros(shape, dtype=dtype)

    stagger.copy(zeros(2, 1, 64), (2, 2, 1, 32), (2,), True)
    yield "1D gather"
    stagger.copy(zeros(2, 12, 3, 4, 5, 6), (2, 3, 8, 15, 12), (2, 3, 2), False)
    yield "3D scatter"
    for width, grid, modes in ((64, (32, 32), (24, 13)), (20, (51, 35), (12, 7))):
        x, weight = zeros(128, width, *grid), zeros(*modes, 2, width, width)
        skip, bias, hidden = zeros(width, width), zeros(width), width // 2
        y, before_gelu, spectra = spectral.forward(x, weight, skip, bias, 1, (0, 0), True)
        spectral.backward(y, x, weight, skip, before_gelu, spectra, 1, (0, 0), [True] * 4)
        spectral.epilogue(x, x, skip, bias, 1, True)
        yield f"block, width {width}"
        for name, (inputs, units, outputs) in (
            ("block", (width, hidden, width)),
            ("lifting", (5, 2 * width, width)),
            ("head", (width, 2 * width, 1)),
        )[: 3 if dtype == torch.float32 else 1]:
            layers = zeros(units, inputs), zeros(units), zeros(outputs, units), zeros(outputs)
            gated = (x, bias) if name == "block" else (None, None)
            operands = zeros(128, inputs, *grid), *layers, *gated
            whole = name == "block"
            y = pointwise.forward(operands, whole, whole)
            pointwise.backward(
                y, operands, whole, name != "lifting", whole, skip if whole else None
            )
            yield f"{name} MLP, width {width}"
    if "--fno" in sys.argv:
        return
    lanes, residual, loss = zeros(2, 11, 4, 32, 32), zeros(2, 10, 64, 64), zeros(2, 10)
    for name, fields, lid, cotangent in (
        ("periodic, loss", (lanes, lanes, zeros(64, 64)), None, (residual, None, loss)),
        ("periodic from psi, loss", (lanes, None, None), None, (residual, None, loss)),
        ("walls, field", (lanes, None, None), 1.0, (residual, residual, None)),
    ):
        scheme = Scheme(1 / 64, 1e-2, 1e-3, lid)
        vorticity.forward(fields, (2, 2), scheme)
        vorticity.backward(fields, (2, 2), scheme, cotangent)
        yield name
    channels = [("2D", (300, 100), (3, 1))]
    if dtype == torch.float32:  # the slowest variant to compile, and the same code in float64
        channels.append(("3D", (32, 16, 16), (2, 2, 2)))
    for name, grid, factors in channels:
        coarse = [n // factor for n, factor in zip(grid, factors, strict=True)]
        lanes = zeros(2, 3, math.prod(factors), 2 * len(grid) - 2, *coarse)
        faces = zeros(2, 2, len(grid), *grid)
        physics = mac_reference.Scheme(4.0, 4.0, 0.1, conservative=float(len(grid) == 3))
        mac.forward((lanes, faces, faces), factors, physics)
        mac.backward((lanes, faces, faces), factors, physics, (faces, None, zeros(2, 2, 2)))
        yield f"MAC {name}, loss"


def dump_usage(path: str) -> str:
    command = [CUOBJDUMP, "--dump-resource-usage", path]
    return subprocess.check_output(command, text=True)


def triton_usage(kernel: Any) -> tuple[int, int, int, int]:
    if "amdgcn" in kernel.asm:
        found = dict(
            re.findall(r"\.(vgpr_count|private_segment_fixed_size): +(\d+)", kernel.asm["amdgcn"])
        )
        return (
            int(found["vgpr_count"]),
            int(found["private_segment_fixed_size"]),
            kernel.metadata.shared,
            kernel.asm["amdgcn"].count("v_mfma"),
        )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(kernel.asm["cubin"])
        _, registers, stack, _, local = USAGE.findall(dump_usage(file.name))[0]
    products = len(re.findall(r"mma\.sync|wgmma\.mma", kernel.asm["ptx"]))
    return int(registers), int(stack) + int(local), kernel.metadata.shared, products


def triton_rows() -> Iterator[Row]:
    compiled: list[Any] = []

    def compile_only(kernel: JITFunction, grid: object) -> Any:
        return lambda *args, **options: compiled.append(
            kernel.run(*args, grid=grid, warmup=True, **options)
        )

    JITFunction.__getitem__ = compile_only
    for target in [name for name in sys.argv if name in TARGETS] or TARGETS:
        triton.runtime.driver.set_active(AbsentDevice(target))
        for dtype in ("float32", "float64")[: 1 if "--float32" in sys.argv else 2]:
            for variant in launch_variants(getattr(torch, dtype)):
                for kernel in compiled:
                    yield kernel.name, variant, dtype, target, *triton_usage(kernel)
                compiled.clear()


def cuda_rows() -> Iterator[Row]:
    try:
        library = native.cuda_extension().__file__
    except ImportError as reason:
        print(f"No CUDA rows: {reason}", file=sys.stderr)
        return
    for section in dump_usage(str(library)).split("arch = ")[1:]:
        for symbol, registers, stack, shared, local in USAGE.findall(section):
            name, letter = re.findall(r"\d([a-z]+_kernel)I([fd])", symbol)[0]
            dtype = "float32" if letter == "f" else "float64"
            yield (
                name,
                "",
                dtype,
                section.split()[0],
                int(registers),
                int(stack) + int(local),
                int(shared),
                0,
            )


if __name__ == "__main__":
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in (*triton_rows(), *cuda_rows())]
    if "--json" in sys.argv:
        print(json.dumps(rows))
    else:
        table = Table(*COLUMNS, box=None)
        for row in rows:
            table.add_row(*map(str, row.values()))
        Console(width=120).print(table)
    sys.exit(3 * any(row["spills"] for row in rows if row["dtype"] == "float32"))
