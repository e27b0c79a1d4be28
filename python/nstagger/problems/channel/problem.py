"""``Channel``: incompressible flow around obstacles, in 2D and 3D."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

import nstagger_kernels as nk

from ... import schema
from ...classical.method import FINE_SHARE, Method, require_room
from ...limits import require_count, require_number, require_positive
from ..domain import Grid, box
from ..judge import Judge
from ..parts import Adapter, Layout, Painter, Storage
from ..scene_problem import SceneProblem
from ..seeds import unseen_seed
from . import forces, geometry, implicit, obstacles, outlet, scenes
from .explicit import RungeKutta
from .features import ChannelAdapter
from .geometry import Scheme
from .momentum import Momentum, boundaries
from .placing import Pose
from .scenes import Scene
from .wakes import WakeJudge

_SHORTEST_SIDE = 20
_CHOICES = {
    "inlet": ("uniform", "parabolic"),
    "outlet": ("prescribed", "open"),
    "advection": ("advective", "conservative"),
    "surface": ("soft", "sharp"),
}


def _length(vectors: Tensor, axis: int) -> Tensor:
    """With a gradient of zero, and not NaN, where a vector is zero."""
    squares = vectors.square().sum(axis)
    return squares.masked_fill(is_zero := squares == 0, 1).sqrt().masked_fill(is_zero, 0)


@dataclass(frozen=True)
class Channel(SceneProblem):
    """``ρ (u_t + u·∇u) + ∇p = μ Δu`` with ``u = curl a``, on a marker-and-cell grid of spacing 1.

    Time steps follow the implicit midpoint rule. The fluid enters at one end of x and leaves at the
    other. A state's channels are the potential (one part in 2D, three
    in 3D), the pressure, each point's kind (0 fluid, 1 wall, 2 body), the solids' velocity and
    their motion. :meth:`sample` and :meth:`start` make states.

    Attributes:
        grid: ``(300, 100)`` and ``(128, 64, 64)`` are the paper's.
        viscosity: The dynamic viscosity μ.
        inflow: The range of speeds that :meth:`sample` draws from.
        scenes: What it draws from. By default ``cylinder``, ``box``, ``pipe`` and ``moving`` in
            2D, and ``box``, ``ball``, ``cylinder``, ``rod`` and ``moving`` in 3D.
        boundary_weight: Of the boundary loss in training. By default 20 in 2D and 1 in 3D.
        inlet: ``uniform`` through an opening, or ``parabolic`` from wall to wall, where an inflow
            is the parabola's peak.
        outlet: ``prescribed`` as the inlet is, or ``open``: the flow leaves as it arrives.
        advection: ``advective`` is the paper's stencil, which in 3D can gain energy and blow up.
            ``conservative`` is of the same order, and cannot.
        surface: ``soft`` is the paper's: the flow slides until half a cell inside a solid. In 2D,
            ``sharp`` stops it on the outline, and forces converge on much coarser grids.
    """

    grid: tuple[int, ...] = (300, 100)
    dt: float = 4.0
    density: float = 4.0
    viscosity: float = 0.1
    inflow: tuple[float, ...] = (0.2, 0.7)
    scenes: tuple[str, ...] = ()
    boundary_weight: float | None = None
    inlet: Literal["uniform", "parabolic"] = "uniform"
    outlet: Literal["prescribed", "open"] = "prescribed"
    advection: Literal["advective", "conservative"] = "advective"
    surface: Literal["soft", "sharp"] = "soft"
    stored_as: ClassVar[Storage] = Storage(
        sampling_settings=("inflow", "scenes", "boundary_weight"),
        training_may_change=("grid", "inflow", "scenes"),
    )

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Sequence) or len(self.grid) not in (2, 3):
            raise ValueError(f"grid needs 2 or 3 sizes, such as (300, 100); got {self.grid!r}")
        if not isinstance(self.inflow, Sequence) or len(self.inflow) != 2:
            raise ValueError(
                f"inflow is a range of speeds, such as (0.2, 0.7); got {self.inflow!r}"
            )
        for name in ("grid", "inflow", "scenes"):
            value = getattr(self, name)
            object.__setattr__(self, name, (value,) if isinstance(value, str) else tuple(value))
        for size, least in zip(self.grid, (2, 1, 1), strict=False):
            require_count("each side of the grid", size, least=least * _SHORTEST_SIDE, most=16_384)
        super().__post_init__()
        require_positive("density", self.density)
        require_positive("viscosity", self.viscosity)
        for speed in self.inflow:
            require_number("inflow", speed)
        require_positive("the fastest inflow", self._speed)
        if self.boundary_weight is not None:
            require_positive("boundary_weight", self.boundary_weight)
        for name in set(self.scenes) - set(scenes.names(self.dims)):
            raise schema.unknown("scene", name, scenes.names(self.dims))
        for name, known in _CHOICES.items():
            if getattr(self, name) not in known:
                raise schema.unknown(name, getattr(self, name), known)
        if self.surface == "sharp" and self.dims == 3:
            raise ValueError('surface = "sharp" is for 2D grids; leave it out in 3D')
        self._require_direction(min(self.inflow))

    @property
    def dims(self) -> int:
        return len(self.grid)

    @property
    def channels(self) -> int:  # type: ignore[override]
        return 3 * self.dims

    @property
    def given_channels(self) -> int:  # type: ignore[override]
        return self.dims + 2

    @property
    def space(self) -> Grid:
        return Grid(*box(self.grid, "nodes", in_cells=True), in_cells=True)

    def given_after(self, given: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            given = geometry.moved(given, self.dt)
        return given

    def methods(self) -> dict[str, Method]:
        return {
            "implicit": implicit.Anderson(self),
            "explicit": RungeKutta(self),
            "explicit-fine": RungeKutta(self, FINE_SHARE),
        }

    @property
    def adapter(self) -> Adapter:
        return ChannelAdapter(self)

    @property
    def judge(self) -> Judge:
        return WakeJudge(self)

    @property
    def painter(self) -> Painter:
        return _Painter(self)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Random scenes, each at the instant after the flow is switched on."""
        return self._sample(count, seed, None, None)

    def initial_states(self, count: int, seed: int = 0, **options: Any) -> Tensor:
        """The options are an ``obstacle`` and the keywords of :meth:`start`."""
        given = {name: value for name, value in options.items() if value is not None}
        if {"inflow", "reynolds"} <= given.keys():
            raise ValueError("the Reynolds number sets the inflow; leave one of the two out")
        obstacle = given.pop("obstacle", None)
        drawn = isinstance(obstacle, str) and obstacle in scenes.random_names(self.dims)
        if obstacle is not None and not drawn:
            if count > 1:
                raise ValueError(f"{obstacle} is one scene; leave --count out")
            return self.start(obstacle, **given)
        speeds = (given.pop("inflow"),) * 2 if "inflow" in given else self.inflow
        reynolds, length = given.pop("reynolds", None), given.pop("length", None)
        for name in given:
            raise ValueError(f"{name} is for an obstacle from a file; leave it out")
        chosen = replace(self, inflow=speeds, scenes=(obstacle,) if drawn else self.scenes)
        return chosen._sample(count, unseen_seed(seed), reynolds, length)

    def start(
        self,
        obstacle: str | os.PathLike[str] | np.ndarray | Tensor,
        inflow: float = 0.5,
        *,
        spin: float = 0.0,
        sway: Sequence[float] = (),
        period: float = 400.0,
        seed: int = 0,
        size: float | None = None,
        place: Sequence[float] | None = None,
        angle: float | Sequence[float] | None = None,
        reynolds: float | None = None,
        length: float | None = None,
    ) -> Tensor:
        """One state ``(1, C, *grid)``: the potential flow just after the inflow is switched on.

        Args:
            obstacle: A mask of the grid's shape, true on solids; a ``.npy`` mask; a picture of the
                channel or of the object alone; an airfoil's coordinates; in 3D an STL, OBJ or PLY
                surface; or the name of a scene, drawn with ``seed``. The fixed scenes are ``block``
                in 2D and ``cube`` in 3D.
            spin: The angular velocity of a free-standing obstacle's surface, about z.
            sway: Its amplitude along each axis, in cells.
            period: Of the sway, in time units.
            size: For an object from a file: its longest side, in cells.
            place: Its centre, in cells.
            angle: By which it is turned anticlockwise about z, in degrees. Three angles turn it
                about x, then y, then z.
            reynolds: In place of ``inflow``: ``ρ U D / μ``, with ``D`` the reference length.
            length: That length in cells, such as a wing's chord; by default the bodies' height.
                Force coefficients and the Strouhal number use it too.
        """
        require_number("inflow", inflow)
        require_count("seed", seed, least=0)
        self._require_direction(inflow)
        pose = Pose(size, place, angle)
        if isinstance(obstacle, str) and obstacle in scenes.names(self.dims):
            pose.require_unset(obstacle)
            scene = obstacles.drawn(obstacle, self.grid, inflow, np.random.default_rng(seed))
        else:
            scene = obstacles.scene_with(obstacle, self.grid, inflow, pose)
        self._set_speed(scene, reynolds, length)
        return self._switched_on(obstacles.set_in_motion(scene, spin, sway, period))

    def sped_up(self, states: Tensor, factor: Tensor | float) -> Tensor:
        """With the flow, the inflow and the solids' surfaces this many times as fast."""
        powers = [*[1] * (self.flow_channels - 1), 2, 0, *[1] * self.dims, 0]
        return states * factor ** states.new_tensor(powers).view(-1, *[1] * self.dims)

    def residual(self, frames: Tensor) -> Tensor:
        """Of momentum on fluid faces, and zero on the others: ``(B, T - 1, dims, *grid)``."""
        lanes, scene = self._as_lanes(frames)
        faces, velocity = boundaries(scene)
        return Momentum(faces, velocity, self._scheme).residual(lanes) * (1 - faces)

    def losses(self, frames: Tensor) -> Tensor:
        """The momentum and the boundary loss of frames ``dt`` apart: ``(B, T - 1, 2)``."""
        return self._losses(*self._as_lanes(frames), (1,) * self.dims)

    def forces(self, frames: Tensor) -> Tensor:
        """The fluid's force on all free-standing bodies, in grid units: ``(B, T - 1, dims)``.

        Frames are ``dt`` apart, and each force holds halfway between two. It is differentiable.
        """
        lanes, _ = self._as_lanes(frames)
        if nk.is_eager() and frames.is_cpu:  # on a GPU, looking would make the host wait
            forces.warn_of_walls(frames[:, 0, self.flow_channels], self.dims)
        return forces.on_bodies(lanes, frames[:, :, self.flow_channels :], self._scheme)

    def velocity(self, states: Tensor) -> Tensor:
        """On the faces, ``(..., dims, *grid)``. The outermost faces carry no meaning."""
        return geometry.velocity(states, self.dims)

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        """Speed, vorticity (in 3D its size) and pressure; zero on the outermost cells."""
        axis, velocity = -1 - self.dims, self.velocity(states)
        doubled = [u + u.roll(-1, c - self.dims) for c, u in enumerate(velocity.unbind(axis))]
        swirl = geometry.swirl(velocity, self.dims)
        for k, part in enumerate(swirl.unbind(axis) if self.dims == 3 else ()):
            edges = part + part.roll(-1, (k + 1) % 3 - 3)  # the four around a cell, along k
            swirl = swirl.select_scatter((edges + edges.roll(-1, (k + 2) % 3 - 3)) / 4, axis, k)
        found = {
            "speed": _length(torch.stack(doubled), 0) / 2,
            "vorticity": swirl.squeeze(axis) if self.dims == 2 else _length(swirl, axis),
            "pressure": states.select(axis, self.flow_channels - 1),
        }
        meaningful = geometry.masks(states, self.dims).meaningful
        return {name: field * meaningful for name, field in found.items()}

    def check_states(self, states: Tensor) -> None:
        super().check_states(states)
        scene, masks = states[:, self.flow_channels :].detach(), geometry.masks(states, self.dims)
        kinds, framed = scene[:, 0], 1 - masks.inside
        known = (kinds == geometry.FLUID) | (kinds == geometry.WALL) | (kinds == geometry.BODY)
        if not known.all() or ((kinds - geometry.WALL) * framed).any():
            raise ValueError(
                f"channel {self.flow_channels} must be 0 (fluid), 1 (wall) or 2 (body), and 1 on "
                "the frame; make states with sample() or start()"
            )
        faces, velocity = geometry.boundary_faces(scene)
        faces = outlet.left_open(faces, self._scheme) * (1 - masks.movable)
        slip = (self.velocity(states.detach()) - velocity) * faces * (framed * masks.meaningful)
        if (worst := slip.abs().max()) > 1e-2 * max(self._speed, velocity.abs().max().item()):
            raise ValueError(
                f"the flow through the frame is {worst.item():.3g} off the prescribed velocity; "
                "make states with sample() or start(), and change their inflow with sped_up()"
            )

    def flow_loss(self, lanes: Tensor, scenes: Tensor, layout: Layout) -> Tensor:
        """``(B, T - 1)`` for the flow's lanes ``(B, T, S, ...)``, and all scenes but the first."""
        losses = self._losses(lanes, scenes, layout.spatial_factors)
        weight = self.boundary_weight or (20.0 if self.dims == 2 else 1.0)
        return torch.add(losses[..., 0], losses[..., 1], alpha=weight)

    @property
    def _speed(self) -> float:
        return max(map(abs, self.inflow))

    @property
    def _scheme(self) -> Scheme:
        choices = self.outlet == "open", self.advection == "conservative", self.surface == "sharp"
        return Scheme(self.dt, self.density, self.viscosity, *choices)

    def _as_lanes(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The flow as one lane, and all scenes but the first."""
        self.check_shape(frames, "batch", "time")
        if frames.shape[1] < 2:
            raise ValueError("a residual needs 2 frames or more; got 1")
        return frames[:, :, None, : self.flow_channels], frames[:, 1:, self.flow_channels :]

    def _losses(self, lanes: Tensor, scene: Tensor, factors: tuple[int, ...]) -> Tensor:
        faces, velocity = geometry.boundary_faces(scene.flatten(0, 1))
        weights = outlet.left_open(geometry.loss_weights(faces), self._scheme)
        weights, velocity = (x.unflatten(0, scene.shape[:2]) for x in (weights, velocity))
        return Momentum(weights, velocity, self._scheme).losses(lanes, factors)

    def _require_direction(self, inflow: float) -> None:
        if self.outlet == "open" and inflow < 0:
            raise ValueError(f"an open outlet lies at +x, so the inflow cannot be {inflow:g}")

    def _sample(
        self, count: int, seed: int, reynolds: float | None, length: float | None
    ) -> Tensor:
        require_count("the number of states", count)
        require_count("seed", seed, least=0)
        require_room(self, count)
        names, states = self.scenes or tuple(scenes.RANDOM[self.dims]), []
        for index in range(count):
            random = np.random.default_rng([seed, index])
            name = names[random.integers(len(names))]
            speed = random.uniform(min(self.inflow), max(self.inflow))
            scene = obstacles.drawn(name, self.grid, speed, random)
            self._set_speed(scene, reynolds, length)
            states.append(self._switched_on(scene))
        return torch.cat(states)

    def _set_speed(self, scene: Scene, reynolds: float | None, length: float | None) -> None:
        if length is not None:
            require_positive("length", length)
            scene.length = length
        if reynolds is not None:
            require_positive("reynolds", reynolds)
            require_positive("the inflow that reynolds scales", speed := abs(scene.inflow))
            wanted = forces.inflow_at(reynolds, scene.kinds, scene.length, self._scheme)
            scene.velocity = scene.velocity * wanted / speed

    def _switched_on(self, scene: Scene) -> Tensor:
        if self.inlet == "parabolic":
            scenes.make_parabolic(scene)
        channels = torch.from_numpy(scene.channels(self.dt)).float()
        guess = channels.new_zeros(self.flow_channels, *self.grid)
        guess[-2] = torch.from_numpy(scene.potential())
        flow = implicit.potential_flow(guess[None], channels[None], self._scheme)
        flow[:, -1] = -self.density / 2 * self.fields(flow)["speed"].square()  # Bernoulli
        return self.adapter.as_states(flow, channels[None])


class _Painter(Painter):
    stage_kind = "tunnel"

    def scene_in_words(self, state: Tensor) -> str:
        return obstacles.in_words(state[self.problem.flow_channels :].cpu().numpy())

    def solids(self, states: Tensor) -> Tensor:
        return states.select(-1 - self.problem.dims, self.problem.flow_channels) > 0

    def cell_fields(self) -> tuple[str, ...]:
        return ("speed", "pressure") if self.problem.dims == 2 else ()

    def picture_frames(self) -> int:
        return 50 if self.problem.dims == 2 else 10
