"""GELU on its own, for users' code that spells a layer out."""
