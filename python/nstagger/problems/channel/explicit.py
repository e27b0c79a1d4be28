"""The channel by explicit Runge-Kutta steps, which land only on the frames that are wanted.

A scene holds for the whole ``dt`` that it ends, as in the residual. Where it differs from the last
one, the flow first takes the impulse that fits it to the solids.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nstagger_kernels.flow import (
    Fluid,
    HeldFaces,
    Outline,
    advance_channel,
    advance_duct,
    each_flow,
    levelled,
    outline_of,
    projected,
)

from ...classical.method import Method, Rival
from . import forces, geometry, outlet
from .momentum import Momentum, ghost_weights
from .pressure import Paths

# As shares of the fastest speed: the slip that a 3D impulse leaves, and what counts as rigid.
_SLIP, _ROUNDING = 2e-3, 1e-3
_MOST_IMPULSE_ITERATIONS = 40
# Points times frames that take some milliseconds.
_LONG_RUN = 200_000


class RungeKutta(Method):
    """Differentiable in the states, which hold the inflow. A frame's pressure is of its instant.

    Args:
        step_share: Of the longest stable step.
        balance: Gets the force on the first state's bodies at every ``dt``.
    """

    is_differentiable = is_preferred = True

    def __init__(
        self, problem: Any, step_share: float = 1.0, balance: forces.Balance | None = None
    ) -> None:
        super().__init__(problem)
        self.step_share, self._balance = step_share, balance

    def feeding(self, gauge: Any) -> Method | None:
        is_balance = type(gauge) is forces.Balance
        return RungeKutta(self.problem, self.step_share, gauge) if is_balance else None

    def march(self, states: Tensor) -> Iterator[Tensor]:
        return self.land_on(states, itertools.count(1))

    def land_on(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        kind = _PlaneFlow if self.problem.dims == 2 else _SpaceFlow
        flows = [kind(self.problem, state, self.step_share) for state in states]
        for before, step in itertools.pairwise(itertools.chain([0], wanted)):
            if step > before:
                is_long = (step - before) * states[0, 0].numel() >= _LONG_RUN
                advance = partial(kind.advance, steps=step - before)
                later, felt = zip(*each_flow(advance, flows, states, is_long), strict=True)
                if self._balance is not None:
                    self._balance.add(felt[0])
                states = torch.cat(later)
            yield states

    def fitted(self, states: Tensor) -> Tensor:
        """2D states after the impulse that fits each flow to its solids. The pressure stays."""
        later = states.clone()
        for state in later:
            state[0] = _PlaneFlow(self.problem, state, self.step_share).fitted()
        return later

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        def run(share: float, states: Tensor) -> Tensor:
            return next(RungeKutta(self.problem, share).land_on(states, [steps]))

        if self.step_share == 1:
            yield [Rival(f"explicit, step x {s:g}", partial(run, s)) for s in (1, 0.5)]


def _require_path(kinds: Tensor) -> None:
    from scipy import ndimage

    pools = ndimage.label(kinds[geometry.interior(kinds.shape)].cpu() == geometry.FLUID)[0]
    if not np.intersect1d(pools[0], pools[-1]).any():
        raise ValueError("the solids leave no path from the inlet to the outlet; move one")


class _Flow:
    """One state's flow between frames. Forces and pressures are over the density."""

    def __init__(self, problem: Any, state: Tensor, step_share: float) -> None:
        self._problem, self._step_share, self._scheme = problem, step_share, problem._scheme
        self._flow, self._scene = state[None].tensor_split([problem.flow_channels], 1)
        _require_path(self._scene[0, 0])
        self._fluid = Fluid(problem.viscosity / problem.density, self._scheme.conservative)
        self._is_fitted = False
        # What the last impulse adds to the pressure of the frame that follows it.
        self._kick: Tensor | float = 0.0

    def advance(self, steps: int) -> tuple[Tensor, np.ndarray]:
        """Returns the state, and the force on the bodies in each step, ``(steps, dims)``."""
        dt, dims, found = self._problem.dt, self._problem.dims, []
        while steps:
            later = self._problem.given_after(self._scene, 1)
            is_still, impulse, self._kick = torch.equal(later, self._scene), np.zeros(dims), 0.0
            if not (is_still and self._is_fitted):
                gained = forces.momentum_within(later) - forces.momentum_within(self._scene)
                self._scene, self._is_fitted = later, True
                impulse = (self._fit() + gained[0]).detach().cpu().numpy()
            count = steps if is_still else 1
            log = self._run(count * dt).numpy()
            middles, wanted = log[:, 0].cumsum() - log[:, 0] / 2, (np.arange(count) + 0.5) * dt
            force = np.stack([np.interp(wanted, middles, x) for x in log.T[2 : 2 + dims]], 1)
            force[0] += impulse / dt
            found.append(force)
            steps, self._kick = steps - count, self._kick if count == 1 else 0.0
        state = self._problem.adapter.as_states(self._potential_and_pressure(), self._scene)
        return state, self._problem.density * np.concatenate(found)

    def _outflow(self) -> Tensor:
        return outlet.speed(self._scene)[0] * self._scheme.open_outlet

    def _fit(self) -> Tensor:
        """Take up the scene. Returns the impulse on its bodies."""
        raise NotImplementedError

    def _run(self, duration: float) -> Tensor:
        """Returns the steps' log."""
        raise NotImplementedError

    def _potential_and_pressure(self) -> Tensor:
        raise NotImplementedError


