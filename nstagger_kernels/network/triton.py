"""A whole FNO as the launches of its ops, with no check, dispatch or autograd node between them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..pointwise import triton as pointwise
from ..spectral import triton as spectral
from ..spectral.layout import GatedMlp, Weight, parts_of


class _Block(NamedTuple):
    """``mlp`` is empty, or its layers and the gate."""

    weight: Weight
    skip: Tensor
    bias: Tensor
    mlp: Sequence[Tensor]
    activations: int
    activate_mlp: bool

    def _planar(self) -> Tensor:
        weight = self.weight
        return weight if isinstance(weight, Tensor) else spectral.from_corners(weight)

    def _gated(self) -> GatedMlp | None:
        return GatedMlp(self.mlp[:4], self.mlp[4], self.activate_mlp) if self.mlp else None

    def forward(self, x: Tensor, shifts: Sequence[int], save: bool) -> tuple[Tensor, ...]:
        """The result, the sum before GELU and the spectra."""
        operands = x, self._planar(), self.skip, self.bias
        return spectral.forward(*operands, self.activations, shifts, save, self._gated())

    def backward(
        self, grad: Tensor, saved: Sequence[Tensor], shifts: Sequence[int], needs: Sequence[bool]
    ) -> Sequence[Any]:
        """``needs`` is for the input, each part of the weight, the skip and the bias."""
        (x, z, spectra), given, count = saved, self.weight, len(parts_of(self.weight))
        needs = needs[0], any(needs[1 : 1 + count]), *needs[1 + count : 3 + count]
        found = spectral.backward(
            grad, x, self._planar(), self.skip, z if self.activations or self.mlp else None,
            spectra, self.activations, shifts, needs, self._gated(),
        )  # fmt: skip
        if isinstance(given, Tensor):
            return found
        corners = spectral.to_corners(found[1], given[0].shape) if needs[1] else [None] * count
        return [found[0], *corners, *found[2:]]


class Fno:
    """As that of cpu.py. It holds aliases, whatever is assigned to a parameter's ``data``."""

    def __init__(
        self,
        x: Tensor,
        lifting: Sequence[Tensor],
        blocks: Sequence[Any],
        head: Sequence[Tensor],
        shifts: Sequence[int],
        _: Sequence[str],
    ) -> None:
        self._lifting, self._head = _aliases(lifting), _aliases(head)
        self._blocks = [
            _Block(_alias(weight), skip.detach(), bias.detach(), _aliases(mlp or ()), count, after)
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
        x = _end(x, self._lifting)
        for block in self._blocks:
            y, *kept = block.forward(x, self._shifts, saved is not None)
            if saved is not None:
                saved += x, *kept
            x = y
        if saved is not None:
            saved.append(x if self._head else x.new_empty(0))
        return _end(x, self._head)

    def backward(
        self, grad: Tensor, x: Tensor, saved: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of ``x``, the lifting, the head and each block, ordered as ``needs`` is.

        It goes no further back than the first layer that needs one.
        """
        found: list[Tensor | None] = [None] * len(needs)
        lifting, end = slice(0, 1 + len(self._lifting)), len(needs)
        head = slice(lifting.stop, lifting.stop + len(self._head))

        def goes_on() -> bool:
            return any(needs[lifting]) or any(needs[head.stop : end])

        grad, *found[head] = _end_backward(grad, saved[-1], self._head, goes_on())
        for index, block in reversed(list(enumerate(self._blocks))):
            if not goes_on():
                return found
            own = slice(end - 2 - len(parts_of(block.weight)) - len(block.mlp), end)
            end, kept = own.start, saved[3 * index : 3 * index + 3]
            grad, *found[own] = block.backward(grad, kept, self._shifts, (goes_on(), *needs[own]))
        if goes_on():
            found[lifting] = _end_backward(grad, x, self._lifting, needs[0])
        return found


def _end(x: Tensor, mlp: Sequence[Tensor]) -> Tensor:
    return pointwise.forward((x, *mlp, None, None), False) if mlp else x


def _end_backward(grad: Tensor, x: Tensor, mlp: Sequence[Tensor], needs_x: bool) -> Sequence[Any]:
    return pointwise.backward(grad, (x, *mlp, None, None), False, needs_x)[:5] if mlp else [grad]


def _alias(weight: Weight) -> Weight:
    return weight.detach() if isinstance(weight, Tensor) else _aliases(weight)


def _aliases(weights: Sequence[Tensor]) -> list[Any]:
    return [weight.detach() for weight in weights]
