"""A whole FNO as the launches of its ops, with no check, dispatch or autograd node between them."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..gated import triton as gated
from ..pointwise import triton as pointwise
from ..spectral import triton as spectral


class Fno:
    """As that of cpu.py. It holds aliases, whatever is assigned to a parameter's ``data``."""

    def __init__(
        self,
        x: Tensor,
        lifting: Sequence[Tensor],
        blocks: Sequence[Any],
        head: Sequence[Tensor],
        shifts: Sequence[int],
    ) -> None:
        self._lifting, self._head = ([*_aliases(mlp), None, None] for mlp in (lifting, head))
        self._blocks = [
            (_aliases((weight, skip, bias, *(mlp or ()))), activations, activate)
            for weight, skip, bias, activations, mlp, activate in blocks
        ]
        self._shifts = shifts

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(x, None)

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The result; and each block's input, sum before GELU and spectra, and the head's input."""
        saved: list[Tensor] = []
        return self._forward(x, saved), saved

    def _forward(self, x: Tensor, saved: list[Tensor] | None) -> Tensor:
        x, save = pointwise.forward((x, *self._lifting), False), saved is not None
        for weights, activations, activate in self._blocks:
            if len(weights) > 3:
                y, *kept = gated.forward(
                    (x, *weights), bool(activations), activate, self._shifts, save
                )
            else:
                weight, skip, bias = weights
                y, *kept = spectral.forward(x, weight, skip, bias, activations, self._shifts, save)
            if saved is not None:
                saved += x, *kept
            x = y
        if saved is not None:
            saved.append(x)
        return pointwise.forward((x, *self._head), False)

    def backward(
        self, grad: Tensor, x: Tensor, saved: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of ``x``, the lifting, the head and each block, ordered as ``needs`` is."""
        grad, *of_head, _, _ = pointwise.backward(grad, (saved[-1], *self._head), False, True)
        of_blocks: list[Tensor] = []
        for index, (weights, activations, activate) in reversed(list(enumerate(self._blocks))):
            given, z, spectra = saved[3 * index : 3 * index + 3]
            if len(weights) > 3:
                settings = bool(activations), activate, self._shifts
                grad, *found = gated.backward(grad, z, spectra, (given, *weights), *settings)
            else:
                grad, *found = spectral.backward(
                    grad, given, weights[0], weights[1], z if activations else None, spectra,
                    activations, self._shifts, (True,) * 4,
                )  # fmt: skip
            of_blocks[:0] = found
        grad_x, *of_lifting, _, _ = pointwise.backward(grad, (x, *self._lifting), False, needs[0])
        return [grad_x, *of_lifting, *of_head, *of_blocks]


def _aliases(weights: Sequence[Tensor]) -> list[Any]:
    return [weight.detach() for weight in weights]
