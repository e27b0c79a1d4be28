"""The exact, erf form."""

from torch.nn.functional import gelu

__all__ = ["gelu"]
