"""Advancing only the lanes that the wanted frames need.

Frame ``n`` lies on time offset ``n % s_T``, after ``n // s_T`` calls. Where a call predicts all its
frames jointly there is one offset.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..classical.method import quick_frames
from ..limits import require_memory
from ..nn.binding import networks_unchanged
from ..stepping import Stepper

# Lanes advance in pieces of about this many points, which bounds the activations' memory.
_POINTS_PER_CALL = {"cpu": 1 << 18, "cuda": 1 << 21}

Advance = Callable[[Tensor, Sequence[int] | None], Tensor]


class _Place(NamedTuple):
    offset: int
    calls: int
    position: int  # among the frames of the last call


@dataclass
class _Batch:
    """What advances in one call: some sub-grids at some time offsets, longest-lived first."""

    subgrids: list[int] | None
    offsets: list[int]
    carries: Tensor  # (offsets * B, frames, ...)


def _place(stepper: Stepper, number: int) -> _Place:
    if stepper.joint_frames:
        return _Place(0, -(-number // stepper.steps), -1 - (-number % stepper.steps))
    return _Place(number % stepper.steps, number // stepper.steps, -1)


def carries(
    stepper: Stepper,
    advance: Advance,
    states: Tensor,
    wanted: range,
    subgrids: list[int] | None,
    group: dist.ProcessGroup | None,
) -> Iterator[Tensor]:
    """The wanted frames in order, as the stepper's carries.

    With a process group, each rank advances its share of the lanes and all get every frame.
    """
    size, count = len(states), stepper.model.subgrid_count
    # Offsets repeat within s_T frames, so the last s_T frames hold the last of each.
    calls = {p.offset: p.calls for p in (_place(stepper, n) for n in wanted[-stepper.steps :])}
    held = len(calls) * stepper.frames_per_call
    require_memory(3 * held * states.nbytes, f"{held} frames at once", "use fewer states")
    offsets, states = sorted(calls), states.detach()
    warm_up = quick_frames(stepper.problem, states, offsets) if max(calls) else [states]
    first = {t: stepper.encode(frame, subgrids) for t, frame in zip(offsets, warm_up, strict=True)}
    offsets.sort(key=calls.__getitem__, reverse=True)
    chosen = subgrids or list(range(count))
    if group is None:
        batches = [_Batch(subgrids, offsets, torch.cat([first[t] for t in offsets])[:, None])]
    else:
        blank, batches = torch.zeros_like(first[offsets[0]]), _deal(first, offsets, chosen, group)
    del first

    made = 0
    for number in wanted:
        place = _place(stepper, number)
        with torch.no_grad(), networks_unchanged():
            while made < place.calls:
                made += 1
                for batch in batches:
                    batch.offsets = [t for t in batch.offsets if calls[t] >= made]
                    if batch.offsets:
                        live = batch.carries[: size * len(batch.offsets), -1]
                        batch.carries = _in_pieces(stepper, advance, live, batch.subgrids)
        parts = [
            (
                batch.subgrids,
                batch.carries.narrow(0, size * batch.offsets.index(place.offset), size),
            )
            for batch in batches
            if place.offset in batch.offsets
        ]
        if group is None:
            yield parts[0][1][:, place.position]
            continue
        frame = blank.clone()
        for own, part in parts:
            assert own is not None
            frame.narrow(1, chosen.index(own[0]), 1).copy_(part[:, place.position])
        dist.all_reduce(frame, group=group)  # exact: each entry has one non-zero term
        yield frame


def _deal(
    first: dict[int, Tensor], offsets: list[int], subgrids: list[int], group: dist.ProcessGroup
) -> list[_Batch]:
    rank, ranks = dist.get_rank(group), dist.get_world_size(group)
    batches, total = [], len(subgrids) * len(offsets)
    for position, subgrid in enumerate(subgrids):
        lanes = enumerate(offsets, position * len(offsets))
        if mine := [t for lane, t in lanes if lane * ranks // total == rank]:
            start = torch.cat([first[t][:, None, position : position + 1] for t in mine])
            batches.append(_Batch([subgrid], mine, start))
    return batches


def _in_pieces(
    stepper: Stepper, advance: Advance, carry: Tensor, subgrids: Sequence[int] | None
) -> Tensor:
    points = math.prod(carry.shape[1:]) // stepper.problem.channels
    at_once = max(1, _POINTS_PER_CALL.get(carry.device.type, 1 << 18) // points)
    if len(carry) <= at_once:
        return advance(carry, subgrids)
    return torch.cat([advance(piece, subgrids) for piece in carry.split(at_once)])
