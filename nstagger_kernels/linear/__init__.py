"""One linear layer at each point."""
