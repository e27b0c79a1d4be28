"""What the trainer and the runtime know of an equation."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from .. import schema
from ..limits import require_count, require_memory, require_positive
from ..nn.positions import coordinates
from .implicit import march_from_residual

_CLASSES: dict[str, type["Problem"]] = {}
# The classical solvers hold about this many float64 copies of each state.
_WORKING_COPIES = 24


class Layout(Protocol):
    """How fields are dealt out to lanes."""

    spatial_factors: tuple[int, ...]

    def merge(self, lanes: Tensor) -> Tensor: ...


class Problem:
    """A time-dependent PDE on a fixed grid.

    A new equation is a frozen dataclass with the fields ``grid`` and ``dt`` and the methods
    :meth:`sample` and :meth:`residual`. Configs and checkpoints name it by its class name in
    lower case. States are ``(B, C, *shape)``; sequences are ``(B, T, C, *shape)``.
    """

    grid: Any
    dt: float
    channels: ClassVar[int] = 1
    periodic: ClassVar[bool] = True
    # What a data file is checked against: the state's name, and whether each side is 1 long.
    quantity: ClassVar[str | None] = None
    unit_box: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        name = cls.__name__.lower()
        if name in _CLASSES and _CLASSES[name].__module__.startswith("nstagger."):
            raise TypeError(
                f"checkpoints know {name!r} as nstagger's own problem; rename the class"
            )
        _CLASSES[name] = cls

    def __post_init__(self) -> None:
        for size in self.shape:
            require_count("grid", size, least=3)
        require_positive("dt", self.dt)
        self._require_room(1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's size per axis. A single number stands for a square."""
        return tuple(self.grid) if isinstance(self.grid, (tuple, list)) else (self.grid, self.grid)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Random initial states, the same for the same seed."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(count, seed)")

    def residual(self, frames: Tensor) -> Tensor:
        """``(u' - u) / dt - F(u, u')`` for frames ``dt`` apart: ``(B, T - 1, ...)``."""
        raise NotImplementedError(f"{type(self).__name__} must define residual(frames)")

    def solve(self, states: Tensor, steps: int, every: int = 1) -> Tensor:
        """Frames ``0, every, 2 * every, ...`` up to ``steps``, by the classical solver."""
        wanted = frame_numbers(steps, every)
        return collect(self.frames_at(states, wanted), len(wanted))

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        """The classical solver's frames with these ascending step numbers, one at a time."""
        self.check_states(states)
        self._require_room(len(states))
        later, reached = self.march(states.detach()), 0
        for step in wanted:
            if step == 0:
                yield states.detach()
                continue
            with torch.no_grad():
                frame = next(itertools.islice(later, step - reached - 1, None))
            reached = step
            yield frame.to(states.dtype)

    def march(self, states: Tensor) -> Iterator[Tensor]:
        """The frames after ``states``, without end. By default, zeros of :meth:`residual`."""
        return march_from_residual(self.residual, states, self.dt)

    def lane_loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        """The mean square residual ``(B, T - 1)`` of sequences of lanes ``(B, T, S, C, ...)``."""
        if smoothing:
            raise ValueError(f"{type(self).__name__} has no smoothed residual; set smoothing = 0")
        frames = layout.merge(lanes.flatten(0, 1)).unflatten(0, lanes.shape[:2])
        return self.residual(frames).square().flatten(2).mean(2)

    def positions(self) -> Tensor:
        """``(axes, *shape)`` in the unit box: ``i / N`` if periodic, else ``i / (N - 1)``."""
        return coordinates(self.shape, closed=not self.periodic)

    def features(self) -> Tensor:
        """Fixed input channels for the network, ``(F, *shape)``, of order one."""
        if not self.periodic:
            return 2 * self.positions() - 1
        angle = 2 * math.pi * self.positions()
        return torch.cat([angle.sin(), angle.cos()])

    def free_points(self) -> Tensor | None:
        """``(*shape,)``: zero where the state never changes. None if it may change everywhere."""
        return None

    def neighbours(self) -> Tensor | None:
        """On an irregular mesh, the pairs of cells that touch: ``(2, pairs)``."""
        return None

    def mesh_modes(self, count: int) -> Tensor:
        """On an irregular mesh, its smoothest functions, of order one: ``(cells, count)``."""
        raise NotImplementedError(f"{type(self).__name__} must define mesh_modes(count)")

    def triangles(self) -> tuple[np.ndarray, np.ndarray] | None:
        """On a triangle mesh, its vertices and cells, for pictures and VTK files."""
        return None

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        """The quantities to report and draw, each ``(..., *shape)``, the most telling first."""
        parts = states.unbind(-1 - len(self.shape))
        return {"u": parts[0]} if len(parts) == 1 else {f"u{i}": u for i, u in enumerate(parts)}

    def solids(self, states: Tensor) -> Tensor | None:
        """``(..., *shape)``: true where pictures should show an obstacle."""
        return None

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        """Trivial answers that a solver must beat, each shaped as :meth:`solve`'s."""
        count = len(frame_numbers(steps, every))
        return {"keep the initial state": states[:, None].expand(-1, count, *states.shape[1:])}

    def check_states(self, states: Tensor) -> None:
        """Raise unless ``states`` is a finite batch of this problem's states."""
        self._check_shape(states, "batch")
        if not states.isfinite().all():
            bad = (~states.isfinite()).flatten(1).any(1).nonzero()[0].item()
            raise ValueError(f"state {bad} holds NaN or Inf; repair it or leave it out")

    def _check_shape(self, tensor: Tensor, *leading: str) -> None:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"expected a tensor, got {type(tensor).__name__}; use torch.as_tensor")
        expected = (self.channels, *self.shape)
        if tensor.shape[len(leading) :] != expected or tensor.numel() == 0:
            raise ValueError(
                f"{type(self).__name__} on grid {format_shape(self.shape)} takes "
                f"({', '.join(map(str, (*leading, *expected)))}); got shape {tuple(tensor.shape)}"
            )
        if tensor.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"states must be float32 or float64, not {tensor.dtype}; use .float()")

    def _require_room(self, count: int) -> None:
        size = 8 * _WORKING_COPIES * count * self.channels * math.prod(self.shape)
        what = f"solving {count:,} state(s) on grid {format_shape(self.shape)}"
        require_memory(size, what, "use a coarser grid or fewer states at once")


