"""The plain finite differences that the residuals' references are made of."""

from .mac.reference import curl
from .vorticity.reference import laplacian, vorticity, zero_walls

__all__ = ["curl", "laplacian", "vorticity", "zero_walls"]
