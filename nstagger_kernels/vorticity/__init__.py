"""The residual of the two-dimensional vorticity equation."""
