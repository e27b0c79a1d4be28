"""The real DFT on chosen frequencies, its inverse, and a product at each mode."""
