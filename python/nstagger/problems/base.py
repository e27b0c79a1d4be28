"""``Problem``: an equation."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ..classical.explicit import checked_tendency, methods_for_tendency
from ..classical.frames import collect, frame_numbers
from ..classical.implicit import Implicit, shaped_as_flow
from ..classical.method import Method, method_of, require_room
from ..limits import require_count, require_positive
from . import legacy, registry
from .domain import Grid, box
from .judge import Gauge as Gauge
from .judge import Judge
from .parts import Adapter, Painter, Storage, is_ours
from .parts import Layout as Layout
from .seeds import unseen_seed


class Problem(legacy.FormerProblem):
    """A time-dependent PDE on a fixed grid.

    One in torch code is a frozen dataclass with the fields ``grid`` and ``dt``, :meth:`sample`, and
    :meth:`tendency` or :meth:`residual`. Configs and checkpoints name it by its class name in
    lower case. States are ``(B, C, *shape)``; sequences are ``(B, T, C, *shape)``.

    Attributes:
        channels: Of a state: first those that are predicted, and then the given ones.
        given_channels: Parameters, coefficient fields or a scene. The network sees them and never
            predicts them, and the residual needs no entries for them.
        keeps_time: The last given channel is the time.
    """

    grid: Any
    dt: float
    channels: ClassVar[int] = 1
    given_channels: ClassVar[int] = 0
    keeps_time: ClassVar[bool] = False
    stored_as: ClassVar[Storage] = Storage()

    def __init_subclass__(cls, abstract: bool = False) -> None:
        cls._is_abstract = abstract  # type: ignore[attr-defined]
        if not abstract:
            registry.register(cls)
        # Our methods restate their equation for speed, so another residual must not inherit them.
        if not is_ours(cls.residual) and is_ours(legacy.unadapted(cls, "methods")):
            bases = (b for b in cls.__mro__ if is_ours(b) and vars(b).get("_is_abstract", True))
            cls.methods = next(bases).methods  # type: ignore
        legacy.adopt(cls)

    def __post_init__(self) -> None:
        if not is_ours(type(self)):
            legacy.adopt(type(self))  # a decorator may have added hooks since the class was made
        for size in self.shape:
            require_count("grid", size, least=3)
        require_positive("dt", self.dt)
        require_room(self, 1)
        if not 0 < self.flow_channels <= self.channels - self.keeps_time:
            raise ValueError(
                "channels counts the given ones too, and given_channels counts the time; got "
                f"{self.channels} and {self.given_channels}"
            )

    # What an equation says.

    @property
    def space(self) -> Grid:
        """Its domain, with lengths and boundaries. By default the periodic unit box."""
        return Grid(*box(self.shape))

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Random initial states, the same for the same seed."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(count, seed)")

    def tendency(self, states: Tensor) -> Tensor:
        """The right-hand side ``F`` of ``u_t = F``: ``(B, predicted channels, *shape)``."""
        kind = type(self).__name__
        raise NotImplementedError(f"{kind} must define residual(frames), or tendency(states)")

    def residual(self, frames: Tensor) -> Tensor:
        """``(u' - u) / dt - F(u, u')`` for frames ``dt`` apart: ``(B, T - 1, ...)``.

        By default the implicit midpoint rule on :meth:`tendency`.
        """
        self.check_shape(frames, "batch", "time")
        require_count("the number of frames", frames.shape[1], least=2)
        change = frames[:, :, : self.flow_channels].diff(dim=1)
        middle = torch.lerp(frames[:, :-1], frames[:, 1:], 0.5).flatten(0, 1)
        return change / self.dt - checked_tendency(self, middle).reshape(change.shape)

    def given_after(self, given: Tensor, steps: int) -> Tensor:
        """The given channels ``(B, G, *shape)`` so many steps later. By default only time moves."""
        if not self.keeps_time:
            return given
        return torch.cat([given[:, :-1], given[:, -1:] + steps * self.dt], 1)

    def state_change(self, residual: Tensor, like: Tensor) -> Tensor:
        """Roughly, the error in the later flow that leaves this residual of one step.

        The generic solvers iterate on it. Define it if the residual is stiff or has another shape.
        """
        return self.dt * shaped_as_flow(self, residual, like)

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        """The quantities to report and draw, each ``(..., *shape)``, the most telling first."""
        parts = states.unbind(-1 - len(self.shape))[: self.flow_channels]
        return {"u": parts[0]} if len(parts) == 1 else {f"u{i}": u for i, u in enumerate(parts)}

    def methods(self) -> dict[str, Method]:
        """Its classical solvers by name. The first is an ``Implicit``, and the default."""
        kind = type(self)
        if kind.residual is Problem.residual and kind.tendency is not Problem.tendency:
            return methods_for_tendency(self)
        return {"implicit": Implicit(self)}

    @property
    def adapter(self) -> Adapter:
        """How a network meets it: inputs, loss and noise."""
        return Adapter(self)

    @property
    def judge(self) -> Judge:
        """How its solvers are judged: errors, trivial answers and gauges."""
        return Judge(self)

    @property
    def painter(self) -> Painter:
        """How it is drawn."""
        return Painter(self)

    # What follows from that.

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's size per axis. A single number stands for a square."""
        return tuple(self.grid) if isinstance(self.grid, (tuple, list)) else (self.grid, self.grid)

    @property
    def flow_channels(self) -> int:
        """How many of the first channels are predicted."""
        return self.channels - self.given_channels

    def initial_states(self, count: int, seed: int = 0, **options: Any) -> Tensor:
        """States that training never saw. A problem may take options, such as an obstacle."""
        self.judge.refuse(options)
        return self.sample(count, unseen_seed(seed))

    def solve(
        self, states: Tensor, steps: int, every: int = 1, method: str | None = None
    ) -> Tensor:
        """Frames ``0, every, 2 * every, ...`` up to ``steps``, by one of :meth:`methods`."""
        wanted, solver = frame_numbers(steps, every), method_of(self, method) if method else self
        return collect(solver.frames_at(states, wanted), len(wanted))

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        """The first method's frames with these ascending step numbers, one at a time."""
        return method_of(self).frames_at(states, wanted)

    def check_states(self, states: Tensor) -> None:
        """Raise unless ``states`` is a finite batch of this problem's states."""
        self.check_shape(states, "batch")
        # The sum takes one pass, but may overflow.
        if not (states.detach().sum().isfinite() or states.isfinite().all()):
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
