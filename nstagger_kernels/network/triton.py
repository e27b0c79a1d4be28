"""A whole FNO as the launches of its ops, with no check, dispatch or autograd node between them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..gated import triton as gated
from ..pointwise import triton as pointwise
from ..spectral import triton as spectral


class _Block(NamedTuple):
    """``mlp`` is empty, or its layers and the gate."""

    weight: Tensor
    skip: Tensor
    bias: Tensor
    mlp: Sequence[Tensor]
    activations: int
    activate_mlp: bool

    def forward(self, x: Tensor, shifts: Sequence[int], save: bool) -> tuple[Tensor, ...]:
        """The result, the sum before GELU and the spectra."""
        weight, skip, bias, mlp, activations, activate = self
        if not mlp:
            return spectral.forward(x, weight, skip, bias, activations, shifts, save)
        return gated.forward((x, *self[:3], *mlp), bool(activations), activate, shifts, save)

    def backward(
        self, grad: Tensor, saved: Sequence[Tensor], shifts: Sequence[int], needs: Sequence[bool]
    ) -> Sequence[Tensor]:
        (x, z, spectra), (weight, skip, _, mlp, activations, activate) = saved, self
        if not mlp:
            before_gelu = z if activations else None
            return spectral.backward(
                grad, x, weight, skip, before_gelu, spectra, activations, shifts, needs
            )
        settings = bool(activations), activate, shifts, needs[:2]
        return gated.backward(grad, z, spectra, (x, *self[:3], *mlp), *settings)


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
            _Block(weight.detach(), skip.detach(), bias.detach(), _aliases(mlp or ()), count, after)
            for weight, skip, bias, count, mlp, after in blocks
        ]
        self._shifts = shifts

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(x, None)

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The result; and each block's input, sum before GELU and spectra, and the head's input."""
        saved: list[Tensor] = []
        return self._forward(x, saved), saved

    def _forward(self, x: Tensor, saved: list[Tensor] | None) -> Tensor:
        x = pointwise.forward((x, *self._lifting), False)
        for block in self._blocks:
            y, *kept = block.forward(x, self._shifts, saved is not None)
            if saved is not None:
                saved += x, *kept
            x = y
        if saved is not None:
            saved.append(x)
        return pointwise.forward((x, *self._head), False)

    def backward(
        self, grad: Tensor, x: Tensor, saved: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of ``x``, the lifting, the head and each block, ordered as ``needs`` is.

        It goes no further back than the first layer that needs one.
        """
        found: list[Tensor | None] = [None] * len(needs)
        lifting, head, end = slice(0, 5), slice(5, 9), len(needs)

        def goes_on() -> bool:
            return any(needs[lifting]) or any(needs[head.stop : end])

        grad, *found[head], _, _ = pointwise.backward(
            grad, (saved[-1], *self._head), False, goes_on()
        )
        for index, block in reversed(list(enumerate(self._blocks))):
            if not goes_on():
                return found
            own = slice(end - 3 - len(block.mlp), end)
            end, kept = own.start, saved[3 * index : 3 * index + 3]
            grad, *found[own] = block.backward(
                grad, kept, self._shifts, (goes_on(), *needs[own][:3])
            )
        if goes_on():
            found[lifting] = pointwise.backward(grad, (x, *self._lifting), False, needs[0])[:5]
        return found


def _aliases(weights: Sequence[Tensor]) -> list[Any]:
    return [weight.detach() for weight in weights]
