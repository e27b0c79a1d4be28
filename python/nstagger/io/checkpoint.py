"""The checkpoint container: one safetensors file with a JSON description in its header."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..atomic import write_bytes
from ..limits import require_memory
from ..placeholders import require_content

FORMAT_VERSION = 1
RUN_CHECKPOINT = "checkpoint.safetensors"


def write_checkpoint(path: Path, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    from safetensors.torch import save

    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(description)
    header = {
        "nstagger_format": str(FORMAT_VERSION),
        "description": text,
        "sha256": _digest(text, tensors),
    }
    write_bytes(path, save(tensors, header))


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    require_content(path)
    require_memory(path.stat().st_size, f"loading {path}", "use a larger machine")
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            _check_version(path, header.get("nstagger_format"))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        if path.suffix.lower() == ".toml":
            raise ValueError(
                f"{path} is a config, not an nstagger checkpoint; train it first with "
                "`nstagger train`, or use `nstagger solve` for the classical solver"
            ) from None
        raise ValueError(
            f"{path} is truncated or corrupt, or is not an nstagger checkpoint ({error}); "
            "copy it again, or use nstagger.convert for another package's file"
        ) from None
    text = header.get("description", "")
    if header.get("sha256") != _digest(text, tensors):
        raise ValueError(f"{path} is corrupt: its checksum does not match; restore it from a copy")
    return json.loads(text), tensors


def _check_version(path: Path, version: str | None) -> None:
    if version is None:
        raise ValueError(
            f"{path} holds tensors but is not an nstagger checkpoint; "
            "use nstagger.convert or load_state_dict for bare weights"
        )
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is corrupt: its format version reads {version!r}")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer checkpoint format {version}, and this nstagger reads up to "
            f"{FORMAT_VERSION}; upgrade nstagger"
        )


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
