"""The module that owns a spectral weight, dense or factorised."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from . import factorization as factorized
from .fusion import Mixing, factorised
from .modes import acting_weight, as_complex, planar


class SpectralLayer(nn.Module):
    """Has ``weight``, real ``(*modes, 2, *channels)``, or the ``factors`` of a complex
    ``(*channels, *modes)``. Channels are ``(in, out)``, or one count if it is separable.
    """

    factorization: str | None = None
    channels: tuple[int, ...] = ()

    def _make_weight(
        self, modes: Sequence[int], channels: Sequence[int], kind: str | None, ranks: Sequence[int]
    ) -> None:
        self.factorization, self.channels = kind, tuple(channels)
        if kind is None:
            self.weight = nn.Parameter(torch.empty(*modes, 2, *channels))
        else:
            shapes = factorized.factor_shapes(kind, (*channels, *modes), ranks)
            self.factors = nn.ParameterList(torch.empty(*shape, 2) for shape in shapes)

    def _reset_weight(self, variance: float) -> None:
        """Complex normal entries, as in neuraloperator."""
        if self.factorization is None:
            nn.init.normal_(self.weight, std=(variance / 2) ** 0.5)
        else:
            factorized.initialise(self.factorization, list(self.factors), variance**0.5)

    def whole_weight(self) -> Tensor:
        """``(*modes, 2, *channels)``. Factors are multiplied out on each call."""
        if self.factorization is None:
            return self.weight
        factors = [as_complex(factor) for factor in self.factors]
        return planar(factorized.multiply_out(self.factorization, factors), len(self.channels))

    def weight_for(
        self, x: Tensor, active: Sequence[int], lower_odd_modes: bool = False
    ) -> Tensor | Mixing:
        """The modes that act on this field."""
        if kind := self.factorization:
            factors = [as_complex(factor) for factor in self.factors]
            if mixing := factorised(kind, factors, active, x, lower_odd_modes):
                return mixing
        return acting_weight(self.whole_weight(), active, x.shape[2:], lower_odd_modes)

    def _apply(self, fn: Callable[[Tensor], Tensor], *rest: Any, **named: Any) -> Any:
        """``to(memory_format=...)`` takes any tensor of 4 or 5 axes for an image or a kernel."""

        def without_layout(tensor: Tensor) -> Tensor:
            plain = type(tensor) in (Tensor, nn.Parameter) and tensor.is_contiguous()
            if not plain or tensor.dim() not in (4, 5):
                return fn(tensor)
            result = fn(flat := tensor.view(-1))
            return tensor if result is flat else result.view(tensor.shape)

        return super()._apply(without_layout, *rest, **named)
