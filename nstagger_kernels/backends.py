"""Which back end runs an op, and ways to see and to force that choice."""

import contextlib
import functools
import importlib
import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from . import native, self_check, torch_state

BACKENDS = ("reference", "cpu", "triton", "cuda")


class BackendError(RuntimeError):
    """A forced back end cannot run here."""


class _Choice(threading.local):
    def __init__(self) -> None:
        self.forced = os.environ.get("NSTAGGER_BACKEND") or None
        self.self_checking = False


_choice = _Choice()
_recorders: list[Counter[tuple[str, str]]] = []
_probes: dict[tuple[str, str], Callable[[], Iterable[self_check.Probe]]] = {}
_verdicts: dict[tuple[str, str, str], str | None] = {}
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
            device = f"cuda:{torch.cuda.current_device()}"
            failures = (_verdict(family, name, device) for family in families_on(name))
            obstacle = "; ".join(filter(None, failures)) or None
        status[name] = {"available": obstacle is None, "detail": obstacle or _describe(name)}
    return status


def check_kernels(device: str | torch.device) -> dict[tuple[str, str], str]:
    """For each ``(family, back end)`` of GPU kernels: ``"agrees"`` with the reference on this
    device, forward and backward, or what is wrong.
    """
    device = torch.device(device)

    def verdict(family: str, backend: str) -> str | None:
        if not (obstacle := _obstacle(backend)) and not _runs_on(backend, device):
            return f"it does not run on {device}"
        return obstacle or mismatch(family, backend, str(device))

    return {pair: verdict(*pair) or "agrees" for pair in _probes}


def record(op: str, backend: str) -> None:
    if not torch.compiler.is_compiling() and _recorders and not _choice.self_checking:
        for calls in _recorders:
            calls[op, backend] += 1


def register_probes(
    family: str, backend: str, probes: Callable[[], Iterable[self_check.Probe]]
) -> None:
    """Small calls by which a family's kernels are checked when a GPU first needs them."""
    _probes[family, backend] = probes


def families_on(backend: str) -> list[str]:
    return [family for family, checked in _probes if checked == backend]


def mismatch(family: str, backend: str, device: str) -> str | None:
    """How the family's kernels differ from the reference on this device, if they do."""

    @contextlib.contextmanager
    def checking(name: str) -> Iterator[None]:
        # The probes go through the public ops: they must not wait for themselves, or be recorded.
        _choice.self_checking = True
        with use_backend(name):
            yield

    return self_check.mismatch(_probes[family, backend](), checking, backend, device)


def choose(family: str, covering: tuple[str, ...], x: Tensor) -> str:
    """The back end for an op on ``x``, out of those that cover it, or ``"reference"``."""
    if torch_state.needs_plain_torch():
        return "reference"
    return _resolve(_choice.forced, family, covering, x.device)


@torch_state.constant_when_compiled
def is_available(name: str) -> bool:
    return _obstacle(name) is None


def uses_kernels() -> bool:
    """False if none can run here, or the reference is forced."""
    return _choice.forced != "reference" and any(map(is_available, ("cpu", "triton")))


def require_device(backend: str, device: torch.device) -> None:
    """Guards native code against memory that it cannot address."""
    if not _runs_on(backend, device):
        raise BackendError(
            f"the {backend} back end cannot run on tensors on {device}; "
            "move them, or let nstagger choose the back end"
        )


@torch_state.constant_when_compiled
def _resolve(
    wanted: str | None, family: str, covering: tuple[str, ...], device: torch.device
) -> str:
    if wanted is not None:
        _require_available(wanted)
        if wanted == "reference":
            return wanted
        if wanted in covering:
            require_device(wanted, device)
            if failure := _verdict(family, wanted, str(device)):
                raise BackendError(f"the {wanted} back end cannot run here: {failure}")
            return wanted
    failures = {}
    for backend in covering:
        if device.type == ("cpu" if backend == "cpu" else "cuda"):
            failures[backend] = _obstacle(backend) or _verdict(family, backend, str(device))
            if failures[backend] is None:
                break
    chosen = next((name for name, failure in failures.items() if failure is None), "reference")
    for backend, failure in failures.items():
        if failure and (backend, failure) not in _warned:
            _warned.add((backend, failure))
            message = f"nstagger uses the {chosen} ops in place of {backend}: {failure}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
    return chosen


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
            if torch.version.hip:
                return "it needs cuFFT, and this torch is built for AMD GPUs"
            extension = native.cuda_extension()
            if not torch.cuda.is_available():
                return f"built for {extension.architectures}, but torch sees no NVIDIA GPU"
    except ImportError as error:
        return "Triton is not installed" if error.name == "triton" else str(error)
    return None


def _verdict(family: str, backend: str, device: str) -> str | None:
    """:func:`mismatch`, found once. Each family has its own, so none is compiled unless used."""
    if device == "cpu" or _choice.self_checking:
        return None
    with _verdict_lock:
        if (family, backend, device) not in _verdicts:
            if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
                return "it cannot be checked during a graph's capture; call the op once before that"
            _verdicts[family, backend, device] = mismatch(family, backend, device)
        return _verdicts[family, backend, device]


def _describe(name: str) -> str:
    if name == "cpu":
        extension = native.cpu_extension()
        threads = f"{torch.get_num_threads()} thread(s) ({extension.thread_source})"
        return f"{extension.__name__.rpartition('_')[2]}, {threads}"
    if name == "triton":
        where = "interpreted" if _interpreting_triton() else "self-check passed"
        return f"Triton {importlib.import_module('triton').__version__}, {where}"
    if name == "cuda":
        return f"built for {native.cuda_extension().architectures}, self-check passed"
    return f"torch {torch.__version__}"
