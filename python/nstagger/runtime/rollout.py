"""Advancing only the lanes that the wanted frames need.

Frame ``n`` lies on time offset ``n % s_T``, after ``n // s_T`` network calls.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from ..limits import require_memory
from ..nn.stagger import Stagger, select_lanes
from ..problems import Problem
from .executors import Step

# Lanes advance in pieces of about this many points, which bounds the activations' memory.
_POINTS_PER_CALL = {"cpu": 1 << 18, "cuda": 1 << 23}


@dataclass
class _LaneBatch:
    """Lanes that advance in one call: some sub-grids at some time offsets, longest-lived first."""

    subgrids: list[int]
    offsets: list[int]
    lanes: Tensor


def last_calls(wanted: range, temporal_factor: int) -> dict[int, int]:
    """For each time offset that is needed, how many calls its last wanted frame takes."""
    # Offsets repeat within s_T frames, so the last s_T frames hold the last of each.
    return {n % temporal_factor: n // temporal_factor for n in wanted[-temporal_factor:]}


def staggered_frames(
    step: Step,
    model: Stagger,
    problem: Problem,
    states: Tensor,
    wanted: range,
    subgrids: list[int],
    group: dist.ProcessGroup | None,
) -> Iterator[Tensor]:
    """The wanted frames in order, as lanes ``(B, len(subgrids), C, *coarse)``.

    With a process group, each rank advances its share of the lanes and all get every frame.
    """
    period, size = model.temporal_factor, len(states)
    calls = last_calls(wanted, period)
    require_memory(3 * len(calls) * states.nbytes, f"{len(calls)} time offsets", "use fewer states")
    warm_up = problem.frames_at(states, sorted(calls)) if max(calls) else [states.detach()]
    first = {
        offset: select_lanes(model.split(frame), subgrids)
        for offset, frame in zip(sorted(calls), warm_up, strict=True)
    }
    blank = torch.zeros_like(next(iter(first.values())))
    batches = _deal(first, sorted(calls, key=calls.__getitem__, reverse=True), subgrids, group)
    del first

    made = 0
    for number in wanted:
        depth, offset = divmod(number, period)
        while made < depth:
            made += 1
            for batch in batches:
                batch.offsets = [t for t in batch.offsets if calls[t] >= made]
                if batch.offsets:
                    whole = len(batch.subgrids) == model.subgrid_count
                    live = batch.lanes[: size * len(batch.offsets)]
                    batch.lanes = _advance(step, live, None if whole else batch.subgrids)
        frame = None if group is None else blank.clone()
        for batch in batches:
            if offset in batch.offsets:
                part = batch.lanes.narrow(0, size * batch.offsets.index(offset), size)
                if frame is None:
                    frame = part
                else:
                    frame.narrow(1, subgrids.index(batch.subgrids[0]), 1).copy_(part)
        assert frame is not None
        if group is not None:
            dist.all_reduce(frame, group=group)  # exact: each entry has one non-zero term
        yield frame


def _deal(
    first: dict[int, Tensor],
    offsets: list[int],
    subgrids: list[int],
    group: dist.ProcessGroup | None,
) -> list[_LaneBatch]:
    if group is None:
        return [_LaneBatch(subgrids, offsets, torch.cat([first[t] for t in offsets]))]
    rank, ranks = dist.get_rank(group), dist.get_world_size(group)
    batches = []
    for position, subgrid in enumerate(subgrids):
        lanes = range(position * len(offsets), (position + 1) * len(offsets))
        total = len(subgrids) * len(offsets)
        if mine := [
            t for t, lane in zip(offsets, lanes, strict=True) if lane * ranks // total == rank
        ]:
            start = torch.cat([first[t][:, position : position + 1] for t in mine])
            batches.append(_LaneBatch([subgrid], mine, start))
    return batches


def states_per_call(points: int, device: torch.device) -> int:
    return max(1, _POINTS_PER_CALL.get(device.type, 1 << 18) // points)


@torch.no_grad()
def _advance(step: Step, lanes: Tensor, subgrids: Sequence[int] | None) -> Tensor:
    at_once = states_per_call(lanes.numel() // (lanes.shape[0] * lanes.shape[2]), lanes.device)
    if len(lanes) <= at_once:
        return step(lanes, subgrids)
    return torch.cat([step(piece, subgrids) for piece in lanes.split(at_once)])
