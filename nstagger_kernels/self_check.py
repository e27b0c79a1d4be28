"""The first-use check of a GPU back end against the reference."""

import concurrent.futures
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

# Loose enough for TF32, where the user has asked for it; a wrong kernel errs by far more.
_TOLERANCE = 5e-3

_UseBackend = Callable[[str], AbstractContextManager[None]]


class Probe(NamedTuple):
    """A differentiable function of random operands with these shapes."""

    name: str
    function: Callable[..., Tensor]
    shapes: list[tuple[int, ...]]


def _results(probe: Probe, backend: AbstractContextManager[None], device: str) -> Tensor:
    generator = torch.Generator().manual_seed(0)

    def random(shape: Iterable[int]) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float32).to(device)

    inputs = [random(shape).requires_grad_() for shape in probe.shapes]
    with backend:
        result = probe.function(*inputs)
    gradients = torch.autograd.grad(result, inputs, random(result.shape))
    return torch.cat([tensor.detach().flatten().cpu() for tensor in (result, *gradients)])


def _check(probes: Iterable[Probe], use: _UseBackend, backend: str, device: str) -> str | None:
    for probe in probes:
        expected = _results(probe, use("reference"), "cpu")
        try:
            # Staying on this thread also works when the first use is inside a backward pass.
            with torch.autograd.set_multithreading_enabled(False):
                found = _results(probe, use(backend), device)
        except (torch.OutOfMemoryError, MemoryError):
            raise  # that says nothing about the kernels
        except Exception as failure:  # drivers and compilers raise all kinds
            return f"its {probe.name} failed on {device}: {type(failure).__name__}: {failure}"
        error = ((found - expected).norm() / expected.norm()).item()
        if not error <= _TOLERANCE:
            return f"its {probe.name} differs from the reference on {device} by {error:.1e}"
    return None


def mismatch(probes: Iterable[Probe], use: _UseBackend, backend: str, device: str) -> str | None:
    """What went wrong, if anything did.

    A thread of its own is free of the caller's autocast, inference mode and tracing.
    """
    with concurrent.futures.ThreadPoolExecutor(1) as worker:
        return worker.submit(_check, probes, use, backend, device).result()
