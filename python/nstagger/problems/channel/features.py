"""What a network sees of a flow. Stored solvers depend on these channels and their scales."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from ..parts import Layout
from ..scene_problem import Review, SceneAdapter
from . import geometry, long_waves, outlet
from .geometry import Scheme
from .momentum import Momentum

# The networks' unit of speed, in cells a step.
_USUAL_COURANT = 3.0
# Corrections grow with the residual that they mend, so without a bound a bad one feeds on itself.
_LARGEST_CORRECTION = 1.5


class ChannelAdapter(SceneAdapter):
    extra_inputs = ("vorticity", "tendency", "transport")

    def first_guess(self, flow: Tensor, scenes: Tensor, steps: range) -> Tensor:
        if self.problem.outlet != "open":
            return flow[:, None]
        drifted = outlet.drifted(flow, scenes, [step * self.problem.dt for step in steps])
        return outlet.with_potential(flow[:, None], drifted)

    def network_inputs(self, flow: Tensor, scenes: Tensor, extra: Collection[str]) -> Tensor:
        return inputs(flow, scenes, extra, self.problem._scheme)

    def input_count(self, scenes: int, extra: Collection[str]) -> int:
        if "transport" in extra:
            raise ValueError(
                "the input 'transport' is of a guess's residual; set model.passes above 1"
            )
        return inputs(*self._blank(scenes), extra, self.problem._scheme).shape[1]

    def reviewer(
        self, flow: Tensor, scenes: Tensor, extra: Collection[str]
    ) -> Callable[[Tensor], Review]:
        return reviewer(flow, scenes, extra, self.problem._scheme)

    def review_count(self, scenes: int, extra: Collection[str]) -> int:
        if "tendency" in extra:
            raise ValueError(
                "model.passes already see the residual; leave the input 'tendency' out"
            )
        flow, later = self._blank(scenes)
        review = reviewer(flow, later, extra, self.problem._scheme)
        return review(torch.stack([flow] * scenes, 1)).inputs().shape[1]

    def _blank(self, scenes: int) -> tuple[Tensor, Tensor]:
        """A small flow and its scenes, on which inputs count themselves."""
        problem = self.problem
        frames = torch.zeros(1, scenes, problem.channels, *[16] * problem.dims, device="cpu")
        return frames[:, 0, : problem.flow_channels], frames[:, :, problem.flow_channels :]

    def free_entries(self, scenes: Tensor) -> Tensor:
        problem = self.problem
        free = geometry.masks(scenes, problem.dims).free.expand(len(scenes), -1, *problem.grid)
        if problem.dims == 3:
            return free
        return torch.stack([free[:, 0] * (scenes[:, 0] != geometry.WALL), free[:, 1]], 1)

    def as_states(self, flow: Tensor, scenes: Tensor) -> Tensor:
        """The pressure gets a mean of zero, and is zero where no fluid feels it."""
        cells = geometry.open_cells(geometry.boundary_faces(scenes.detach())[0])
        axes, pressure = tuple(range(2, flow.dim())), flow[:, -1:]
        mean = (pressure * cells).sum(axes, keepdim=True) / cells.sum(axes, keepdim=True)
        return torch.cat([flow[:, :-1], (pressure - mean) * cells, scenes], 1)

    def loss(self, lanes: Tensor, layout: Layout, smoothing: float = 0.0) -> Tensor:
        if not self.is_as_shipped:
            return super().loss(lanes, layout, smoothing)
        problem = self.problem
        flow, later = (
            lanes[:, :, :, : problem.flow_channels],
            lanes[:, 1:, :, problem.flow_channels :],
        )
        scenes = layout.merge(later.detach().flatten(0, 1)).unflatten(0, later.shape[:2])
        loss = problem.flow_loss(flow, scenes, layout)
        if not smoothing:
            return loss
        frames = layout.merge(lanes.flatten(0, 1)).unflatten(0, lanes.shape[:2])
        return loss + long_waves.extra_loss(problem.residual(frames), smoothing)

    def perturbed(self, states: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        flow, scene = states.tensor_split([problem.flow_channels], 1)
        change = disturbance(flow, scene, noise, problem._scheme)
        return torch.cat([flow + change * self.free_entries(scene), scene], 1)

    def scales(self) -> tuple[list[float], list[float]]:
        problem = self.problem
        speed = problem._speed
        flow = [
            *[speed * problem.grid[1]] * (problem.flow_channels - 1),
            8 * problem.density * speed**2,
        ]
        scene = [geometry.BODY, *[speed] * problem.dims, 1]
        pressure = problem.density * (_USUAL_COURANT / problem.dt) ** 2
        return [*[_USUAL_COURANT / 4] * (problem.flow_channels - 1), pressure / 8], [*flow, *scene]

    def steepness(self, states: Tensor) -> Tensor:
        return geometry.fastest(states, self.problem.dims) / (4 * self.problem._speed)


def inputs(flow: Tensor, scenes: Tensor, extra: Collection[str], scheme: Scheme) -> Tensor:
    """Velocity, pressure, each scene's solids, and the slip on the first one's.

    The ``tendency`` adds the residual of a step that changes nothing, with its curl and divergence.
    """
    dims, speed, rate = flow.dim() - 2, _USUAL_COURANT / scheme.dt, scheme.density / scheme.dt
    faces, wall_velocity = geometry.boundary_faces(scenes[:, 0])
    faces, masks = outlet.left_open(faces, scheme), geometry.masks(flow, dims)
    velocity = geometry.velocity(flow, dims) * (masks.meaningful * (1.5 / speed))
    found = [velocity, flow[:, -1:] * (2 / scheme.density / speed**2), scenes[:, :, 0].clamp(max=1)]
    if "vorticity" in extra:
        found.append(geometry.swirl(velocity, dims) * (3 * masks.inside))
    if "tendency" not in extra:
        slip = (4 * velocity - 6 / speed * wall_velocity) * faces * masks.inside
        return torch.cat([*found, slip], 1)
    frozen = flow[:, None, None].expand(-1, 2, *[-1] * flow.dim())
    defect = Momentum(rate * faces[:, None], wall_velocity[:, None], scheme).residual(frozen)[:, 0]
    return torch.cat([*found, *_with_derivatives(defect * (8 / rate / speed), dims)], 1)


def reviewer(
    flow: Tensor, scenes: Tensor, extra: Collection[str], scheme: Scheme
) -> Callable[[Tensor], Review]:
    """A review shows the mean velocity, the last solids, and the residuals scaled to one size.

    Its error is the residuals' root mean square, slip included, over ``ρ U²`` at the inflow.
    """
    dims, speed, rate = flow.dim() - 2, _USUAL_COURANT / scheme.dt, scheme.density / scheme.dt
    faces, wall_velocity = geometry.boundary_faces(scenes.flatten(0, 1))
    weights = rate * outlet.left_open(faces, scheme)
    weights, wall_velocity = (x.unflatten(0, scenes.shape[:2]) for x in (weights, wall_velocity))
    momentum = Momentum(weights, wall_velocity, scheme)
    masks, solid = geometry.masks(flow, dims), scenes[:, -1, :1].clamp(max=1)
    advection = scheme.density * scenes[:, -1, 1, 0].detach().flatten(1).square().amax(1)

    def review(guess: Tensor) -> Review:
        frames = torch.cat([flow[:, None], guess], 1)
        defect = momentum.residual(frames[:, :, None])
        size = (dims * defect.square().flatten(1).mean(1) + 1e-20).sqrt()

        def channels() -> Tensor:
            each = size.view(-1, *[1] * (dims + 1))
            velocity = geometry.velocity(frames[:, :, :-1].mean(1), dims)
            found = [velocity := velocity * (masks.meaningful * (1.5 / speed)), solid]
            if "vorticity" in extra:
                found.append(geometry.swirl(velocity, dims) * (3 * masks.inside))
            found.append((each.log() / 3 + 1.5).expand_as(solid))
            residuals = _with_derivatives(defect * (0.5 / each[:, None]), dims)
            found += [part.flatten(1, 2) for part in residuals]
            if "transport" in extra:
                found.append(_slope_along(velocity, residuals[1].flatten(1, 2)))
            return torch.cat(found, 1)

        unit = (size * (4 / rate / speed)).clamp(max=_LARGEST_CORRECTION)
        return Review(defect, size.detach() / advection, unit, channels)

    return review


def _with_derivatives(faces: Tensor, dims: int) -> tuple[Tensor, Tensor, Tensor]:
    """A field on faces, its curl and its divergence."""
    spreads = [u.roll(-1, c - dims) - u for c, u in enumerate(faces.split(1, -1 - dims))]
    return faces, geometry.swirl(faces, dims), sum(spreads[1:], spreads[0])


def _slope_along(velocity: Tensor, fields: Tensor) -> Tensor:
    """Half of ``u·∇``, which a lane that skips the next points could not form itself."""
    total = torch.zeros_like(fields)
    for axis, speed in enumerate(velocity.split(1, 1), 2):
        total = total.addcmul(speed, fields.roll(-1, axis) - fields.roll(1, axis), value=0.25)
    return total


def disturbance(flow: Tensor, scenes: Tensor, noise: Tensor, scheme: Scheme) -> Tensor:
    """In proportion to the local speed, since a network goes unstable where the flow is fast."""
    speed = geometry.velocity(flow, flow.dim() - 2).square().sum(1, keepdim=True).sqrt()
    smooth = noise
    for axis in range(2, noise.dim()):
        smooth = smooth + (smooth.roll(1, axis) + smooth.roll(-1, axis)) / 2
    change = (noise + smooth) / 2 * speed * (scenes[:, :1] == geometry.FLUID)
    change[:, -1] *= scheme.density / scheme.dt
    return change
