"""What stands beside an equation: how a network meets it, and how it is drawn and stored."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from nstagger_kernels.constants import constant

from ..classical.implicit import Implicit
from ..nn.dilated import shifted


class Layout(Protocol):
    """How fields are dealt out to lanes."""

    spatial_factors: tuple[int, ...]

    def merge(self, lanes: Tensor) -> Tensor: ...


class Storage(NamedTuple):
    """How configs, checkpoints and data files hold a problem.

    Attributes:
        quantity: The state's name, which a data file is checked against.
        sampling_settings: These choose the states to sample, and leave the equation as it is.
        training_may_change: Further settings that ``data.problem`` may change for training alone.
        file_setting: The setting of a config that names a file for ``from_file``.
        former_defaults: For settings that were added later: their value in a file that lacks them.
    """

    quantity: str | None = None
    sampling_settings: tuple[str, ...] = ()
    training_may_change: tuple[str, ...] = ()
    file_setting: str | None = None
    former_defaults: Mapping[str, Any] = {}


def is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("nstagger.")


class Part:
    """
    Attributes:
        is_as_shipped: No subclass has replaced the residual, so what restates it still holds.
    """

    def __init__(self, problem: Any) -> None:
        self.problem, self.is_as_shipped = problem, is_ours(type(problem).residual)

    def missing(self, member: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self.problem).__name__} must define {member}")


@dataclass
class _ByIdentity:
    """A user's problem need not be hashable."""

    problem: Any

    def __hash__(self) -> int:
        return id(self.problem)

    def __eq__(self, other: Any) -> bool:
        return self.problem is other.problem


@constant
def _free_points(
    key: _ByIdentity, shape: torch.Size, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Kept, since a CUDA graph cannot copy it from the host."""
    return key.problem.space.on_free_points(torch.ones(shape, dtype=dtype, device=device))


class Adapter(Part):
    """How a network meets a problem: what it is shown, and the loss that it learns from.

    Attributes:
        stepper_kind, default_source: How it steps, and what it trains on unless a config says.
        network_substitutes: Networks that it needs in place of others.
    """

    stepper_kind = "local"
    default_source = "windows"
    network_substitutes: Mapping[str, str] = {}

    @functools.cached_property
    def extra_inputs(self) -> Any:
        """What ``model.extra_inputs`` may name, and how many channels each has."""
        problem = self.problem
        sides = 2 * len(problem.shape) * (problem.space.neighbours() is None)
        counts = {"neighbours": sides * problem.flow_channels, "given": self.given_input_count}
        return {name: count for name, count in counts.items() if count}

    def features(self) -> Tensor:
        """Fixed input channels ``(F, *shape)``, of order one. By default, the position."""
        waves, shape = self.problem.space.waves(), self.problem.shape
        if waves.shape[1:] != shape:
            raise ValueError(f"space has {(*waves.shape[1:],)} points, and grid has {shape}")
        return waves

    def fine_inputs(self, states: Tensor, names: Collection[str]) -> Tensor:
        """These :attr:`extra_inputs`, worked out on the whole grid, in the states' units."""
        if set(names) != {"neighbours"}:
            raise self.missing("fine_inputs(states, names)")
        flow, parts = states[:, : self.problem.flow_channels], []
        for dim, axis in enumerate(self.problem.space.axes, 2):
            before, after = shifted(flow, dim, 1, axis.is_periodic)
            parts += [2 * (after - before), 4 * (after + before - 2 * flow)]
        return torch.cat(parts, 1)

    @property
    def given_input_count(self) -> int:
        return 0

    def given_inputs(self, states: Tensor) -> Tensor:
        """The extra input ``"given"``: fields that follow from the given channels, in any units."""
        return states[:, :0]

    def loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        """The mean square residual ``(B, T - 1)`` of sequences of lanes ``(B, T, S, C, ...)``."""
        self.problem.judge.refuse({"training.smoothing": smoothing or None})
        frames = layout.merge(lanes.flatten(0, 1)).unflatten(0, lanes.shape[:2])
        return self.free_residual(frames).square().flatten(2).mean(2)

    def free_residual(self, frames: Tensor) -> Tensor:
        """The residual, with zeros on the fixed points."""
        residual, key = self.problem.residual(frames), _ByIdentity(self.problem)
        return residual * _free_points(key, residual.shape[2:], frames.dtype, frames.device)

    def perturbed(self, states: Tensor, noise: Tensor) -> Tensor:
        """The states with white noise, shaped as their flow, turned into a relative disturbance."""
        flow, given = states.tensor_split([self.problem.flow_channels], 1)
        size = flow.square().mean(tuple(range(2, flow.dim())), keepdim=True).sqrt()
        return torch.cat([flow + self.problem.space.on_free_points(noise * size), given], 1)

    def unchanged(self, states: Tensor) -> Tensor:
        """The next frames, if only the given channels moved on."""
        flow, given = states.tensor_split([self.problem.flow_channels], 1)
        return torch.cat([flow, self.problem.given_after(given, 1)], 1)

    def as_states(self, flow: Tensor, scenes: Tensor) -> Tensor:
        """The states that a flow and given channels make."""
        return torch.cat([flow, scenes], 1)

    def first_change(self, states: Tensor) -> Tensor:
        """Roughly, the change over one step, from the residual of standing still."""
        flow, given = self.unchanged(states).tensor_split([self.problem.flow_channels], 1)
        change = -Implicit(self.problem).defect(states, given)(flow)
        return torch.cat([change, given - states[:, flow.shape[1] :]], 1)


class Painter(Part):
    """What pictures and VTK files show of a state."""

    # What the live page offers: "fields" has sliders, and in a "tunnel" one also draws solids.
    stage_kind = "fields"

    def scene_in_words(self, state: Tensor) -> str | None:
        """For the commands to print."""
        return None

    def solids(self, states: Tensor) -> Tensor | None:
        """``(..., *shape)``: true where an obstacle is."""
        return None

    def cell_fields(self) -> tuple[str, ...]:
        """The fields whose entry ``i`` lies between the points ``i`` and ``i + 1``."""
        return ()

    def views(self, states: Tensor) -> dict[str, dict[str, Tensor]]:
        """By the axis that runs upwards, the fields in a plane. Solids are NaN."""
        fields, solids, shape = self.problem.fields(states), self.solids(states), self.problem.shape
        if solids is not None:
            fields = {name: field.masked_fill(solids, math.nan) for name, field in fields.items()}
        if len(shape) < 3:
            return {"y": fields}
        cuts = {"y": (-1, shape[2] // 2), "z": (-2, shape[1] // 2)}
        return {up: {k: u.select(*cut) for k, u in fields.items()} for up, cut in cuts.items()}

    def picture_frames(self) -> int:
        """How many frames make a smooth film."""
        return 25 if len(self.problem.shape) < 3 else 10
