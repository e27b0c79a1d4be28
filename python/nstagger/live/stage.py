"""``Stage``: how a 2D problem is set up, changed and shown on the page."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from .. import schema
from ..classical.method import Method
from ..io.writers import Series, writer_for
from ..limits import require_count
from ..problems import Problem
from ..problems.domain import Mesh
from ..problems.yardsticks import UNFAMILIAR
from ..report import Report
from ..runtime.solver import Solver
from .messages import Wishes

_MOST_POINTS = 1 << 20
_MESH_PIXELS = 400
# A run to the horizon lasts about so many frames.
_FRAMES_A_HORIZON = 200
# States that are drawn to find the range of a parameter that has none declared.
_PROBED_STATES = 16

Columns = Mapping[str, np.ndarray]


class Slider(NamedTuple):
    name: str
    low: float
    high: float
    value: float
    logarithmic: bool = False


class Stage:
    """Tabs share it, so it keeps nothing of theirs.

    Args:
        name: What the commands that it shows call the solver or the config.
        horizon: The usual length of a run, in steps.

    Attributes:
        stride: The steps from one frame to the next.
        leaps: The network reaches its horizon in one call, with no frames on the way. The page
            then shows that end, and each change starts the run again.
        columns: What :meth:`row` gives.
    """

    scene_file = "scene.npz"
    columns: tuple[str, ...]

    def __init__(self, name: str, problem: Problem, solver: Solver | None, horizon: int) -> None:
        self.name, self.solver, self.horizon = name, solver, horizon
        self.problem: Any = problem
        if len(problem.shape) != 2 and not isinstance(problem.space, Mesh):
            raise ValueError(
                f"the page shows 2D problems, and this one's grid is {format_shape(problem.shape)}"
                "; `nstagger simulate` and `nstagger solve` draw it"
            )
        require_count("the number of points", math.prod(problem.shape), most=_MOST_POINTS)
        self.period = solver.stepper.steps if solver else 1
        self.leaps = bool(solver and not solver.stepper.joint_frames and 2 * self.period > horizon)
        self.stride = self.period if self.leaps else self._stride()
        self.method_name, method = self._method()
        self.engines: dict[str, Solver | Method] = {"network": solver} if solver else {}
        self.engines["classical"] = method
        self._prepare()

    def setup(self) -> dict[str, Any]:
        """What the page needs to know before the first frame."""
        space, solver = self.problem.space, self.solver
        sides = self.shape if isinstance(space, Mesh) else [axis.length for axis in space.axes]
        lanes = solver and {
            "factors": None if isinstance(space, Mesh) else solver.model.spatial_factors,
            "period": self.period,
            "joint": solver.stepper.joint_frames,
            "independent": solver.stepper.lanes_are_independent,
        }
        return {
            "name": self.name,
            "problem": type(self.problem).__name__,
            "grid": format_shape(self.problem.shape) + " triangles" * isinstance(space, Mesh),
            "shape": self.shape,
            "aspect": sides[0] / sides[1],
            "engines": list(self.engines),
            "method": self.method_name,
            "stride": self.stride,
            "leaps": self.leaps,
            "fields": self.fields,
            "sliders": [slider._asdict() for slider in self.sliders],
            "lanes": lanes,
            "sceneFile": self.scene_file,
        }

    def check(self, wishes: Wishes) -> None:
        """Raise unless the page could have sent these."""
        engines = wishes.engines
        if not engines or len(set(engines) & self.engines.keys()) != len(engines):
            raise ValueError(f"the engines must be among {', '.join(self.engines)}")
        if wishes.field not in self.fields:
            raise schema.unknown("field", wishes.field, self.fields)
        if len(wishes.values) != len(self.sliders):
            raise ValueError(f"there are {len(self.sliders)} sliders")
        for slider, value in zip(self.sliders, wishes.values, strict=True):
            if not slider.low <= value <= slider.high:
                raise ValueError(f"{slider.name} lies from {slider.low:g} to {slider.high:g}")
        for name in ("seed", "steps", "resets", "serial"):
            require_count(name, getattr(wishes, name), least=0, most=1 << 31)

    def start(self, wishes: Wishes) -> Tensor:
        return self.changed(self.problem.initial_states(1, wishes.seed), wishes)

    def changed(self, states: Tensor, wishes: Wishes) -> Tensor:
        """The same flow in the scene that is now wished for."""
        states = states.clone()
        for channel, value in zip(self._parameters, wishes.values, strict=True):
            states[:, channel] = value
        return states

    def write_scene(self, path: Path, wishes: Wishes) -> None:
        writer_for(path)(path, Series(self.problem, iter([self.start(wishes)]), range(1)))

    def command(self, engine: str, wishes: Wishes, steps: int) -> str:
        """It runs the saved scene from its start, for so many steps or else to the horizon."""
        unit = math.lcm(20, self.period)  # so that the steps divide into a film's frames
        steps = max(math.ceil(steps / unit) * unit, self.horizon)
        verb = "simulate" if engine == "network" else "solve"
        method = f" --method {self.method_name}" * (engine == "classical")
        return f"nstagger {verb} {self.name} {self._scene_flags(wishes)} --steps {steps}{method}"

    def picture(self, states: Tensor, field: str) -> np.ndarray:
        """Of :attr:`shape`; NaN where there is nothing to show."""
        values = self.problem.painter.views(states[0])["y"][field].numpy()
        cells = self._mesh_cells
        return values if cells is None else np.where(cells < 0, np.nan, values[cells])

    def limits(self, field: str, wishes: Wishes) -> tuple[float, float] | None:
        """Of the colour bar, unless it follows the values."""
        return None

    def stream_function(self, states: Tensor) -> Tensor | None:
        """If there is a flow to carry smoke, one whose curl is in cells a step."""
        problem = self.problem
        if isinstance(problem.space, Mesh) or not {"psi", "omega"} <= set(self.fields):
            return None
        cell = math.prod(axis.spacing for axis in problem.space.axes)
        return problem.fields(states)["psi"][0] * problem.dt / cell

    def row(self, states: Tensor, readings: Report) -> list[float]:
        """What is plotted and saved of this frame."""
        return [u.square().mean().sqrt().item() for u in self.problem.fields(states).values()]

    def figures(
        self, states: Tensor, columns: Columns, steps: int, earlier: dict[str, Any]
    ) -> dict[str, Any]:
        """What is read from the kept rows of the steps since the last change."""
        return {}

    def about(self, states: Tensor, wishes: Wishes) -> dict[str, Any]:
        """What the page says of a new scene."""
        return {}

    def doubts(self, first: Tensor, last: Tensor, steps: int) -> list[str]:
        """How the run between these states lies outside the network's range."""
        solver: Any = self.solver
        size = solver.stepper.size(last).item()
        grown = [f"the state is over {UNFAMILIAR:g} times any seen in training"] * (
            size > UNFAMILIAR
        )
        return self.problem.judge.yardstick.doubts(solver, first, steps) + grown

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape if self._mesh_cells is None else self._mesh_cells.shape

    def _prepare(self) -> None:
        states = self.problem.initial_states(1)
        self.fields = list(self.problem.fields(states))
        self.columns = tuple(f"{name}_rms" for name in self.fields)
        self._parameters = _parameters(self.problem, states)
        self.sliders = list(self._parameters.values())

    def _scene_flags(self, wishes: Wishes) -> str:
        return f"--states {self.scene_file}"

    def _stride(self) -> int:
        """A multiple or a divisor of ``s_T``, so that few time offsets have to run."""
        wanted, period = max(1, self.horizon // _FRAMES_A_HORIZON), self.period
        if wanted >= period:
            return wanted // period * period
        return max(d for d in range(1, wanted + 1) if period % d == 0)

    def _method(self) -> tuple[str, Method]:
        """The preferred one; else the quickest, so that the network meets a fair rival."""
        methods = list(self.problem.methods().items())
        if found := [each for each in methods if each[1].is_preferred]:
            return found[0]
        states, wanted = self.problem.initial_states(1), range(0, self.horizon + 1, self.stride)
        return next((m for m in reversed(methods) if m[1].is_shortcut(states, wanted)), methods[0])

    @functools.cached_property
    def _mesh_cells(self) -> np.ndarray | None:
        """The triangle under each pixel, or -1."""
        if not isinstance(mesh := self.problem.space, Mesh):
            return None
        from matplotlib.tri import Triangulation

        low, sides = mesh.points.min(0), np.ptp(mesh.points, axis=0)
        counts = np.maximum(2, (_MESH_PIXELS * sides / sides.max()).round().astype(int))
        x, y = (low[a] + sides[a] * (np.arange(n) + 0.5) / n for a, n in enumerate(counts))
        find = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.cells).get_trifinder()
        return np.asarray(find(*np.meshgrid(x, y, indexing="ij")))


def _parameters(problem: Any, first: Tensor) -> dict[int, Slider]:
    """By channel, the givens that are one number a state. Each begins as it is in ``first``."""
    if hasattr(problem, "varying"):
        ranges = {
            given.channel: (name, given.low, given.high, given.kind == "log_uniform")
            for name, given in problem.varying.items()
            if given.kind in ("uniform", "log_uniform")
        }
    else:
        channels = range(problem.flow_channels, problem.channels - problem.keeps_time)
        drawn = torch.cat([first, problem.sample(_PROBED_STATES)]) if channels else first
        ranges = {
            c: (f"given {c - channels.start + 1}", values.min().item(), values.max().item(), False)
            for c in channels
            if ((values := drawn[:, c].flatten(1)) == values[:, :1]).all()
        }
    return {
        c: Slider(name, low, high, min(max(first[0, c].flatten()[0].item(), low), high), is_log)
        for c, (name, low, high, is_log) in ranges.items()
        if low < high
    }
