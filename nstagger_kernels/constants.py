"""The one cache for what depends on shapes and settings alone: tables, masks and plans.

It is bounded in bytes. A CUDA graph holds addresses and not tensors, so what a capture has read is
never let go.
"""

import collections
import concurrent.futures
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import torch

from . import torch_state
from .torch_state import constant_when_compiled

__all__ = ["clear", "constant", "constant_when_compiled"]

_Build = TypeVar("_Build", bound=Callable[..., Any])

# A job whose own constants are larger than the limit still keeps a few of them.
_LIMIT, _OF_THE_LARGEST = 128 << 20, 4
# What an entry is charged at least, for what it holds outside tensors.
_LEAST = 256 << 10


class _Entry(NamedTuple):
    value: Any
    nbytes: int
    gpu: torch.device | None


_entries: collections.OrderedDict[tuple[Any, ...], _Entry] = collections.OrderedDict()
_captured: dict[tuple[Any, ...], _Entry] = {}
_lock = threading.RLock()


def constant(build: _Build) -> _Build:
    """Remember the results of ``build``, whose hashable arguments include the device, if any."""

    @functools.wraps(build, updated=())
    def cached(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return build(*arguments)
        key = build, *arguments
        with _lock:
            if entry := _entries.get(key):
                _entries.move_to_end(key)
        if not (entry := entry or _captured.get(key)):
            return _built(key)
        if entry.gpu and torch.cuda.is_current_stream_capturing():
            return _captured.setdefault(key, entry).value
        return entry.value

    return cast(_Build, cached)


def clear() -> None:
    """Let go of all that no graph reads."""
    with _lock:
        while _entries:
            _evict()


def _built(key: tuple[Any, ...]) -> Any:
    build, *arguments = key
    gpu = next((a for a in arguments if isinstance(a, torch.device) and a.type == "cuda"), None)
    if not torch_state.is_eager() or (gpu and torch.cuda.is_current_stream_capturing()):
        return build(*arguments)  # it belongs to that trace or graph
    if gpu:
        # torch.compile's graphs claim all that their thread allocates, even while they warm up.
        with concurrent.futures.ThreadPoolExecutor(1) as worker:
            value = worker.submit(_built_on, gpu, build, arguments).result()
    else:
        # One made in inference mode could never again take part in training.
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            value = build(*arguments)
    with _lock:
        value = _entries.setdefault(key, _Entry(value, max(_LEAST, _nbytes(value)), gpu)).value
        while _is_full():
            _evict()
    return value


def _built_on(gpu: torch.device, build: Callable[..., Any], arguments: list[Any]) -> Any:
    with torch.cuda.device(gpu):
        value = build(*arguments)
        torch.cuda.current_stream().synchronize()  # so that any stream may read it
    return value


def _is_full() -> bool:
    sizes = [entry.nbytes for entry in _entries.values()]
    return sum(sizes) > max(_LIMIT, _OF_THE_LARGEST * max(sizes))


def _evict() -> None:
    _, oldest = _entries.popitem(last=False)
    if oldest.gpu:
        torch.cuda.synchronize(oldest.gpu)  # another stream may still be reading it


def _nbytes(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, (tuple, list)):
        return sum(map(_nbytes, value))
    return sum(map(_nbytes, vars(value).values())) if _is_record(value) else 0


def _is_record(value: Any) -> bool:
    return hasattr(value, "__dict__") and type(value).__module__.startswith("nstagger")
