"""What a solver costs: multiply-adds as the paper counts them, and measured time."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

import nstagger_kernels as nk
from nstagger_kernels.shapes import coarse_grid

from ..nn import Architecture, Stagger, StaggerFNO
from ..nn.sized import SizedNetwork
from ..nn.stepper import Stepper
from ..runtime.solver import Solver
from .timing import hardware, interleaved


def fno_macs(architecture: Architecture, grid: Sequence[int]) -> float:
    """One call on one grid. An FFT counts ``2 N log2 N`` a channel, and a complex product four."""
    points, width = math.prod(grid), architecture.hidden_channels
    transforms = 2 * width * 2 * points * math.log2(points)
    mixing = 4 * math.prod(architecture.kept_modes) * width**2
    return points * architecture.pointwise_weight_count + architecture.n_layers * (
        transforms + mixing
    )


def network_macs(network: SizedNetwork, grid: Sequence[int]) -> float:
    """Products and convolutions of one call. As in the paper, a transposed convolution counts at
    the size of its output, which is 8 times its real work in the 3D U-Net.
    """

    def convolution(x: Any, weight: Any, *_: Any, out_shape: Any, **__: Any) -> int:
        return 2 * math.prod(weight) * math.prod(out_shape[2:])

    counter = FlopCounterMode(
        display=False, custom_mapping={torch.ops.aten.convolution: convolution}
    )
    with torch.device("meta"):
        sizes: dict[str, Any] = network.sizes | ({"grid": grid} if "grid" in network.sizes else {})
        hollow = type(network)(**sizes)
        with nk.use_backend("reference"), counter:
            hollow.eval()(torch.empty(1, network.sizes["in_channels"], *grid))
    return counter.get_total_flops() / 2


def gmacs(
    model: Stagger, grid: Sequence[int], steps: int, unit: float = 1e9, joint_frames: bool = False
) -> dict[str, float]:
    """For a rollout of ``steps``. The paper's FNO figures are per lane, in units of ``2**30``."""

    def macs(shape: Sequence[int]) -> float:
        if isinstance(model, StaggerFNO):
            return fno_macs(model.architecture, shape) / unit
        network = model.subsolvers[0]
        assert isinstance(network, SizedNetwork)
        return network_macs(network, shape) / unit

    per_call = macs(coarse_grid(grid, model.spatial_factors))
    per_lane = per_call * math.ceil(steps / model.temporal_factor)
    return {
        "one lane": per_lane,
        "all lanes": per_lane
        * model.subgrid_count
        * (1 if joint_frames else model.temporal_factor),
        "unstaggered": macs(grid) * steps,
    }


def speed_ups(solver: Solver, state: Tensor, steps: int, rounds: int = 3) -> dict[str, Any]:
    """Seconds for one state, and their ratios to the same network unstaggered and to the classical
    solver. "Every frame" includes the classical solver's warm-up of ``s_T - 1`` steps.
    """
    plain, origin = _unstaggered(solver), (0,) * len(solver.model.spatial_factors)

    def every_frame(which: Solver) -> None:
        collections.deque(which.stream(state, steps), maxlen=0)

    solver.rollout(state, steps, steps)
    times = interleaved(
        {
            "one lane": lambda: solver.rollout(state, steps, steps, subgrid=origin),
            "last frame": lambda: solver.rollout(state, steps, steps),
            "every frame": lambda: every_frame(solver),
            "unstaggered, last frame": lambda: plain.rollout(state, steps, steps),
            "unstaggered, every frame": lambda: every_frame(plain),
            "classical solver": lambda: solver.problem.solve(state, steps, steps),
        },
        rounds,
    )
    rivals = {"one lane": "last frame", "last frame": "last frame", "every frame": "every frame"}
    return {
        "hardware": hardware(state.device),
        "seconds": times,
        "against unstaggered": {
            k: times[f"unstaggered, {rival}"] / times[k] for k, rival in rivals.items()
        },
        "against classical": {k: times["classical solver"] / times[k] for k in rivals},
    }


def _unstaggered(solver: Solver) -> Solver:
    """For timing only: the same arithmetic on the whole grid, scaled to change nothing."""
    trained, problem = solver._stepper, solver.problem
    assert isinstance(trained, Stepper)
    assert isinstance(trained.model, StaggerFNO)
    model = StaggerFNO.from_architecture(trained.model.architecture)
    model.subsolvers[0] = trained.model.subsolvers[0]
    stepper = Stepper(
        model, problem.channels, problem.features(), problem.free_points(), **trained.options
    )
    stepper.state_scale, stepper.largest_state = trained.state_scale, trained.largest_state
    stepper.increment_scale.zero_()
    return Solver(stepper, problem, {}).to(trained.state_scale.device)
