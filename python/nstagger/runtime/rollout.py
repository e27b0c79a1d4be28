"""Advancing only the lanes that the wanted frames need.

Frame ``n`` lies on time offset ``n % s_T``, after ``n // s_T`` calls. Where a call predicts all its
frames jointly there is one offset.

Nothing holds separate offsets in phase. With ``reseed_every``, a run is therefore cut into spans of
so many calls. The first offset runs through them all. The others start each span but the first
from its frames, and a frame is the same whichever others are wanted.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, cast

import torch
import torch.distributed as dist
from torch import Tensor

from ..classical.method import quick_frames
from ..limits import require_memory
from ..nn.binding import networks_unchanged
from ..stepping import Stepper
from ..stepping.stepper import stacked

# Lanes advance in pieces of about this many points, which bounds the activations' memory.
_POINTS_PER_CALL = {"cpu": 1 << 18, "cuda": 1 << 21}
# The calls of the first offset that a span's seeds come from, counted from its start.
_AROUND = range(-1, 3)

Advance = Callable[[Tensor, Sequence[int] | None], Tensor]


class _Place(NamedTuple):
    offset: int
    calls: int
    position: int  # among the frames of the last call


def _place(stepper: Stepper, number: int) -> _Place:
    if stepper.joint_frames:
        return _Place(0, -(-number // stepper.steps), -1 - (-number % stepper.steps))
    return _Place(number % stepper.steps, number // stepper.steps, -1)


def _calls_by_offset(stepper: Stepper, wanted: range) -> dict[int, int]:
    # Offsets repeat within s_T frames, so the last s_T frames hold the last of each.
    return {p.offset: p.calls for p in (_place(stepper, n) for n in wanted[-stepper.steps :])}


def _longest_first(offsets: Collection[int], calls: dict[int, int]) -> list[int]:
    return sorted(offsets, key=lambda t: (-calls[t], t))


def _spans(stepper: Stepper, wanted: range) -> Iterator[tuple[int, range]]:
    """The calls before each span that has wanted frames, and those, counted from its start."""
    length = stepper.reseed_every * stepper.steps
    while wanted:
        spans, first = divmod(wanted[0], length)
        inside = range(first, length, wanted.step)[: len(wanted)]
        yield spans * stepper.reseed_every, inside
        wanted = wanted[len(inside) :]


def carries(
    stepper: Stepper,
    advance: Advance,
    states: Tensor,
    wanted: range,
    subgrids: list[int] | None,
    group: dist.ProcessGroup | None,
) -> Iterator[Tensor]:
    """The wanted frames in order, from frame 0, as the stepper's carries, which must not change.

    With a process group, each rank advances its share of the lanes and all get every frame.
    """
    calls, states = _calls_by_offset(stepper, wanted), states.detach()
    is_reseeded = stepper.reseed_every > 0 and len(calls) > 1
    held = len(calls) * stepper.frames_per_call + is_reseeded * len(_AROUND)
    require_memory(3 * held * states.nbytes, f"{held} frames at once", "use fewer states")
    early = next(_spans(stepper, wanted))[1] if is_reseeded else wanted
    started = sorted(_calls_by_offset(stepper, early))
    warm_up = quick_frames(stepper.problem, states, started) if max(started) else [states]
    first = {t: stepper.encode(frame, subgrids) for t, frame in zip(started, warm_up, strict=True)}
    run = _reseeded if is_reseeded else _free
    if group is None:
        yield from cast(Iterator[Tensor], run(stepper, advance, subgrids, first, calls, wanted))
        return

    chosen = subgrids or list(range(stepper.model.subgrid_count))
    blank = torch.zeros_like(first[0])
    shares = {
        at: run(stepper, advance, [chosen[at]], _on_lane(first, at, mine), mine, wanted)
        for at, mine in _deal(_longest_first(calls, calls), len(chosen), group)
    }
    del first
    for _ in wanted:
        frame = blank.clone()
        for at, frames in shares.items():
            if (part := next(frames)) is not None:
                frame.narrow(1, at, 1).copy_(part)
        dist.all_reduce(frame, group=group)  # exact: each entry has one non-zero term
        yield frame


def _free(
    stepper: Stepper,
    advance: Advance,
    subgrids: list[int] | None,
    first: dict[int, Tensor],
    own: Collection[int],
    wanted: range,
) -> Iterator[Tensor | None]:
    """The wanted frames that lie on the offsets ``own``, and None for each other one.

    It takes those offsets' starts out of ``first``, so that they are not held for the whole run.
    """
    calls = _calls_by_offset(stepper, wanted)
    offsets, made = _longest_first(own, calls), 0
    if not offsets:
        yield from (None for _ in wanted)
        return
    size = len(first[offsets[0]])
    batch = stacked([first.pop(t) for t in offsets]).flatten(0, 1)[:, None]
    for place in (_place(stepper, number) for number in wanted):
        # Also for a frame that is another rank's, so that the ranks work at the same time.
        with torch.no_grad(), networks_unchanged():
            while made < min(place.calls, calls[offsets[0]]):
                made += 1
                alive = sum(calls[t] >= made for t in offsets)
                batch = _in_pieces(stepper, advance, batch[: size * alive, -1], subgrids)
        if place.offset in offsets:
            yield batch.narrow(0, size * offsets.index(place.offset), size)[:, place.position]
        else:
            yield None


def _reseeded(
    stepper: Stepper,
    advance: Advance,
    subgrids: list[int] | None,
    first: dict[int, Tensor],
    own: Collection[int],
    wanted: range,
) -> Iterator[Tensor | None]:
    """As :func:`_free`. It runs the first offset even if that is another rank's, for its seeds."""
    recent, made = deque([first.pop(0)], maxlen=len(_AROUND)), 0

    def leading(calls: int) -> Tensor:
        nonlocal made
        with torch.no_grad(), networks_unchanged():
            while made < calls:
                made += 1
                recent.append(_in_pieces(stepper, advance, recent[-1], subgrids)[:, -1])
        return recent[calls - made - 1]

    for before, span in _spans(stepper, wanted):
        later = [t for t in _calls_by_offset(stepper, span) if t and t in own]
        if before and later:
            first = {
                t: stepper.interpolated([leading(before + call) for call in _AROUND], t)
                for t in later
            }
        frames = _free(stepper, advance, subgrids, first, later, span)
        for number, frame in zip(span, frames, strict=True):
            calls, offset = divmod(number, stepper.steps)
            lead = None if offset else leading(before + calls)
            yield lead if offset == 0 and 0 in own else frame


def _on_lane(first: dict[int, Tensor], at: int, own: list[int]) -> dict[int, Tensor]:
    return {t: first[t][:, at : at + 1].clone() for t in first.keys() & {0, *own}}


def _deal(
    offsets: list[int], subgrids: int, group: dist.ProcessGroup
) -> Iterator[tuple[int, list[int]]]:
    """This rank's offsets, for each of so many sub-grids on which it has any."""
    rank, ranks, total = dist.get_rank(group), dist.get_world_size(group), subgrids * len(offsets)
    for at in range(subgrids):
        lanes = enumerate(offsets, at * len(offsets))
        if mine := [t for lane, t in lanes if lane * ranks // total == rank]:
            yield at, mine


def _in_pieces(
    stepper: Stepper, advance: Advance, carry: Tensor, subgrids: Sequence[int] | None
) -> Tensor:
    points = math.prod(carry.shape[1:]) // stepper.problem.channels
    at_once = max(1, _POINTS_PER_CALL.get(carry.device.type, 1 << 18) // points)
    if len(carry) <= at_once:
        return advance(carry, subgrids)
    return torch.cat([advance(piece, subgrids) for piece in carry.split(at_once)])
