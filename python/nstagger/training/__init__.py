"""Training on the physics loss."""
