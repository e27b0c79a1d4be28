"""What a solver costs: multiply-adds as the paper counts them, and measured time."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from nstagger_kernels.shapes import coarse_grid

from ..nn import Architecture, Stagger, StaggerFNO
from ..nn.registry import build_model
from ..report import Report, Table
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


def network_macs(network: nn.Module, channels: int, grid: Sequence[int]) -> float:
    """Products and convolutions of one call. As in the paper, a transposed convolution counts at
    the size of its output, which is 8 times its real work in the 3D U-Net.
    """

    def convolution(x: Any, weight: Any, *_: Any, out_shape: Any, **__: Any) -> int:
        return 2 * math.prod(weight) * math.prod(out_shape[2:])

    counter = FlopCounterMode(
        display=False, custom_mapping={torch.ops.aten.convolution: convolution}
    )
    with counter:
        network.eval()(next(network.parameters()).new_empty(1, channels, *grid))
    return counter.get_total_flops() / 2


def gmacs(
    model: Stagger, grid: Sequence[int], steps: int, unit: float = 1e9, joint_frames: bool = False
) -> dict[str, float]:
    """For a rollout of ``steps``; empty for a network that cannot be counted on a grid.

    The paper's FNO figures are per lane, in units of ``2**30``.
    """
    description = model.description or {}

    def macs(shape: Sequence[int]) -> float:
        if "architecture" in description:
            return fno_macs(Architecture(**description["architecture"]), shape) / unit
        sizes = description["sizes"]
        with torch.device("meta"):
            resized = sizes | ({"grid": shape} if "grid" in sizes else {})
            hollow = build_model(description | {"sizes": resized, "shared_weights": True})
        return network_macs(hollow.subsolvers[0], sizes["in_channels"], shape) / unit

    try:
        per_call, whole = macs(coarse_grid(grid, model.spatial_factors)), macs(grid)
    except (KeyError, ValueError, RuntimeError, NotImplementedError):
        return {}  # a mesh's network, or a user's that needs real values
    per_lane = per_call * math.ceil(steps / model.temporal_factor)
    return {
        "one lane": per_lane,
        "all lanes": per_lane
        * model.subgrid_count
        * (1 if joint_frames else model.temporal_factor),
        "unstaggered": whole * steps,
    }


def add_speed_ups(report: Report, solver: Solver, state: Tensor, rounds: int = 3) -> None:
    """Seconds for one state, and their ratios to the same network unstaggered and to the classical
    solver at the problem's own ``dt``. "Every frame" includes the classical warm-up.
    """
    if (plain := unstaggered(solver)) is None:
        return
    steps, origin = report["steps"], (0,) * len(solver.model.spatial_factors)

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
    report["speed"] = speed = {
        "hardware": hardware(state.device),
        "seconds": times,
        "against unstaggered": {
            k: times[f"unstaggered, {rival}"] / times[k] for k, rival in rivals.items()
        },
        "against classical": {k: times["classical solver"] / times[k] for k in rivals},
    }
    ratios: Any = speed["against unstaggered"], speed["against classical"]
    rows = [
        (name, f"{1e3 * seconds:.1f}", *(f"{r[name]:.3g}x" if name in r else "" for r in ratios))
        for name, seconds in times.items()
    ]
    method = next(iter(solver.problem.methods()))
    header = "", "ms", "speed-up on unstaggered", f"on eager {method} steps"
    report.tables.append(Table(f"\nTime for one state on {speed['hardware']}:", header, rows))


def unstaggered(solver: Solver) -> Solver | None:
    """For timing only: the same arithmetic on the whole grid, scaled to change nothing."""
    trained = solver.stepper
    if not (isinstance(trained.model, StaggerFNO) and trained.lanes_are_independent):
        return None
    if trained.frames_per_call > 1:  # a network of one frame would have another head
        return None
    with torch.random.fork_rng(devices=[]):
        model = StaggerFNO.from_architecture(trained.model.architecture)
    model.subsolvers[0] = trained.model.subsolvers[0]
    stepper = type(trained)(model, solver.problem, **trained.options).to(solver.device)
    scales = {
        name: value
        for name, value in trained.state_dict().items()
        if name.endswith(("_scale", "_state"))
    }
    stepper.load_state_dict(scales, strict=False)
    stepper.increment_scale.zero_()
    return Solver(stepper, solver.problem, {})
