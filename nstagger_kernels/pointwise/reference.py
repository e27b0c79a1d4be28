"""Channel mixing at each point of ``(B, C, *grid)``. Weights are ``(out, in)``."""

from typing import Any

from torch import Tensor
from torch.nn.functional import gelu, leaky_relu, linear, relu, silu

_OTHERS: dict[str, Any] = {
    "relu": relu,
    "leaky_relu": leaky_relu,
    "tanh": Tensor.tanh,
    "silu": silu,
}
# The activations of the C++ kernels, in the order of csrc/cpu/activation.h.
BUILT_IN = ("gelu", *_OTHERS)


def activated(kind: str, x: Tensor) -> Tensor:
    return gelu(x) if kind == "gelu" else _OTHERS[kind](x)


def _per_channel(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.dim() - 2))


def pointwise_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return linear(x.movedim(1, -1), weight, bias).movedim(-1, 1)


def pointwise_mlp(
    x: Tensor,
    w1: Tensor,
    b1: Tensor,
    w2: Tensor,
    b2: Tensor,
    residual: Tensor | None,
    gate: Tensor | None,
    activate: bool,
    kind: str = "gelu",
) -> Tensor:
    y = linear(activated(kind, linear(x.movedim(1, -1), w1, b1)), w2, b2).movedim(-1, 1)
    if residual is not None and gate is not None:
        y = y + _per_channel(gate, y) * residual
    return activated(kind, y) if activate else y


def block_epilogue(
    spectral: Tensor,
    x: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    kind: str = "gelu",
) -> Tensor:
    y = spectral
    if skip is not None:
        y = y + pointwise_linear(x, skip)
    if bias is not None:
        y = y + _per_channel(bias, y)
    for _ in range(activations):
        y = activated(kind, y)
    return y
