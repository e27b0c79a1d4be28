"""Explicit time steps of incompressible flows, with a direct Poisson solve."""

from .batches import each_flow
from .ops import advance_cavity, advance_channel, advance_duct
from .poisson import wall_modes
from .reference import Box, Fluid, levelled, projected
from .solids import FRAME, HeldFaces, Outline, interior, outline_of

__all__ = [
    "FRAME",
    "Box",
    "Fluid",
    "HeldFaces",
    "Outline",
    "advance_cavity",
    "advance_channel",
    "advance_duct",
    "each_flow",
    "interior",
    "levelled",
    "outline_of",
    "projected",
    "wall_modes",
]