class _PlaneFlow(_Flow):
    def __init__(self, problem: Any, state: Tensor, step_share: float) -> None:
        super().__init__(problem, state, step_share)
        self._potential, self._solid = state[0], torch.zeros(0, dtype=torch.bool)
        self._paths: Paths | None = None

    def fitted(self) -> Tensor:
        self._fit()
        return self._potential

    def _fit(self) -> Tensor:
        self._faces, self._velocity = geometry.boundary_faces(self._scene)
        if not torch.equal(solid := self._scene[0, 0].cpu() > 0, self._solid):
            self._factor(solid)
        moving = _on_solids(self._potential, self._scene[0, 1:3], self._outline, self._parts)
        fitted, impulse = levelled(self._potential - moving, self._outline)
        self._kick = (fitted + moving - self._potential) / self._problem.dt
        self._potential = fitted + moving
        return impulse

    def _factor(self, solid: Tensor) -> None:
        from scipy import ndimage

        movable = self._faces * geometry.masks(self._faces, 2).movable
        ghosts = ghost_weights(movable)[0] if self._scheme.sharp else None
        labels = torch.from_numpy(ndimage.label(solid)[0])
        felt = torch.isin(labels, labels[self._scene[0, 0].cpu() == geometry.BODY].unique())
        self._outline = outline_of(labels, ghosts, self._potential, felt)
        within = solid * geometry.masks(solid.float(), 2).inside
        parts = torch.from_numpy(ndimage.label(within)[0]).to(self._outline.solid)
        self._parts = parts.flatten()[self._outline.solid] - 1
        self._solid, self._paths = solid, None

    def _run(self, duration: float) -> Tensor:
        self._potential, self._rate, log = advance_channel(
            self._potential, self._outflow(), self._outline, self._fluid, duration, self._step_share
        )
        return log

    def _potential_and_pressure(self) -> Tensor:
        self._paths = self._paths or Paths(self._faces[0] == 0)
        frozen = pad(self._potential[None], (0, 0, 0, 0, 0, 1)).expand(1, 2, 1, -1, -1, -1)
        momentum = Momentum(self._faces[None], self._velocity[None], self._scheme)
        inertia = self._problem.density * geometry.velocity((self._rate + self._kick)[None], 2)
        pressure = self._paths.summed(-inertia - momentum.residual(frozen)[0, 0])
        return torch.stack([self._potential, pressure])[None]


