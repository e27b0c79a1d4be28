"""``make test-gpu``: what a short, offline loan of a GPU is spent on."""
