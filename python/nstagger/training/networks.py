"""The untrained network that a config asks for."""

import math

import torch

from ..limits import require_memory
from ..nn import Architecture, Stagger, StaggerFNO
from ..nn.mesh import MeshStagger
from ..nn.stepper import Stepper
from .config import Config


def new_stepper(config: Config) -> Stepper:
    """Seeded by the config; the caller's random state is left alone."""
    problem, settings = config.problem, config.model
    points = config.training.batch * config.predicted_frames * math.prod(problem.shape)
    activations = 4 * points * settings.hidden_channels * (2 * settings.n_layers + 2)
    require_memory(activations, "a training step", "lower training.batch or the model's size")
    features = problem.features()
    from_state = problem.channels * (len(problem.shape) + 2 if settings.derivative_channels else 1)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        model = _network(config, from_state + len(features) + settings.learned_channels)
    return Stepper(
        model,
        problem.channels,
        features,
        problem.free_points(),
        settings.learned_channels,
        settings.derivative_channels,
    )


def _network(config: Config, inputs: int) -> Stagger:
    problem, settings = config.problem, config.model
    width, period = settings.hidden_channels, settings.temporal_factor
    if (neighbours := problem.neighbours()) is not None:
        if len(settings.spatial_factors) != 1 or len(settings.n_modes) != 1:
            raise ValueError(
                "on a mesh, give one number each: spatial_factors = [lanes], n_modes = [modes]"
            )
        if settings.use_channel_mlp or settings.derivative_channels or not settings.shared_weights:
            raise ValueError(
                "the mesh network shares its weights and has no channel MLP or derivative channels"
            )
        widths = inputs, width, problem.channels
        network = MeshStagger(
            problem.shape[0],
            settings.spatial_factors[0],
            settings.n_modes[0],
            widths,
            settings.n_layers,
            period,
        )
        network.fit_to(neighbours, problem.mesh_modes(settings.n_modes[0]))
        return network
    architecture = Architecture(
        settings.n_modes,
        inputs,
        problem.channels,
        width,
        settings.n_layers,
        lifting=(settings.lifting_ratio * width,) if settings.lifting_ratio else (),
        projection=(2 * width,),
        block="gated" if settings.use_channel_mlp else "plain",
        block_mlp_channels=max(1, round(width / 2)),
        positions="none",
    )
    require_memory(
        20 * architecture.weight_count, "this model with its optimiser", "make it smaller"
    )
    model = StaggerFNO.from_architecture(
        architecture, settings.spatial_factors, period, shared_weights=settings.shared_weights
    )
    model.check_grid(problem.shape)
    return model
