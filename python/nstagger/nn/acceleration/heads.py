"""Fusing ``linear(gelu(linear(x)))`` where a user's own ``forward`` spells it out.

Their code gets every value that it asks for. Only the last layer's result comes from the fused op,
so the backward pass never touches the wide hidden layer.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import nstagger_kernels as nk


class _Trail(NamedTuple):
    """The first layer's input, weight and bias, then what became of them, and their versions."""

    tensors: tuple[Tensor, ...]
    versions: tuple[int, ...]

    def then(self, *results: Tensor) -> "_Trail":
        return _Trail(self.tensors + results, self.versions + tuple(t._version for t in results))

    def leads_to(self, x: Tensor, length: int) -> bool:
        """With nothing changed in place, and nobody waiting for a gradient on the way."""
        return (
            len(self.tensors) == length
            and self.tensors[-1] is x
            and self.versions == tuple(t._version for t in self.tensors)
            and all(t.requires_grad for t in self.tensors[3:])
            and not any(t.retains_grad or t._backward_hooks for t in self.tensors[3:])
        )


_NONE = _Trail((), ())


class Heads:
    def __init__(self) -> None:
        self._trail = _NONE

    def linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        trail, self._trail = self._trail, _NONE
        if bias is None or not _may_fuse(x, weight, bias):
            return functional.linear(x, weight, bias)
        if trail.leads_to(x, 5):
            first, *layer = trail.tensors[:3]
            y = nk.pointwise_mlp(first.movedim(-1, 1), *layer, weight, bias)  # type: ignore[call-arg]
            return y.movedim(1, -1)
        if len(weight) < 2 * weight.shape[1]:
            return narrow_linear(x, weight, bias)
        y = (x @ weight.T).add_(bias)
        self._trail = _NONE.then(x, weight, bias, y)
        return y

    def gelu(self, x: Tensor) -> Tensor:
        y = (
            nk.gelu(x)
            if type(x) is Tensor and x.is_cpu and x.layout == torch.strided and not x.is_nested
            else functional.gelu(x)
        )
        self._trail = self._trail.then(y) if self._trail.leads_to(x, 4) else _NONE
        return y


def narrow_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Adds the bias a line at a time: torch sums its gradient slowly over rows of few channels."""
    if bias is None or torch.is_autocast_enabled(x.device.type):
        return functional.linear(x, weight, bias)
    y = functional.linear(x, weight)
    return (y.flatten(-2) + bias.repeat(x.shape[-2])).view(y.shape)


def _may_fuse(x: Tensor, weight: Tensor, bias: Tensor) -> bool:
    return (
        torch.is_grad_enabled()
        and not torch.is_autocast_enabled(x.device.type)
        and all(type(t) in (Tensor, torch.nn.Parameter) for t in (x, weight, bias))
        and not any(t.is_inference() for t in (x, weight, bias))
        and (3 <= x.dim() <= 5 and weight.dim() == 2 and bias.shape == weight.shape[:1])
        and x.numel() > 0
        and x.dtype in (torch.float32, torch.float64)
    )
