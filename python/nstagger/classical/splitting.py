"""An equation as ``v_t = linear * v + rest(v, t)``, in a basis where ``linear`` is diagonal."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nstagger_kernels.constants import constant

from .bases import Basis
from .method import method_of
from .schemes import Time, exponential_step, exponential_weights

# Of a field's size: the disturbance that finds a linear part, and what may be left unexplained.
_NUDGE, _MISFIT = 1e-7, 1e-3
# Up to this rate times its length, a step of Runge-Kutta 4 is within 0.1% of the exponential.
_MILD = 0.5
# Past this, it would need so many parts that a bound on the diffusion is worth its own error.
_LIMITING = 20
POWER_ITERATIONS = 8

_fixed_weights = constant(exponential_weights)
_Tendency = Callable[[Tensor], Tensor]


class Split(NamedTuple):
    """
    Attributes:
        linear: To broadcast against the flow's modes, or None.
        rest: From modes and the time since the first states, to the other terms' modes.
        is_fixed: ``linear`` is the same tensor for any states.
        is_exact: It is the equation's own, and no mean or bound.
    """

    basis: Basis
    linear: Tensor | None
    rest: Callable[[Tensor, Any], Tensor]
    is_fixed: bool = False
    is_exact: bool = False

    def apply(self, function: Callable[[Tensor], Tensor], fields: Tensor) -> Tensor:
        """A function of the linear part, times fields that are shaped as the flow."""
        if self.linear is None:
            return function(fields.new_zeros(())) * fields
        return self.basis.to_fields(function(self.linear) * self.basis.to_modes(fields))

    def stepper(self, h: Time, order: int, like: Tensor) -> Callable[..., tuple[Tensor, Tensor]]:
        """From modes like these, their time and a count, to :func:`exponential_step`'s last.

        A fourth argument maps each stage's time to that at which the equation is read.
        """
        linear = _zero(like.device) if self.linear is None else self.linear
        is_fixed = (self.is_fixed or self.linear is None) and not isinstance(h, Tensor)
        weights = (_fixed_weights if is_fixed else exponential_weights)(
            linear, h, order, like.dtype
        )

        def advance(modes: Tensor, time: Time, count: int, at: Any = None) -> tuple[Tensor, Tensor]:
            rest = self.rest if at is None else lambda modes, t: self.rest(modes, at(t))
            for step in range(count):
                modes, estimate = exponential_step(modes, rest, time + step * h, h, weights)
            return modes, estimate

        return advance


@constant
def _zero(device: torch.device) -> Tensor:
    return torch.zeros((), device=device)


def split_of(problem: Any, states: Tensor) -> Split:
    """Of any problem whose residual has the shape of its flow."""
    return method_of(problem).split(states)


def is_stiff(linear: Tensor | None, h: float) -> bool:
    """Whether an explicit step would be the worse for this linear part."""
    return linear is not None and h * linear.detach().abs().max().item() > _MILD


def damped(split: Split, shape: Tensor, flow: Tensor, h: float) -> Split:
    """With a bound on the rest's diffusion moved to the linear part, if it would limit the step.

    Args:
        shape: How that diffusion grows with the mode, up to 1, for each field that may have any.
    """
    rates = _fastest_decay(split, flow.detach(), shape.flatten(2).any(2)[0].tolist(), h)
    if not (rates := rates * (rates * h > _LIMITING)).any():
        return split
    added = rates * shape

    def rest(modes: Tensor, time: float) -> Tensor:
        return torch.addcmul(split.rest(modes, time), added, modes)

    return Split(split.basis, -added if split.linear is None else split.linear - added, rest)


@torch.no_grad()
def _fastest_decay(split: Split, flow: Tensor, fields: list[bool], h: float) -> Tensor:
    """That the rest gives a disturbance of each field, by power iteration."""
    basis, dims = split.basis, tuple(range(1, flow.dim() - 1))
    modes, rates = basis.to_modes(flow), flow.new_zeros(*flow.shape[:2], *[1] * len(dims))
    resting = split.rest(modes, 0.0)
    for field in (index for index, is_tried in enumerate(fields) if is_tried):
        size = flow[:, field].abs().amax(dims, keepdim=True)
        size, nudge = 1e-3 * size.masked_fill(size == 0, 1), torch.zeros_like(flow)
        response = noise_like(flow)[:, field]
        for _ in range(POWER_ITERATIONS):
            nudge[:, field] = tried = size * response / response.abs().amax(dims, keepdim=True)
            moved = split.rest(modes + basis.to_modes(nudge), 0.0) - resting
            response = basis.to_fields(moved)[:, field]
            overlap, square = ((x * tried).sum(dims, keepdim=True) for x in (response, tried))
            rates[:, field] = (-overlap / square).nan_to_num(0, 0, 0)
            if not is_stiff(rates[:, field], h):
                break
    return rates


def noise_like(flow: Tensor) -> Tensor:
    seeded = torch.Generator().manual_seed(0)
    return torch.randn(flow[:1].shape, generator=seeded, dtype=flow.dtype, device="cpu").to(flow)


def _unsplit(problem: Any, tendency: _Tendency, states: Tensor) -> Split:
    given, free = states[:, problem.flow_channels :], problem.space.on_free_points
    given_after = functools.lru_cache(2)(functools.partial(problem.given_after, given))

    def rest(flow: Tensor, time: float) -> Tensor:
        if problem.given_channels:
            share, steps = math.modf(time / problem.dt)
            now, later = given_after(int(steps)), given_after(int(steps) + 1)
            flow = torch.cat([flow, now if now is later else now.lerp(later, share)], 1)
        return free(tendency(flow))

    return Split(Basis(), None, rest)


def probed(problem: Any, tendency: _Tendency, states: Tensor, h: float) -> Split:
    """The linear part is the response to a small disturbance of each state's mean.

    The rest is what that leaves, so the choice changes the steps' error and never the equation.
    """
    basis, whole = (
        Basis.of(problem.space, problem.flow_channels),
        _unsplit(problem, tendency, states),
    )
    if not (basis.axes and h):
        return whole
    linear = _response(basis, tendency, states.detach().double(), problem.flow_channels)
    if not is_stiff(linear, h):
        return whole
    linear = linear.to(states.dtype.to_complex() if basis.is_complex else states.dtype)

    def rest(modes: Tensor, time: float) -> Tensor:
        rates = basis.to_modes(whole.rest(basis.to_fields(modes), time))
        return torch.addcmul(rates, linear, modes, value=-1)

    return Split(basis, linear, rest)


@torch.no_grad()
def _response(basis: Basis, tendency: _Tendency, states: Tensor, count: int) -> Tensor:
    """Per state, field and mode. Zero for a field whose response is not diagonal."""
    dims = tuple(range(2, states.dim()))
    mean = states.mean(dims, keepdim=True).expand_as(states).contiguous()
    size = states[:, :count].abs().amax(dims, keepdim=True)
    size, resting = _NUDGE * size.masked_fill(size == 0, 1), tendency(mean)

    def response(disturbance: Tensor) -> Tensor:
        rates, nudge = [], size / disturbance.abs().max()
        for field in range(count):
            nudged = mean.clone()
            nudged[:, field] += nudge[:, field] * disturbance[:, field]
            rates.append(tendency(nudged)[:, field])
        return basis.to_modes((torch.stack(rates, 1) - resting) / nudge)

    modes = basis.to_modes(noise := noise_like(states[:, :count]))
    linear, found = response(basis.to_fields(torch.ones_like(modes))), response(noise)
    missed, whole = (x.abs().amax(dims, keepdim=True) for x in (found - linear * modes, found))
    return torch.where(missed <= _MISFIT * whole, linear, 0)
