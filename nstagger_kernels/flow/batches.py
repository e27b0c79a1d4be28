"""The flows of a batch side by side, where a grid is too small for threads to share it."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from .. import backends, torch_state
from ..precision import full_precision
from ..registration import wants_gradient

_Flow = TypeVar("_Flow")
_Result = TypeVar("_Result")

# From here on the C++ kernels share one flow among threads; see threads_for in csrc/cpu/flow.h.
_SHARED_POINTS = 32_768


class _Worker(threading.local):
    abandoned: threading.Event | None = None


_worker = _Worker()


def each_flow(
    advance: Callable[[_Flow], _Result], flows: Sequence[_Flow], states: Tensor, is_long: bool
) -> list[_Result]:
    """``advance(flow)`` for each of the flows of ``states`` ``(B, C, *grid)``, without autocast.

    Threads pay only if each ``is_long``: some milliseconds. No result depends on them.
    """
    threads = min(len(flows), torch.get_num_threads())
    is_worth = is_long and threads > 1 and states.shape[2:].numel() < _SHARED_POINTS
    if not (is_worth and _is_native(states)):
        with full_precision(states):
            return [advance(flow) for flow in flows]
    abandoned = threading.Event()

    def work(flow: _Flow) -> _Result:
        _worker.abandoned = abandoned
        with torch.no_grad(), backends.use_backend("cpu"):
            return advance(flow)

    with ThreadPoolExecutor(threads) as pool:
        try:
            return list(pool.map(work, flows))
        finally:
            abandoned.set()


def stop_if_abandoned() -> None:
    """Ends a worker's flow once the caller has met an error or Ctrl-C."""
    if _worker.abandoned is not None and _worker.abandoned.is_set():
        raise CancelledError


def _is_native(states: Tensor) -> bool:
    """Modes and autograd's hooks belong to the calling thread, so what needs them stays on it."""
    if not states.is_cpu or wants_gradient(states) or not torch_state.is_eager():
        return False
    return backends.choose("flow", ("cpu",), states) == "cpu"
