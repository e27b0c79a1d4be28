"""Splitting a grid into interleaved sub-grids, and back."""
