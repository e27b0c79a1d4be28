"""The untrained stepper that a config asks for, and whether training it fits in memory."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..limits import require_memory
from ..nn.registry import Request, build_model, kind_of
from ..stepping import STEPPERS, Stepper
from .config import Config

# A weight, its gradient, and up to three tensors of the optimiser.
_COPIES_IN_TRAINING = 5
# Of each state, in a step's inputs, its loss and their gradients.
_COPIES_IN_THE_LOSS = 12
_STEP = "a training step", "lower training.batch or the model's size"


def new_stepper(config: Config) -> Stepper:
    """Seeded by the config; the caller's random state is left alone."""
    problem, settings = config.training_problem, config.model
    points = _states_in_a_step(config) * math.prod(problem.shape)
    least = 4 * points * settings.hidden_channels * (settings.n_layers + 1)
    require_memory(least, *_STEP)
    stepper, options, channels = _stepping(config)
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


def require_room_for_a_step(config: Config, stepper: Stepper) -> None:
    """By what the network really keeps for the backward pass of one state."""
    problem, model = stepper.problem, stepper.model
    weights = {p.untyped_storage().data_ptr(): p.nbytes for p in model.parameters()}
    kept: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        if not tensor.is_sparse and (at := tensor.untyped_storage().data_ptr()) not in weights:
            kept[at] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    inputs = stepper.largest_state.new_zeros(1, _stepping(config)[2][0], *problem.shape)
    modes = [(module, module.training) for module in model.modules()]
    with (
        torch.random.fork_rng(devices=[]),
        torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor),
    ):
        outputs = model.eval().forward_lanes(model.split(inputs))  # so that no statistics move
    for module, mode in modes:
        module.training = mode
    fields = inputs.nbytes + _COPIES_IN_THE_LOSS * outputs.nbytes
    # The backward pass of a layer holds the gradients of its input and its output.
    each = sum(kept.values()) + 2 * max(kept.values(), default=0) + fields
    size = _states_in_a_step(config) * each + _COPIES_IN_TRAINING * sum(weights.values())
    require_memory(size, *_STEP)


def _states_in_a_step(config: Config) -> int:
    return config.training.batch * (1 if config.model.joint_frames else config.predicted_frames)


def _stepping(config: Config) -> tuple[type[Stepper], dict[str, Any], tuple[int, int]]:
    """The kind of stepper, its options, and its network's channels."""
    problem, settings = config.training_problem, config.model
    stepper = STEPPERS[problem.adapter.stepper_kind]
    options = {name: getattr(settings, name) for name in stepper.settings}
    frames = settings.temporal_factor if settings.joint_frames else 1
    channels = stepper.network_channels(problem, settings.spatial_factors, frames, **options)
    return stepper, options, channels
