"""Which back end runs an op, and ways to see and to force that choice."""

import contextlib
import functools
import importlib
import os
import threading
import warnings
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from . import native

BACKENDS = ("reference", "cpu", "triton", "cuda")


class BackendError(RuntimeError):
    """A forced back end cannot run here."""


class _Choice(threading.local):
    def __init__(self) -> None:
        self.forced = os.environ.get("NSTAGGER_BACKEND") or None
        self.self_checking = False


_choice = _Choice()
_recorders: list[Counter[tuple[str, str]]] = []
_verdicts: dict[tuple[str, str], str | None] = {}
_warned: set[tuple[str, str]] = set()
_verdict_lock = threading.Lock()


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force ``"reference"``, ``"cpu"``, ``"triton"`` or ``"cuda"`` on this thread.

    Ops that the back end does not cover use the default.

    Raises:
        BackendError: It cannot run on this machine.
    """
    _require_available(name)
    previous, _choice.forced = _choice.forced, name
    try:
        yield
    finally:
        _choice.forced = previous


@contextlib.contextmanager
def record_backends() -> Iterator[Counter[tuple[str, str]]]:
    """Count the calls that are made meanwhile, by ``(op, back end)``."""
    calls: Counter[tuple[str, str]] = Counter()
    _recorders.append(calls)
    try:
        yield calls
    finally:
        _recorders[:] = [recorder for recorder in _recorders if recorder is not calls]


def backend_status() -> dict[str, dict[str, object]]:
    """For each back end, whether it is ``available`` and a ``detail`` that says how or why not."""
    status: dict[str, dict[str, object]] = {}
    for name in BACKENDS:
        obstacle = _obstacle(name)
        if obstacle is None and name in ("triton", "cuda") and torch.cuda.is_available():
            obstacle = _verdict(name, f"cuda:{torch.cuda.current_device()}")
        status[name] = {"available": obstacle is None, "detail": obstacle or _describe(name)}
    return status


def record(op: str, backend: str) -> None:
    if not torch.compiler.is_compiling() and _recorders and not _choice.self_checking:
        for calls in _recorders:
            calls[op, backend] += 1


def exempt_this_thread() -> None:
    """The self-check goes through the public ops: it must not wait for itself, or be recorded."""
    _choice.self_checking = True


def forced() -> str | None:
    return _choice.forced


def choose(covering: tuple[str, ...], x: Tensor) -> str:
    """The back end for an op on ``x``, out of those that cover it, or ``"reference"``."""
    if needs_plain_torch():
        return "reference"
    return _resolve(_choice.forced, covering, x.device)


def needs_plain_torch() -> bool:
    """Exports must hold standard ops only, and function transforms cannot see into a kernel."""
    return (
        torch.compiler.is_exporting()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )


def require_device(backend: str, device: torch.device) -> None:
    """Guards native code against memory that it cannot address."""
    if not _runs_on(backend, device):
        raise BackendError(
            f"the {backend} back end cannot run on tensors on {device}; "
            "move them, or let nstagger choose the back end"
        )


def _resolve(wanted: str | None, covering: tuple[str, ...], device: torch.device) -> str:
    if wanted is not None:
        _require_available(wanted)
        if wanted == "reference":
            return wanted
        if wanted in covering:
            require_device(wanted, device)
            if failure := _verdict(wanted, str(device)):
                raise BackendError(f"the {wanted} back end cannot run here: {failure}")
            return wanted
    for backend in covering:
        if device.type == ("cpu" if backend == "cpu" else "cuda"):
            failure = _obstacle(backend) or _verdict(backend, str(device))
            if failure is None:
                return backend
            if (backend, failure) not in _warned:
                _warned.add((backend, failure))
                message = f"nstagger uses the reference ops in place of {backend}: {failure}"
                warnings.warn(message, RuntimeWarning, stacklevel=4)
    return "reference"


# What torch.compiler.assume_constant_result sets, without its slow import of Dynamo.
_resolve._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _require_available(name: str) -> None:
    if name not in BACKENDS:
        raise ValueError(f"unknown back end {name!r}; choose from {', '.join(BACKENDS)}")
    if obstacle := _obstacle(name):
        raise BackendError(f"the {name} back end cannot run here: {obstacle}")


def _interpreting_triton() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _runs_on(backend: str, device: torch.device) -> bool:
    if device.type == "cpu":
        return backend == "cpu" or (backend == "triton" and _interpreting_triton())
    return device.type == "cuda" and backend in ("triton", "cuda")


@functools.cache
def _obstacle(name: str) -> str | None:
    """Why the back end cannot run on this machine, if it cannot."""
    try:
        if name == "cpu":
            native.cpu_extension()
        elif name == "triton":
            importlib.import_module("triton")
            if not (torch.cuda.is_available() or _interpreting_triton()):
                return "torch sees no GPU (TRITON_INTERPRET=1 interprets the kernels on the CPU)"
        elif name == "cuda":
            extension = native.cuda_extension()
            if not torch.cuda.is_available() or torch.version.hip:
                return f"built for {extension.architectures}, but torch sees no NVIDIA GPU"
    except ImportError as error:
        return "Triton is not installed" if error.name == "triton" else str(error)
    return None


def _verdict(backend: str, device: str) -> str | None:
    """How the back end failed its check against the reference on this GPU, if it did."""
    if device == "cpu" or _choice.self_checking:
        return None
    with _verdict_lock:
        if (backend, device) not in _verdicts:
            from .self_check import mismatch

            _verdicts[backend, device] = mismatch(backend, device)
        return _verdicts[backend, device]


def _describe(name: str) -> str:
    if name == "cpu":
        extension = native.cpu_extension()
        threads = torch.get_num_threads() if extension.threaded else "no OpenMP, so 1"
        return f"{extension.__name__.rpartition('_')[2]}, {threads} thread(s)"
    if name == "triton":
        where = "interpreted" if _interpreting_triton() else "self-check passed"
        return f"Triton {importlib.import_module('triton').__version__}, {where}"
    if name == "cuda":
        return f"built for {native.cuda_extension().architectures}, self-check passed"
    return f"torch {torch.__version__}"
