"""Stencils that derive further channels from a field."""

from .ops import boundary_faces, lane_derivatives, surroundings

__all__ = ["boundary_faces", "lane_derivatives", "surroundings"]
