"""Opening the peers' checkpoints without their packages, and without running their code."""

import io
import json
import pickle
import tarfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ...limits import require_memory


def read_file(path: Path) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """The state, and the constructor's arguments if the file has them."""
    if path.is_dir():
        found = sorted(path.glob("*_state_dict.pt")) or sorted(path.glob("*.mdlus"))
        if len(found) != 1:
            names = ", ".join(file.name for file in found) or "no *_state_dict.pt or *.mdlus"
            raise ValueError(f"{path} holds {names}; give the one file to convert")
        path = found[0]
    require_memory(path.stat().st_size, f"loading {path}", "use a larger machine")
    try:
        if path.suffix == ".safetensors":
            from safetensors.torch import load_file

            return load_file(path), {}
        if path.suffix == ".mdlus":
            weights, arguments = _members(path, "model.pt", "args.json")
            return _load_tensors(weights), json.loads(arguments)["__args__"]
        state = unwrap(_load_tensors(path.read_bytes()))
        beside = path.with_name(path.name.removesuffix("_state_dict.pt") + "_metadata.pkl")
        if "_metadata" not in state and beside.is_file():
            return state, _load_tensors(beside.read_bytes())
        return state, state.get("_metadata", {})
    except (MemoryError, PermissionError):
        raise
    except pickle.UnpicklingError:
        raise ValueError(
            f"{path} holds pickled objects, such as a whole model, and opening those would run "
            "code; save model.state_dict() instead, or convert the live module"
        ) from None
    except Exception as error:  # each archive format has failures of its own
        raise ValueError(f"{path} is damaged, or is not a checkpoint: {error}") from None


def unwrap(saved: object) -> Mapping[str, Any]:
    """The state inside a training checkpoint, without the prefixes of DDP and torch.compile."""
    if not isinstance(saved, Mapping):
        raise ValueError(f"expected a state dict, found {type(saved).__name__}")
    for key in ("model_state_dict", "state_dict", "model"):
        if isinstance(saved.get(key), Mapping):
            return unwrap(saved[key])
    return {str(k).removeprefix("module.").removeprefix("_orig_mod."): v for k, v in saved.items()}


def _load_tensors(data: bytes) -> Any:
    """Each function or class that the file names becomes an empty class of the same name."""
    names: list[str] = []
    if zipfile.is_zipfile(io.BytesIO(data)):
        names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
    stand_ins: list[Any] = [(type(name.rpartition(".")[2], (_Named,), {}), name) for name in names]
    with torch.serialization.safe_globals(stand_ins):
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


class _Named:
    def __new__(cls, *_: object, **__: object) -> "_Named":
        raise pickle.UnpicklingError(f"{cls.__name__} may be named, but not called")


def _members(path: Path, *names: str) -> list[bytes]:
    # A tar of zip files also passes for a zip file, so tar is tried first.
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            members = {Path(member.name).name: member for member in tar if member.isfile()}
            require_memory(sum(members[n].size for n in names), f"unpacking {path}", "is it sound?")
            return [tar.extractfile(members[name]).read() for name in names]  # type: ignore[union-attr]
    with zipfile.ZipFile(path) as archive:
        size = sum(archive.getinfo(name).file_size for name in names)
        require_memory(size, f"unpacking {path}", "is it sound?")
        return [archive.read(name) for name in names]
