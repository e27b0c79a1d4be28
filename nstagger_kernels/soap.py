"""For programs written when SOAP had a C++ kernel, which saved only 4% of a training step."""

from collections.abc import Sequence

from torch import Tensor

__all__ = ["usual_step"]


def usual_step(
    weights: Sequence[Tensor],
    grads: Sequence[Tensor],
    state: dict[str, Tensor],
    stride: Tensor,
    decays: tuple[float, float],
) -> bool:
    """False: no kernel took the step, and nothing has changed. The caller takes it in torch."""
    return False
