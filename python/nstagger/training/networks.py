"""The untrained network that a config asks for."""

import math

import torch

from nstagger_kernels.shapes import check_factors, coarse_grid

from ..limits import require_memory
from ..nn import Architecture, Stagger, StaggerFNO
from ..nn.description import SIZED_NETWORKS
from ..nn.mesh import MeshStagger
from ..nn.stepper import Stepper
from ..problems.scenic import SceneProblem
from ..runtime.exchange import ExchangeStepper, input_count
from .config import Config


def new_stepper(config: Config) -> Stepper | ExchangeStepper:
    """Seeded by the config; the caller's random state is left alone."""
    problem, settings = config.training_problem, config.model
    at_once = 1 if settings.joint_frames else config.predicted_frames
    points = config.training.batch * at_once * math.prod(problem.shape)
    activations = 4 * points * settings.hidden_channels * (2 * settings.n_layers + 2)
    require_memory(activations, "a training step", "lower training.batch or the model's size")
    if isinstance(problem, SceneProblem):
        frames = settings.temporal_factor if settings.joint_frames else 1
        inputs = input_count(problem, settings.spatial_factors, frames, settings.extra_inputs)
        model = _seeded_network(config, inputs, frames * problem.flow_channels)
        _start_small(model)
        return ExchangeStepper(model, problem, settings.extra_inputs, settings.joint_frames)
    features = problem.features()
    from_state = problem.channels * (len(problem.shape) + 2 if settings.derivative_channels else 1)
    inputs = from_state + len(features) + settings.learned_channels
    return Stepper(
        _seeded_network(config, inputs, problem.channels),
        problem.channels,
        features,
        problem.free_points(),
        settings.learned_channels,
        settings.derivative_channels,
    )


def _seeded_network(config: Config, inputs: int, outputs: int) -> Stagger:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        if config.model.network == "fno":
            return _fno(config, inputs, outputs)
        return _sized_network(config, inputs, outputs)


@torch.no_grad()
def _start_small(model: Stagger) -> None:
    """The first predictions enter the pool, so they should hardly change a flow."""
    for network in model.subsolvers:
        *_, last_layer = network.modules()
        for parameter in last_layer.parameters():
            parameter.mul_(0.01)


def _sized_network(config: Config, inputs: int, outputs: int) -> Stagger:
    problem, settings = config.training_problem, config.model
    factors = check_factors(settings.spatial_factors)
    coarse_grid(config.problem.shape, factors)
    coarse = coarse_grid(problem.shape, factors)
    network = SIZED_NETWORKS[settings.network](
        coarse if settings.network == "lordnet" else len(coarse),
        inputs,
        outputs,
        settings.hidden_channels,
        settings.n_layers,
    )
    return Stagger(
        network, factors, settings.temporal_factor, shared_weights=settings.shared_weights
    )


def _fno(config: Config, inputs: int, outputs: int) -> Stagger:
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
        widths = inputs, width, outputs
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
        outputs,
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
