"""Opening the peers' checkpoints without their packages, and without running their code."""

import io
import json
import pickle
import re
import tarfile
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ...limits import require_memory
from ...placeholders import require_content

WRAPPERS = ("module", "_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")
_NESTS = ("model_state_dict", "state_dict", "model", "model_state", "net", "module")
_DEEPEST = 8
# A key that each kind of FNO has; what stands before it is the prefix.
_ANCHOR = re.compile(
    r"(|.*\.)(fno_blocks\.convs\.|"
    r"(conv0|sp_convs\.0|layers\.0\.0\.fourier1|spec_encoder\.spconv_layers\.0)\.weights1$)"
)


def read_file(path: Path, prefix: str | None = None) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """The state, and the constructor's arguments if the file has them."""
    if path.is_dir():
        found = sorted(path.glob("*_state_dict.pt")) or sorted(path.glob("*.mdlus"))
        if len(found) != 1:
            names = ", ".join(file.name for file in found) or "no *_state_dict.pt or *.mdlus"
            raise ValueError(f"{path} holds {names}; give the one file to convert")
        path = found[0]
    require_content(path)
    require_memory(path.stat().st_size, f"loading {path}", "use a larger machine")
    try:
        if path.suffix == ".safetensors":
            from safetensors.torch import load_file

            return load_file(path), {}
        if path.suffix == ".mdlus":
            weights, arguments = _members(path, "model.pt", "args.json")
            return _load_tensors(weights), json.loads(arguments)["__args__"]
        saved = _load_tensors(path.read_bytes())
        state = {} if isinstance(saved, _StandIn) else unwrap(saved, prefix)
        if not any(isinstance(value, torch.Tensor) for value in state.values()) and (
            isinstance(saved, _StandIn) or any(isinstance(v, _StandIn) for v in state.values())
        ):
            raise pickle.UnpicklingError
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


def unwrap(saved: object, prefix: str | None = None) -> Mapping[str, Any]:
    """The state inside a training checkpoint, without the prefixes of DDP and torch.compile.

    Of several FNOs, one under a usual key is taken. Otherwise, or if ``prefix`` begins with one's
    key, each gets its keys as a prefix.
    """
    found = _states(saved)
    usual = sorted(
        (path for path in found if set(path) <= set(_NESTS)),
        key=lambda path: [_NESTS.index(key) for key in path],
    )
    names = {path: "".join(f"{key}." for key in path) for path in found}
    is_named = any(name and (prefix or "").startswith(name) for name in names.values())
    if not is_named and (usual or len(found) == 1):
        return _plain(found[(usual or [*found])[0]])
    if found:
        return {names[p] + key: v for p, state in found.items() for key, v in _plain(state).items()}
    if not isinstance(saved, Mapping):
        raise ValueError(f"expected a state dict, found {type(saved).__name__}")
    nested = (saved[key] for key in _NESTS if isinstance(saved.get(key), Mapping))
    return _plain(next(nested, saved))


def _plain(state: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        ".".join(part for part in str(key).split(".") if part not in WRAPPERS): value
        for key, value in state.items()
    }


def _states(saved: object) -> dict[tuple[str, ...], Mapping[Any, Any]]:
    """Those that hold an FNO, by the keys or indices that lead to them."""
    found, seen = {}, set()
    waiting: list[tuple[tuple[str, ...], Any]] = [((), saved)]
    for path, value in waiting:
        if id(value) in seen or not isinstance(value, (Mapping, list, tuple)):
            continue
        seen.add(id(value))
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        if isinstance(value, Mapping) and any(map(_ANCHOR.match, _plain(value))):
            found[path] = value
        elif len(path) < _DEEPEST:
            waiting += [((*path, str(k)), v) for k, v in items if not isinstance(v, (int, float))]
    return found


def locate(state: Mapping[str, Any], prefix: str | None) -> tuple[str, dict[str, Any], list[str]]:
    """The FNO's prefix, its state without that, and the keys of other tensors."""
    found = sorted({match[1] for key in state if (match := _ANCHOR.match(key))})
    if not found:
        raise ValueError(
            "this is not an FNO of neuraloperator, the original scripts, PINO, PDEArena or "
            f"PhysicsNeMo; its keys begin {list(state)[:4]}. nstagger.accelerate and "
            "nstagger.Stagger take any module"
        )
    if prefix is None and len(found) == 1:
        prefix = found[0]
    if prefix is None or prefix not in found:
        raise ValueError(f"pass prefix= to choose an FNO; their keys begin with {found}")
    own = {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}
    others = [k for k, v in state.items() if not k.startswith(tuple(found)) and torch.is_tensor(v)]
    return prefix, own, others


def _load_tensors(data: bytes) -> Any:
    """Each function or class that the file names becomes an inert class of the same name."""
    names: list[str] = []
    if zipfile.is_zipfile(io.BytesIO(data)):
        names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
    stand_ins: list[Any] = [
        (type(name.rpartition(".")[2], (_StandIn,), {"stands_for": name}), name) for name in names
    ]
    with torch.serialization.safe_globals(stand_ins):
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


class _StandIn:
    """Keeps an object's attributes, and does nothing."""

    stands_for: str

    def __new__(cls, *_: object, **__: object) -> Any:
        # torch fills in the items of no other mapping.
        return OrderedDict() if cls.__name__.lower().endswith("dict") else super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        if isinstance(state, dict):
            self.__dict__.update(state)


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