def _on_solids(potential: Tensor, velocity: Tensor, outline: Outline, parts: Tensor) -> Tensor:
    """The potential of each solid's rigid motion, near the level that it has; zero elsewhere.

    ``parts`` numbers the solids within the frame. A wall takes the frame's level.
    """
    nodes, height, flat = outline.solid, potential.shape[1], potential.flatten()
    if not len(nodes):
        return torch.zeros_like(potential)

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(int(parts.max()) + 1).index_add(0, parts, values)[parts]

    sizes, is_body = total(flat.new_ones(len(nodes))), outline.level_of > 0
    x, y = (
        at - total(at) / sizes for at in ((nodes // height).to(flat), (nodes % height).to(flat))
    )
    u, v = velocity.flatten(1)[:, nodes]
    spin = total(x * v - y * u) / total(x * x + y * y).clamp(min=1e-6) * is_body
    along, across = (total(part) / sizes * is_body for part in (u, v))
    noticeable = _ROUNDING * velocity.detach().abs().max()
    if torch.hypot(u - along + spin * y, v - across - spin * x).max() > noticeable:
        raise ValueError(
            "the explicit method needs each body to move rigidly, and what joins a wall to stand "
            "still; mend the solids' velocity, or use the implicit method"
        )
    rigid = along * y - across * x - spin / 2 * (x * x + y * y)
    around = nodes[:, None] + nodes.new_tensor([-height, -1, 1, height])
    on_frame = 1 - geometry.masks(potential, 2).inside.flatten()[around]
    joined = total((flat[around] * on_frame).sum(1)) / total(on_frame.sum(1)).clamp(min=1)
    if ((flat[around] - joined[:, None]) * on_frame).abs().max() > noticeable * height:
        raise ValueError("a wall covers an opening, or leaves no path for the flow; move it")
    level = torch.where(is_body, total(flat[nodes] - rigid) / sizes, joined)
    return torch.zeros_like(flat).index_copy(0, nodes, rigid + level).view_as(potential)


class _SpaceFlow(_Flow):
    def __init__(self, problem: Any, state: Tensor, step_share: float) -> None:
        super().__init__(problem, state, step_share)
        self._first_velocity = geometry.velocity(state, 3)
        self._fields = torch.cat([self._first_velocity, state[3:4] / problem.density])

    def _fit(self) -> Tensor:
        faces, velocity = (x[0] for x in geometry.boundary_faces(self._scene))
        held = (faces * geometry.masks(faces, 3).movable).flatten().nonzero()[:, 0]
        felt = geometry.boundary_faces(forces.bodies_of(self._scene))[0].flatten()[held]
        self._held = HeldFaces(held, velocity.flatten()[held], felt)
        pushes = self._least_impulse(_SLIP * velocity.detach().abs().max())
        if pushes is None:
            return felt.new_zeros(3)
        change, pressure = projected(self._on_faces(pushes))
        self._fields = self._fields + pad(change, (0, 0) * 3 + (0, 1))
        self._kick = pressure / self._problem.dt
        return -self._on_faces(pushes * felt).sum((1, 2, 3))

    def _on_faces(self, values: Tensor) -> Tensor:
        field = torch.zeros_like(self._first_velocity)
        return field.flatten().index_copy(0, self._held.faces, values).view_as(field)

    def _least_impulse(self, allowed: Tensor) -> Tensor | None:
        """On the solid faces, by conjugate gradients. The steps remove what slip is left."""
        faces, pushes = self._held.faces, None
        direction = slip = self._held.velocity - self._fields.flatten()[faces]
        for _ in range(_MOST_IMPULSE_ITERATIONS):
            if not (size := slip @ slip) > len(faces) * allowed**2:
                break
            effect = projected(self._on_faces(direction))[0].flatten()[faces]
            length = size / (direction @ effect)
            pushes = length * direction if pushes is None else pushes + length * direction
            slip = slip - length * effect
            direction = slip + slip @ slip / size * direction
        return pushes

    def _run(self, duration: float) -> Tensor:
        self._fields, log = advance_duct(
            self._fields, self._outflow(), self._held, self._fluid, duration, self._step_share
        )
        return log

    def _potential_and_pressure(self) -> Tensor:
        """The potential's change is summed from the inlet, so it has no part along x."""
        _, sideways, upwards = pad(
            (self._fields[:3] - self._first_velocity)[:, :-1].cumsum(1), (0, 0, 0, 0, 1, 0)
        )
        a_x, a_y, a_z, _ = self._flow[0]
        pressure = self._problem.density * (self._fields[3] + self._kick)
        return torch.stack([a_x, a_y + upwards, a_z - sideways, pressure])[None]
