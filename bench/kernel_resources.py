"""Compile the GPU kernels without a GPU, and report their registers, spills and shared memory.

    python -m bench.kernel_resources [--precision bfloat16] [target ...]

Triton kernels go through their real launchers, so they are specialised as they are on a device.
Spills are bytes of per-thread stack or scratch memory.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from rich.console import Console
from rich.table import Table

from nstagger_kernels import native
from nstagger_kernels.triton_support.assembly import tool
from tests.emulator.driver import compiling_for
from tests.gpu.shapes import MODELS, SAMPLE
from tests.kernels import cases

USAGE = re.compile(r"Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:(\d+) LOCAL:(\d+)")


class Row(NamedTuple):
    kernel: str
    case: str
    target: str
    registers: int
    spills: int
    shared: int
    tensor_ops: int


def dump_usage(path: str) -> str:
    return subprocess.check_output([tool("cuobjdump"), "--dump-resource-usage", path], text=True)


def triton_usage(kernel: Any) -> tuple[int, int, int, int]:
    if assembly := kernel.asm.get("amdgcn"):
        found = dict(re.findall(r"\.(vgpr_count|private_segment_fixed_size): +(\d+)", assembly))
        registers, spills = int(found["vgpr_count"]), int(found["private_segment_fixed_size"])
        return registers, spills, kernel.metadata.shared, assembly.count("v_mfma")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(kernel.asm["cubin"])
        registers, stack, _, local = map(int, USAGE.findall(dump_usage(file.name))[0][1:])
    products = len(re.findall(r"mma\.sync|wgmma\.mma", kernel.asm["ptx"]))
    return registers, stack + local, kernel.metadata.shared, products


def triton_rows(target: str, precision: str, chosen: Iterable[cases.Case]) -> Iterator[Row]:
    for case in chosen:
        with compiling_for(target) as compiled, cases.precision(precision, "cpu"):
            case.run("triton", torch.float64 if precision == "float64" else torch.float32)
        for kernel in dict.fromkeys(compiled):
            yield Row(kernel.name, case.name, target, *triton_usage(kernel))


def cuda_rows() -> Iterator[Row]:
    for section in dump_usage(str(native.cuda_extension().__file__)).split("arch = ")[1:]:
        for symbol, *numbers in USAGE.findall(section):
            name, letter = re.findall(r"\d([a-z]+_kernel)I([fd])", symbol)[0]
            registers, stack, shared, local = map(int, numbers)
            dtype = "float32" if letter == "f" else "float64"
            yield Row(name, dtype, section.split()[0], registers, stack + local, shared, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=["sm_90"], help="such as sm_80 or gfx942")
    parser.add_argument(
        "--precision", default="float32", choices=["float32", "float64", *cases.ROUNDING]
    )
    options, table = parser.parse_args(), Table(*Row._fields, box=None)
    chosen = [*SAMPLE.values(), MODELS[0]]
    rows = [row for name in options.targets for row in triton_rows(name, options.precision, chosen)]
    try:
        rows += cuda_rows()
    except ImportError as reason:
        table.caption = f"No CUDA rows: {reason}"
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=140).print(table)
