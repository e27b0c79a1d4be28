"""What layers are put together from where no single op computes them."""

from .linear.ops import pointwise_linear
from .pointwise.reference import BUILT_IN
from .precision import full_precision, widened
from .spectral.composed import through_modes
from .spectral.layout import Weight, joined, planar_shape
from .spectral.reference import irfft
from .truncated.product import mode_product

__all__ = [
    "BUILT_IN",
    "Weight",
    "full_precision",
    "irfft",
    "joined",
    "mode_product",
    "planar_shape",
    "pointwise_linear",
    "through_modes",
    "widened",
]
