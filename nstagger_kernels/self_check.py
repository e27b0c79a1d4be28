"""The first-use check of a GPU back end against the reference."""

import concurrent.futures
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from . import backends
from .mac.ops import mac_loss
from .pointwise.epilogue import block_epilogue
from .spectral.ops import spectral_conv
from .stagger.ops import decompose, reconstruct
from .vorticity.ops import vorticity_loss

# Loose enough for TF32, where the user has asked for it; a wrong kernel errs by far more.
_TOLERANCE = 5e-3

_Case = tuple[str, Callable[..., Tensor], list[tuple[int, ...]]]


def _cases(backend: str) -> Iterator[_Case]:
    if backend == "cuda":
        yield "spectral_conv", spectral_conv, [(2, 3, 6, 8), (4, 5, 2, 3, 2)]
        return
    yield "decompose", lambda x: decompose(x, (2, 3)), [(2, 2, 4, 9)]
    yield "reconstruct", lambda x: reconstruct(x, (2, 3)), [(2, 6, 2, 2, 3)]
    shapes = [(2, 5, 37), (2, 3, 37), (5, 3), (5,)]
    yield "block_epilogue", partial(block_epilogue, activations=1), shapes

    def loss(psi: Tensor, omega: Tensor) -> Tensor:
        return vorticity_loss(psi, omega, factors=(2, 2), spacing=0.5, dt=0.5, viscosity=0.1)

    yield "vorticity_loss", loss, [(2, 3, 4, 3, 4)] * 2

    def channel_loss(lanes: Tensor, walls: Tensor) -> Tensor:
        factors, weights = (2, 1, 1)[: walls.shape[2]], walls.detach().relu()
        return mac_loss(lanes, weights, walls, factors=factors, dt=0.5, density=2, viscosity=0.1)

    yield "mac_loss", channel_loss, [(1, 3, 2, 2, 3, 5), (1, 2, 2, 6, 5)]
    yield "mac_loss", channel_loss, [(1, 2, 2, 4, 2, 4, 5), (1, 1, 3, 4, 4, 5)]


def _results(
    backend: str, device: str, function: Callable[..., Tensor], shapes: list[tuple[int, ...]]
) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    inputs = [torch.randn(shape, generator=generator, dtype=torch.float32) for shape in shapes]
    inputs = [tensor.to(device).requires_grad_() for tensor in inputs]
    with backends.use_backend(backend):
        result = function(*inputs)
    cotangent = torch.randn(result.shape, generator=generator, dtype=torch.float32).to(device)
    gradients = torch.autograd.grad(result, inputs, cotangent)
    return torch.cat([tensor.detach().flatten().cpu() for tensor in (result, *gradients)])


def _check(backend: str, device: str) -> str | None:
    backends.exempt_this_thread()
    for name, function, shapes in _cases(backend):
        expected = _results("reference", "cpu", function, shapes)
        try:
            # Staying on this thread also works when the first use is inside a backward pass.
            with torch.autograd.set_multithreading_enabled(False):
                found = _results(backend, device, function, shapes)
        except Exception as failure:  # drivers and compilers raise all kinds
            return f"its {name} failed on {device}: {type(failure).__name__}: {failure}"
        error = ((found - expected).norm() / expected.norm()).item()
        if not error <= _TOLERANCE:
            return f"its {name} differs from the reference on {device} by {error:.1e}"
    return None


def mismatch(backend: str, device: str) -> str | None:
    """What went wrong, if anything did.

    A thread of its own is free of the caller's autocast, inference mode and tracing.
    """
    with concurrent.futures.ThreadPoolExecutor(1) as worker:
        return worker.submit(_check, backend, device).result()
