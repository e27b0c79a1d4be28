"""Running trained solvers."""
