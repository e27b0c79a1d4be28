"""The physics loss of staggered prediction."""

from torch import Tensor


def linked_mean(squares: Tensor, link_weight: float) -> Tensor:
    """The mean over time of mean square residuals ``(B, T)``.

    The first joins the last input frame to the first prediction. That link alone ties the
    predictions to the inputs; ``link_weight`` scales it.
    """
    extra = link_weight - 1
    return (squares.sum(1) + extra * squares[:, 0]) / (squares.shape[1] + extra)
