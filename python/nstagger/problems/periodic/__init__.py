"""Forced two-dimensional Navier-Stokes flow on the unit torus."""

from .problem import Periodic

__all__ = ["Periodic"]
