"""Channel mixing at each point of ``(B, C, *grid)``. Weights are ``(out, in)``."""

from torch import Tensor
from torch.nn.functional import gelu, linear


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
) -> Tensor:
    y = linear(gelu(linear(x.movedim(1, -1), w1, b1)), w2, b2).movedim(-1, 1)
    if residual is not None and gate is not None:
        y = y + _per_channel(gate, y) * residual
    return gelu(y) if activate else y


def block_epilogue(
    spectral: Tensor, x: Tensor, skip: Tensor | None, bias: Tensor | None, activations: int
) -> Tensor:
    y = spectral
    if skip is not None:
        y = y + pointwise_linear(x, skip)
    if bias is not None:
        y = y + _per_channel(bias, y)
    for _ in range(activations):
        y = gelu(y)
    return y
