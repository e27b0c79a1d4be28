"""What the trainer and the runtime know of an equation."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ..limits import require_count, require_memory, require_positive
from ..nn.positions import coordinates
from ..report import Report
from . import assessment, registry
from .explicit import Rival
from .frames import collect, divisors, frame_numbers
from .implicit import improved, march_from_residual
from .seeds import unseen_seed

# These restate the equation for speed, so a subclass with another residual must not inherit them.
_FOLLOW_THE_RESIDUAL = (
    *("march", "quick_frames_at", "reference", "lane_loss", "correct", "rivals", "baselines"),
)
# The classical solvers hold about this many float64 copies of each state.
_WORKING_COPIES = 24


class Layout(Protocol):
    """How fields are dealt out to lanes."""

    spatial_factors: tuple[int, ...]

    def merge(self, lanes: Tensor) -> Tensor: ...


class Gauge(Protocol):
    """Measures a flow ``(C, *shape)`` at every step of a command's run."""

    def see(self, frame: Tensor) -> None: ...
    def report(self) -> Report: ...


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
    # Settings that choose the states to sample, and leave the equation as it is.
    sampling_settings: ClassVar[tuple[str, ...]] = ()
    # The settings that `data.problem` may change for training alone.
    training_may_change: ClassVar[tuple[str, ...]] = ()
    # The setting of a config that names a file for `from_file`.
    file_setting: ClassVar[str | None] = None
    # For settings that were added later: their meaning in a checkpoint that lacks them.
    former_defaults: ClassVar[Mapping[str, Any]] = {}
    # How it steps, what it trains on unless `data.source` says, and networks that it needs instead.
    stepper_kind: ClassVar[str] = "local"
    default_source: ClassVar[str] = "windows"
    network_substitutes: ClassVar[Mapping[str, str]] = {}
    # What `model.extra_inputs` may name, and how many channels `fine_inputs` gives for each.
    extra_inputs: ClassVar[Any] = {}
    # Whether a rollout stays close enough to the classical one to be compared point by point.
    predictable: ClassVar[bool] = True

    def __init_subclass__(cls, abstract: bool = False) -> None:
        cls._is_abstract = abstract  # type: ignore[attr-defined]
        if abstract:
            return
        registry.register(cls)

        def depth(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        generic = next(
            base for base in cls.__mro__ if vars(base).get("_is_abstract", base is Problem)
        )
        for name in _FOLLOW_THE_RESIDUAL:
            if depth(name) > depth("residual") and cls.__mro__[depth(name)].__module__.startswith(
                "nstagger."
            ):
                setattr(cls, name, getattr(generic, name))

    def __post_init__(self) -> None:
        for size in self.shape:
            require_count("grid", size, least=3)
        require_positive("dt", self.dt)
        self._require_room(1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's size per axis. A single number stands for a square."""
        return tuple(self.grid) if isinstance(self.grid, (tuple, list)) else (self.grid, self.grid)

    @property
    def flow_channels(self) -> int:
        """How many of the first channels are predicted. The others are prescribed."""
        return self.channels

    @property
    def is_benchmark(self) -> bool:
        """Whether :meth:`assess` follows a published test, and gives its marks."""
        return False

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Random initial states, the same for the same seed."""
        raise self._missing("sample(count, seed)")

    def initial_states(self, count: int, seed: int = 0, **options: Any) -> Tensor:
        """States that training never saw. A problem may take options, such as an obstacle."""
        self.refuse_options(options)
        return self.sample(count, unseen_seed(seed))

    def residual(self, frames: Tensor) -> Tensor:
        """``(u' - u) / dt - F(u, u')`` for frames ``dt`` apart: ``(B, T - 1, ...)``."""
        raise self._missing("residual(frames)")

    def solve(self, states: Tensor, steps: int, every: int = 1) -> Tensor:
        """Frames ``0, every, 2 * every, ...`` up to ``steps``, by the classical solver."""
        wanted = frame_numbers(steps, every)
        return collect(self.frames_at(states, wanted), len(wanted))

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        """The classical solver's frames with these ascending step numbers, one at a time."""
        self.check_states(states)
        self._require_room(len(states))
        if states.requires_grad and torch.is_grad_enabled():
            message = "the classical solver keeps no gradient; for one, call a solver's stepper"
            warnings.warn(message, stacklevel=2)
        later, reached = self.march(states.detach().clone()), 0
        for step in wanted:
            if step == 0:
                yield states.detach().clone()
                continue
            with torch.no_grad():
                frame = next(itertools.islice(later, step - reached - 1, None))
            reached = step
            yield frame.to(states.dtype, copy=True)

    def quick_frames_at(self, states: Tensor, wanted: list[int]) -> Iterator[Tensor]:
        """As :meth:`frames_at`, by a cheaper method where one is as true to the equation."""
        return self.frames_at(states, wanted)

    def reference(self, states: Tensor, steps: int, every: int = 1) -> Tensor:
        """The frames that errors are measured against. By default, those of :meth:`solve`."""
        return self.solve(states, steps, every)

    def march(self, states: Tensor) -> Iterator[Tensor]:
        """The frames after ``states``, without end. By default, zeros of :meth:`residual`."""
        return march_from_residual(self._defect, states, self.dt)

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        """Roughly, the error in the later frame that leaves this residual of one step.

        The generic solvers iterate on it. Define it if the residual is stiff or has another shape.
        """
        if residual.numel() != like.numel():
            raise ValueError(
                f"the default classical solver needs one residual per state entry, but states "
                f"{tuple(like.shape)} gave {tuple(residual.shape)}; pad it with zeros, or define "
                "state_change() or march()"
            )
        return self.dt * residual.reshape(like.shape)

    def first_change(self, states: Tensor) -> Tensor:
        """Roughly, the change over one step, from the residual of standing still."""
        return -self._defect(states, self.unchanged(states))

    def unchanged(self, states: Tensor) -> Tensor:
        """The next frames, if only what is prescribed moved on."""
        return states

    def correct(self, states: Tensor, guess: Tensor, iterations: int | None) -> Tensor:
        """A guess at the frames after ``states``, improved by so many iterations, or fully."""
        if iterations is None:
            return next(self.frames_at(states, [1]))
        return improved(partial(self._defect, states), guess, iterations)

    def perturbed(self, states: Tensor, noise: Tensor) -> Tensor:
        """The states with white noise, shaped as their flow, turned into a relative disturbance."""
        size = states.square().mean(tuple(range(2, states.dim())), keepdim=True).sqrt()
        free = self.free_points()
        return states + noise * size * (1 if free is None else free.to(states))

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        """Classical methods that reach step ``steps``, each at its settings from the cheapest up.

        By default there is one: the classical solver with a longer ``dt``.
        """

        def longer(times: int) -> Rival:
            def run(states: Tensor) -> Tensor:
                problem: Any = self
                problem = dataclasses.replace(problem, dt=self.dt * times) if times > 1 else self
                return next(problem.frames_at(states, [steps // times]))

            return Rival(f"implicit, dt x {times}", run)

        yield map(longer, divisors(steps)[::-1] if dataclasses.is_dataclass(self) else [1])

    def lane_loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        """The mean square residual ``(B, T - 1)`` of sequences of lanes ``(B, T, S, C, ...)``."""
        self.refuse_options({"training.smoothing": smoothing or None})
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

    def fine_inputs(self, states: Tensor, names: Collection[str]) -> Tensor:
        """These :attr:`extra_inputs`, worked out on the whole grid, in the states' units."""
        raise self._missing("fine_inputs(states, names)")

    def free_points(self) -> Tensor | None:
        """``(*shape,)``: zero where the state never changes. None if it may change everywhere."""
        return None

    def neighbours(self) -> Tensor | None:
        """On an irregular mesh, the pairs of cells that touch: ``(2, pairs)``."""
        return None

    def mesh_modes(self, count: int) -> Tensor:
        """On an irregular mesh, its smoothest functions, of order one: ``(cells, count)``."""
        raise self._missing("mesh_modes(count)")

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

    def cell_fields(self) -> tuple[str, ...]:
        """Those of :meth:`fields` whose entry ``i`` lies between the points ``i`` and ``i + 1``."""
        return ()

    def views(self, states: Tensor) -> dict[str, dict[str, Tensor]]:
        """For pictures: by the axis that runs upwards, the fields in a plane. Solids are NaN."""
        fields, solids = self.fields(states), self.solids(states)
        if solids is not None:
            fields = {name: field.masked_fill(solids, math.nan) for name, field in fields.items()}
        if len(self.shape) < 3:
            return {"y": fields}
        cuts = {"y": (-1, self.shape[2] // 2), "z": (-2, self.shape[1] // 2)}
        return {up: {k: u.select(*cut) for k, u in fields.items()} for up, cut in cuts.items()}

    def picture_frames(self) -> int:
        """How many frames make a smooth film."""
        return 25 if len(self.shape) < 3 else 10

    def assess(
        self,
        solver: assessment.Candidate,
        count: int | None,
        seed: int,
        steps: int | None,
        **options: Any,
    ) -> Report:
        """How good a solver is on unseen states. By default, its pointwise error."""
        self.refuse_options(options)
        return assessment.against_classical(solver, count, seed, steps)

    def gauge(self, state: Tensor) -> Gauge | None:
        """For the run from this state, if there is anything to measure."""
        return None

    def unfamiliar(self, states: Tensor) -> list[str]:
        """How these states lie outside the range that :meth:`sample` draws from, if they do."""
        return []

    def refuse_options(self, options: Mapping[str, Any]) -> None:
        """Raise for any of these that is set."""
        for name, value in options.items():
            if value is not None:
                raise ValueError(f"{name} does not apply to {type(self).__name__}; leave it out")

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        """Trivial answers that a solver must beat, each shaped as :meth:`solve`'s."""
        count = len(frame_numbers(steps, every))
        return {"keep the initial state": states[:, None].expand(-1, count, *states.shape[1:])}

    def check_states(self, states: Tensor) -> None:
        """Raise unless ``states`` is a finite batch of this problem's states."""
        self.check_shape(states, "batch")
        if not states.isfinite().all():
            bad = (~states.isfinite()).flatten(1).any(1).nonzero()[0].item()
            raise ValueError(f"state {bad} holds NaN or Inf; repair it or leave it out")

    def check_shape(self, tensor: Tensor, *leading: str) -> None:
        """Raise unless the tensor holds states behind leading axes with these names."""
        if not isinstance(tensor, Tensor):
            raise TypeError(f"expected a tensor, got {type(tensor).__name__}; use torch.as_tensor")
        expected = (self.channels, *self.shape)
        if tensor.shape[len(leading) :] != expected or tensor.numel() == 0:
            last = tensor.shape[len(leading) :] == (*self.shape, self.channels)
            raise ValueError(
                f"{type(self).__name__} on grid {format_shape(self.shape)} takes "
                f"({', '.join(map(str, (*leading, *expected)))}); got shape {tuple(tensor.shape)}"
                + (f"; its channels come last, so use .movedim(-1, {len(leading)})" if last else "")
            )
        if tensor.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"states must be float32 or float64, not {tensor.dtype}; use .float()")

    def _missing(self, member: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {member}")

    def _defect(self, states: Tensor, later: Tensor) -> Tensor:
        return self.state_change(self.residual(torch.stack([states, later], 1)), later)

    def _require_room(self, count: int) -> None:
        size = 8 * _WORKING_COPIES * count * self.channels * math.prod(self.shape)
        what = f"solving {count:,} state(s) on grid {format_shape(self.shape)}"
        require_memory(size, what, "use a coarser grid or fewer states at once")
