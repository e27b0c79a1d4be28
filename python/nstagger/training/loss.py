"""The physics loss of staggered prediction."""

import torch
from torch import Tensor

from ..nn.stepper import Stepper
from ..runtime.executors import Step
from .config import Config


def window_losses(
    step: Step, stepper: Stepper, config: Config, inputs: Tensor, last: Tensor, labels: Tensor
) -> Tensor:
    """One loss per window: the mean square residual along ``last``, then the predicted frames.

    Each input frame is advanced by ``s_T`` steps, so the first prediction follows ``last``. That
    link alone ties the predictions to the inputs; ``link_weight`` scales it.
    """
    settings = config.training
    predicted = step(inputs.flatten(0, 1), None).unflatten(0, inputs.shape[:2])
    squares = config.problem.lane_loss(
        torch.cat([last, predicted], 1), stepper.model, settings.smoothing
    )
    extra = settings.link_weight - 1
    losses = (squares.sum(1) + extra * squares[:, 0]) / (squares.shape[1] + extra)
    if settings.supervised_weight:
        misfit = (predicted - labels) / config.problem.dt  # in the residual's units
        losses = losses + settings.supervised_weight * misfit.square().flatten(1).mean(1)
    return losses
