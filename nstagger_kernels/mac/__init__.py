"""The momentum residual on a marker-and-cell grid, in 2D and 3D."""
