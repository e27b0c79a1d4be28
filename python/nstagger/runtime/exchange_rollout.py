"""Rollouts whose lanes exchange data before each call. All sub-grids run, whichever are wanted."""

import math
from collections.abc import Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..limits import require_memory
from .exchange import ExchangeStepper
from .executors import Step
from .rollout import last_calls, states_per_call


def exchanged_frames(
    step: Step,
    stepper: ExchangeStepper,
    states: Tensor,
    wanted: range,
    group: dist.ProcessGroup | None,
) -> Iterator[Tensor]:
    """The wanted frames in order, on the fine grid. Ranks share out the sub-grids."""
    period, problem = stepper.model.temporal_factor, stepper.problem
    if group is not None:
        step = _shared(step, stepper, group)
    at_once = states_per_call(math.prod(problem.shape), states.device)

    @torch.no_grad()
    def advance(given: Tensor) -> Tensor:
        return torch.cat([stepper.advance(step, piece) for piece in given.split(at_once)])

    if stepper.joint_frames:
        require_memory(3 * period * states.nbytes, f"{period} frames a call", "use fewer states")
        frames, reached = states.detach()[:, None], 0
        for number in wanted:
            while reached < number:
                frames, reached = advance(frames[:, -1]), reached + period
            yield frames[:, number - reached - 1]
        return

    calls = last_calls(wanted, period)
    require_memory(3 * len(calls) * states.nbytes, f"{len(calls)} time offsets", "use fewer states")
    live = dict(zip(sorted(calls), problem.frames_at(states, sorted(calls)), strict=True))
    made = 0
    for number in wanted:
        while made < number // period:
            made += 1
            offsets = [offset for offset in live if calls[offset] >= made]
            later = advance(torch.cat([live[offset] for offset in offsets]))[:, 0]
            live = dict(zip(offsets, later.split(len(states)), strict=True))
        yield live[number % period]


def _shared(step: Step, stepper: ExchangeStepper, group: dist.ProcessGroup) -> Step:
    count, rank = stepper.model.subgrid_count, dist.get_rank(group)
    begin, end = (count * r // dist.get_world_size(group) for r in (rank, rank + 1))

    def together(lanes: Tensor, _: Sequence[int] | None) -> Tensor:
        channels = stepper.frames_per_call * stepper.problem.flow_channels
        outputs = lanes.new_zeros(*lanes.shape[:2], channels, *lanes.shape[3:])
        if begin < end:
            outputs[:, begin:end] = step(lanes[:, begin:end], list(range(begin, end)))
        dist.all_reduce(outputs, group=group)  # exact: each entry has one non-zero term
        return outputs

    return together
