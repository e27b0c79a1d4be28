"""``Tunnel``: the stage of a channel, in which one draws."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problems import Problem
from ..problems.channel import forces, geometry, obstacles, scenes, shapes
from ..problems.channel.explicit import RungeKutta
from ..problems.channel.placing import Pose
from ..problems.channel.wakes import inflow_of
from ..report import Report
from ..runtime.solver import Solver
from .messages import Wishes, packed, unpacked
from .stage import Columns, Slider, Stage

# The explicit method's set-up grows with the cube of this, and takes about a second here.
_LONGEST_OUTLINE = 2500
# In the bodies' heights: how far the flow travels before means are taken, and before they are
# shown even if they still drift.
_SETTLING, _LONG_ENOUGH = 15, 60
_DRIFT = 0.02

# Each object's name, size, place and angle. Lengths are in channel heights. A body on the
# centre line would shed late.
_READY = {
    "Cylinder": [("disc", 0.24, (0.62, 0.54), 0)],
    "Square": [("square", 0.2, (0.62, 0.54), 0)],
    "Wing": [("wing", 0.7, (0.8, 0.5), -18)],
    "Wedge": [("wedge", 0.24, (0.62, 0.54), 0)],
    "Two in a row": [("disc", 0.18, (0.5, 0.54), 0), ("disc", 0.18, (1.25, 0.5), 0)],
    "Two abreast": [("disc", 0.15, (0.62, 0.35), 0), ("disc", 0.15, (0.62, 0.66), 0)],
    "Empty": [],
}


def stage_for(name: str, problem: Problem, solver: Solver | None, horizon: int) -> Stage:
    kind = {"fields": Stage, "tunnel": Tunnel}[problem.painter.stage_kind]
    return kind(name, problem, solver, horizon)


class Tunnel(Stage):
    """Its one slider is the inflow, which the page shows as a Reynolds number."""

    scene_file = "scene.png"
    columns = ("drag_force", "lift_force", "drag_coefficient", "lift_coefficient")

    def setup(self) -> dict[str, Any]:
        ready = {name: packed(self._ready(objects)) for name, objects in _READY.items()}
        return super().setup() | {"tunnel": {"frame": geometry.FRAME[:2], "scenes": ready}}

    def check(self, wishes: Wishes) -> None:
        super().check(wishes)
        unpacked(wishes.drawing, self.shape)

    def start(self, wishes: Wishes) -> Tensor:
        return self.problem._switched_on(self._scene(wishes))

    def changed(self, states: Tensor, wishes: Wishes) -> Tensor:
        """As at the start, a classical impulse fits the flow to the solids. No time passes.

        The network could not: it never changes the potential within a wall.
        """
        problem, scene = self.problem, self._scene(wishes)
        if problem.inlet == "parabolic":
            scenes.make_parabolic(scene)
        given = torch.from_numpy(scene.channels(problem.dt)).to(states)[None]
        states = problem.sped_up(states, float(scene.inflow) / inflow_of(problem, states[0]))
        flow, earlier = states.tensor_split([problem.flow_channels], 1)
        later = problem.adapter.as_states(flow, given)
        try:
            problem.check_states(later)
            is_same = torch.equal(given[:, 0], earlier[:, 0])
            return later if is_same else RungeKutta(problem).fitted(later)
        except ValueError:  # a wall has reshaped an opening, and the old flow no longer fits it
            return self.start(wishes)

    def write_scene(self, path: Path, wishes: Wishes) -> None:
        from ..viz.fields import draw_mask

        draw_mask(path, torch.from_numpy(unpacked(wishes.drawing, self.shape)))

    def command(self, engine: str, wishes: Wishes, steps: int) -> str:
        has_solids = unpacked(wishes.drawing, self.shape).any()
        return super().command(engine, wishes, steps) if has_solids else ""

    def read_drawing(self, path: Path) -> str:
        mask = obstacles.read_mask(path, self.shape, Pose())
        if not mask[geometry.interior(self.shape)].any():
            raise ValueError(f"{path} shows no obstacle; it should be dark on a light background")
        return packed(mask)

    def picture(self, states: Tensor, field: str) -> np.ndarray:
        return self.problem.fields(states[0])[field].numpy()

    def limits(self, field: str, wishes: Wishes) -> tuple[float, float] | None:
        (speed,), problem = wishes.values, self.problem
        spin, push = 36 * speed / self.shape[1], problem.density * speed**2
        known = {"vorticity": (-spin, spin), "speed": (0, 1.8 * speed), "pressure": (-push, push)}
        return known.get(field)

    def stream_function(self, states: Tensor) -> Tensor:
        return states[0, 0] * self.problem.dt

    def row(self, states: Tensor, readings: Report) -> list[float]:
        return [readings.columns[name][-1] if readings else np.nan for name in self.columns]

    def figures(
        self, states: Tensor, columns: Columns, steps: int, earlier: dict[str, Any]
    ) -> dict[str, Any]:
        """Those that the commands print, once the flow has settled."""
        balance = self.problem.judge.gauge(states[0])
        if balance is None or not len(columns["drag_force"]):
            return {}
        balance.add(np.stack([columns["drag_force"], columns["lift_force"]], 1))
        found = balance.report()["forces"]
        drag, lift = (columns[f"{x}_coefficient"][found["from_step"] :] for x in ("drag", "lift"))
        travelled = (steps - len(drag)) * self.problem.dt * found["inflow"] / found["height"]
        if travelled < _SETTLING:
            return {"settling": travelled / _SETTLING}
        if "drag" in earlier or travelled > _LONG_ENOUGH:
            return found
        first, second = (half.mean() for half in np.array_split(drag, 2))
        drifts = forces.is_growing(lift) or abs(second - first) > _DRIFT * abs(second)
        return {"settling": 1} if drifts else found

    def about(self, states: Tensor, wishes: Wishes) -> dict[str, Any]:
        problem, kinds = self.problem, states[0, self.problem.flow_channels].numpy()
        height = forces.frontal_size(kinds)[0]
        length = height or self.shape[1] // 5
        return {
            "height": height,
            "length": length,
            "reynoldsPerSpeed": problem.density * length / problem.viscosity,
            "hasWall": bool((kinds[geometry.interior(self.shape)] == geometry.WALL).any()),
            "filled": packed((kinds != geometry.FLUID) & ~unpacked(wishes.drawing, self.shape)),
        }

    def _prepare(self) -> None:
        self.fields = ["vorticity", "speed", "pressure"]
        slowest, fastest = sorted(abs(speed) for speed in self.problem.inflow)
        usual = round(slowest + (fastest - slowest) / 4, 4)
        self.sliders = [Slider("inflow", round(fastest / 35, 4), 2 * fastest, usual, True)]

    def _scene_flags(self, wishes: Wishes) -> str:
        return f"--obstacle {self.scene_file} --inflow {wishes.values[0]:.6g}"

    def _stride(self) -> int:
        return 1

    def _scene(self, wishes: Wishes) -> scenes.Scene:
        drawing, (inflow,) = unpacked(wishes.drawing, self.shape), wishes.values
        if not drawing[geometry.interior(self.shape)].any():
            return scenes.empty(self.shape, inflow)
        try:
            scene = obstacles.scene_with(drawing, self.shape, inflow, Pose())
        except ValueError as error:  # its advice is for those who give a file
            raise ValueError(str(error).replace("the mask", "the drawing").split(";")[0]) from None
        solid = scene.kinds != geometry.FLUID
        inner = np.all([np.roll(solid, by, axis) for by in (-1, 1) for axis in (0, 1)], 0)
        if (outline := (solid & ~inner)[geometry.interior(self.shape)].sum()) > _LONGEST_OUTLINE:
            raise ValueError(
                f"the drawing's outline is {outline:,} cells long, and the page takes "
                f"{_LONGEST_OUTLINE:,}"
            )
        return scene

    def _ready(self, objects: list[Any]) -> np.ndarray:
        length, height = self.shape
        mask, unit = np.zeros(self.shape, bool), min(height, length / 3)
        for name, size, (x, y), angle in objects:
            place = geometry.FRAME[0] + round(x * unit) + 0.5, round(y * height) + 0.5
            mask |= shapes.object_mask(name, self.shape, Pose(size * unit, place, angle))
        return mask
