"""The untrained stepper that a config asks for."""

import dataclasses
import math

import torch

from ..limits import require_memory
from ..nn.registry import Request, build_model, kind_of
from ..stepping import STEPPERS, Stepper
from .config import Config

# A weight, its gradient, and up to three tensors of the optimiser.
_COPIES_IN_TRAINING = 5


def new_stepper(config: Config) -> Stepper:
    """Seeded by the config; the caller's random state is left alone."""
    problem, settings = config.training_problem, config.model
    at_once = 1 if settings.joint_frames else config.predicted_frames
    points = config.training.batch * at_once * math.prod(problem.shape)
    activations = 4 * points * settings.hidden_channels * (2 * settings.n_layers + 2)
    require_memory(activations, "a training step", "lower training.batch or the model's size")
    stepper = STEPPERS[problem.stepper_kind]
    options = {name: getattr(settings, name) for name in stepper.settings}
    frames = settings.temporal_factor if settings.joint_frames else 1
    channels = stepper.network_channels(problem, settings.spatial_factors, frames, **options)
    kind = kind_of(config.network)
    if problem.shape != config.problem.shape and not kind.any_grid:
        raise ValueError(
            f"what {config.network!r} learns holds for one size of domain; leave "
            "data.problem.grid out, or use a U-Net or 'smooth_lordnet'"
        )
    request = Request(dataclasses.asdict(settings), problem.shape, *channels)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        model = build_model({"network": config.network, **kind.describe(request)})
    size = _COPIES_IN_TRAINING * sum(parameter.nbytes for parameter in model.parameters())
    require_memory(size, "this model with its optimiser", "make it smaller")
    for shape in (problem.shape, config.problem.shape):
        model.check_grid(shape)
    model.fit_to(problem)
    return stepper(model, problem, **options)
