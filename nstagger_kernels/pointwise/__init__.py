"""Ops that mix channels at each grid point."""
