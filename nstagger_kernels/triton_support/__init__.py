"""What all Triton kernels share: planned launches, their settings, and arithmetic on tiles."""

import triton.language as tl

if not hasattr(tl.constexpr, "__getitem__"):  # Triton 3.3 cannot index a constant tuple
    tl.constexpr.__getitem__ = lambda self, i: tl.constexpr(self.value[getattr(i, "value", i)])
