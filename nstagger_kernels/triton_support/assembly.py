"""Finding the Hopper kernels that ptxas has assembled wrongly.

Release 12.8, which Triton 3.6 and 3.7 bundle, can drop the instruction that begins the descriptor
of a tensor-core operand. The product then reads other shared memory, in silence.
"""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.runtime.cache import get_cache_manager

_BUNDLED = Path(triton.__file__).with_name("backends") / "nvidia/bin"
# Count it up with any change to the inspection.
_VERDICT = "nstagger-verdict-1"
_MISASSEMBLED = "was assembled wrongly; set TRITON_PTXAS_PATH to the ptxas of CUDA 12.9 or later"
_INSTRUCTION = re.compile(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+ )?(\S+) (?:P\w+, )?([^,;]*),?([^;]*);")


def tool(name: str) -> str:
    """One of CUDA's programs, where Triton would look for it."""
    found = shutil.which(name, path=os.pathsep.join([str(_BUNDLED), *os.get_exec_path()]))
    return os.environ.get(f"TRITON_{name.upper()}_PATH") or found or name


def unset_registers(sass: str) -> set[int]:
    """The uniform registers that are read before any instruction above has written them."""
    written: set[int] = set()
    unset: set[int] = set()
    for opcode, first, others in _INSTRUCTION.findall(sass):
        read = set(map(int, re.findall(r"(?<!gdesc\[)UR(\d+)", others)))
        # Of four registers, the first pair describes the left operand if that is in shared memory.
        for before, start in re.findall(r"^(.*)gdesc\[UR(\d+)", others):
            read.update(range(int(start) + 2 * bool(before.strip()), int(start) + 4))
        unset |= read - written
        if target := re.fullmatch(r"UR(\d+)", first.strip()):
            is_pair = ".64" in opcode or ".WIDE" in opcode
            written.update(range(int(target[1]), int(target[1]) + 1 + is_pair))
    return unset


def fault(compiled: Any) -> str | None:
    """Why it must not run. Disassembling is slow, so Triton's cache keeps the answer."""
    if "wgmma" not in compiled.asm.get("ptx", "wgmma"):
        return None
    cache = get_cache_manager(compiled.hash)
    if kept := cache.get_file(_VERDICT):
        return Path(kept).read_text() or None
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(compiled.asm["cubin"])
        command = tool("nvdisasm"), "-c", file.name
        try:
            sass = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return "cannot be inspected; set TRITON_NVDISASM_PATH to a working nvdisasm"
    verdict = _MISASSEMBLED if "HGMMA" in sass and unset_registers(sass) else ""
    with contextlib.suppress(OSError):  # a cache that was filled beforehand may be read-only
        cache.put(verdict, _VERDICT, binary=False)
    return verdict or None
