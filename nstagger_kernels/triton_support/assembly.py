"""Finding the Hopper kernels that ptxas has assembled wrongly.

Release 12.8, which Triton 3.6 and 3.7 bundle, can drop the instruction that begins the descriptor
of a tensor-core operand. The product then reads other shared memory, in silence.
"""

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
_INSTRUCTION = re.compile(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+ )?(\S+) (?:P\w+, )?([^,;]*),?([^;]*);")


def tool(name: str) -> str:
    """One of CUDA's programs: Triton's copy, or else the toolkit's."""
    return shutil.which(name, path=os.pathsep.join([str(_BUNDLED), *os.get_exec_path()])) or name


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


def is_sound(compiled: Any) -> bool:
    """Disassembling takes half a second, so the verdict is kept beside the kernel."""
    cache = get_cache_manager(compiled.hash)
    if not (verdict := cache.get_file("nstagger-verdict")):
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(compiled.asm["cubin"])
            command = tool("nvdisasm"), "-c", file.name
            sass = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        is_wrong = "HGMMA" in sass and unset_registers(sass)
        verdict = cache.put("wrong" if is_wrong else "sound", "nstagger-verdict", binary=False)
    return Path(verdict).read_text() == "sound"
