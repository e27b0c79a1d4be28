"""Explicit time steps of incompressible flows, with a direct Poisson solve."""