def describe(problem: Problem) -> dict[str, Any]:
    """The table that :func:`from_table` reads."""
    fields: Any = dataclasses.fields(problem) if dataclasses.is_dataclass(problem) else ()
    settings = {field.name: getattr(problem, field.name) for field in fields if field.init}
    return {"name": type(problem).__name__.lower(), **settings}


def from_table(table: object, read_files: bool = False) -> Problem:
    """Only classes that the program has already defined can be named: no file imports code."""
    if not isinstance(table, dict) or not isinstance(table.get("name"), str):
        raise ValueError('the [problem] table needs a name, such as name = "periodic"')
    settings = dict(table)
    name = settings.pop("name")
    if name.lower() not in _CLASSES:
        error = schema.unknown("problem", name, _CLASSES)
        raise ValueError(f"{error}. For an equation of your own, import its class first")
    cls = _CLASSES[name.lower()]
    if "mesh" in settings and hasattr(cls, "from_file"):
        if read_files:
            return _from_mesh_file(cls, settings)
        raise ValueError("a checkpoint holds its mesh, and may not name a file")
    return schema.build(cls, settings, "problem") if dataclasses.is_dataclass(cls) else cls()


def _from_mesh_file(cls: Any, settings: dict[str, Any]) -> Problem:
    known = inspect.signature(cls.from_file).parameters
    for key in settings.keys() - known.keys():
        raise schema.unknown("problem key", key, known)
    return cls.from_file(**settings)


def frame_numbers(steps: int, every: int) -> range:
    require_count("steps", steps, least=0, most=10**9)
    require_count("every", every)
    return range(0, steps + 1, every)


def collect(frames: Iterator[Tensor], count: int) -> Tensor:
    """Stack ``count`` frames along axis 1, holding each only once."""
    first = next(frames)
    require_memory(
        count * first.nbytes, f"keeping {count:,} frames", "raise `every`, or stream them"
    )
    result = first.new_empty(len(first), count, *first.shape[1:])
    for index, frame in enumerate(itertools.chain([first], frames)):
        result[:, index] = frame
    return result
