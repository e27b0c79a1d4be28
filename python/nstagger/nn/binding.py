"""Running a whole network in one native call."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import nstagger_kernels as nk

Bound = Callable[[Tensor], Tensor] | None


class _Kept(threading.local):
    networks: dict[Any, Bound] | None = None


_kept = _Kept()


@contextlib.contextmanager
def networks_unchanged() -> Iterator[None]:
    """Meanwhile each network is looked over once, which for a small one costs as much as a call."""
    previous, _kept.networks = _kept.networks, {}
    try:
        yield
    finally:
        _kept.networks = previous


def in_one_call(bind: Callable[[Tensor], Bound], x: Tensor) -> Tensor | None:
    """None if the module has to run its own layers."""
    if not nk.is_eager() or type(x) is not Tensor:
        return None
    known = {} if _kept.networks is None or torch.is_grad_enabled() else _kept.networks
    key = bind, x.shape, x.dtype
    if key not in known:
        known[key] = bind(x)
    return None if (run := known[key]) is None else run(x)
