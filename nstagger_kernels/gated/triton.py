"""The two halves' kernels, joined so that the first GELU is never stored, and one kernel makes
every pointwise gradient.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..pointwise import triton as pointwise
from ..spectral import triton as spectral


def forward(
    operands: Sequence[Any], inner: bool, outer: bool, shifts: Sequence[int], save: bool
) -> tuple[Tensor, ...]:
    x, weight, skip, bias, *layers, gate = operands
    z, _, spectra = spectral.forward(x, weight, skip, bias, 0, shifts, False)
    return (
        pointwise.forward((z, *layers, x, gate), outer, inner),
        z if save else x.new_empty(0),
        spectra,
    )


def backward(
    grad: Tensor,
    z: Tensor,
    spectra: Tensor,
    operands: Sequence[Any],
    inner: bool,
    outer: bool,
    shifts: Sequence[int],
    needs: Sequence[bool] = (True, True),
) -> list[Tensor]:
    """``needs`` is for the gradients of ``x`` and the spectral weight."""
    x, weight, skip, _, *layers, gate = operands
    grad_z, *grad_layers, direct, grad_gate, grad_skip, grad_bias = pointwise.backward(
        grad, (z, *layers, x, gate), outer, True, inner, skip
    )
    first = spectral.through_modes(grad_z, x, weight, spectra, shifts, needs, added=direct)
    return [*first, grad_skip, grad_bias, *grad_layers, grad_gate]
