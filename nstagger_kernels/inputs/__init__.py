"""What a network is shown beside a state."""

from .ops import boundary_faces, lane_derivatives, surroundings

__all__ = ["boundary_faces", "lane_derivatives", "surroundings"]
