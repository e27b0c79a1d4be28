"""Running a user's module on a probe without leaving a trace."""

import contextlib
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import nstagger_kernels as nk

from .hooks import HOOKS

# Far above rounding, and far below what another activation or window changes.
_TOLERANCE = {"cpu": 1e-4, "cuda": 3e-3}


@contextlib.contextmanager
def probing(module: nn.Module, without_hooks: bool = False) -> Iterator[None]:
    """In eval mode, so norm statistics stay; the random state and the modes are restored.

    Args:
        without_hooks: The module's own hooks are set aside, so that they see no probe.
    """
    parts = list(module.modules())
    modes = [part.training for part in parts]
    hooks = [(p, name, getattr(p, name)) for p in parts if without_hooks for name in HOOKS]
    devices = {p.device for p in module.parameters() if p.is_cuda}
    try:
        for part in parts:
            part.training = False
        for part, name, registered in hooks:
            setattr(part, name, type(registered)())
        with (
            torch.random.fork_rng(devices=devices),
            torch.no_grad(),
            nk.without_tf32(),
            torch.autocast("cuda" if devices else "cpu", enabled=False),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        for part, mode in zip(parts, modes, strict=True):
            part.training = mode
        for part, name, registered in hooks:
            setattr(part, name, registered)


def probe(like: Tensor, *shape: int) -> Tensor:
    """Fixed random numbers, with the real dtype and the device of ``like``."""
    values = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return values.to(like.device, like.dtype.to_real())


def difference(found: Tensor, expected: Tensor) -> float:
    """In units of the tolerance. It is relative to how the output varies, since a random network's
    is mostly a constant, down to what rounding that constant allows.
    """
    if not isinstance(expected, Tensor) or found.shape != expected.shape:
        return float("inf")
    tolerance = max(_TOLERANCE.get(found.device.type, 3e-3), 4 * torch.finfo(expected.dtype).eps)
    found, expected = found.cpu().double(), expected.cpu().double()
    varying = expected - expected.mean((0, *range(2, expected.dim())), keepdim=True)
    allowed = tolerance * (varying.norm() + 0.02 * expected.norm())
    error = (found - expected).norm()
    return 0.0 if error == 0 else (error / allowed).nan_to_num(float("inf")).item()
