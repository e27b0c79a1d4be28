"""Replacing real FFTs: by a spectral layer where the code between them is one, and otherwise by
the truncated pair, with that code in between.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import fx
from torch.fx import Node

import nstagger_kernels as nk
from nstagger_kernels.shapes import dft_covers, mode_span

from ..journal import Summary
from . import calls
from .contraction import Mixing, mixings
from .layers import spectral_layer
from .mosaic import Mosaic, Piece, Reader, Span, build, cut, listed
from .nodes import (
    FORWARD,
    INVERSE,
    argument,
    become,
    drop_unused,
    facts,
    insert,
    keepable,
    keeps_values,
    living,
    may_bypass,
    name_of,
    operand,
    shape,
    value,
)

_COMPLEX = {f"fft_{way}fft{axes}" for way in ("", "i") for axes in ("", "2", "n")}
_VECTOR = 8


class Transform(NamedTuple):
    """The grid is that of the real side, and the last of the axes is the halved one."""

    axes: list[int]
    grid: list[int]
    norm: str

    def frequency(self, axis: int, index: int) -> int:
        points = self.grid[self.axes.index(axis)]
        return index if axis == self.axes[-1] or 2 * index < points else index - points


def replace_transforms(graph: fx.Graph, summary: Summary) -> None:
    for node in living(graph):
        if name_of(node) in INVERSE:
            reason = _replace_inverse(node)
            if reason or node.target is nk.truncated_irdft:
                summary.note("inverse transforms", reason)
        elif name_of(node) in _COMPLEX:
            summary.note("complex FFTs", "only real transforms have kernels")
    for node in living(graph):
        if not node.users and facts(node).ours:
            drop_unused(node)
    for node in living(graph):
        if name_of(node) in FORWARD:
            summary.note("transforms", _replace_forward(node))
    for node in living(graph):
        _replace_product(node)


def _transform(node: Node) -> Transform | None:
    name, x = name_of(node), operand(node)
    count, is_single = len(shape(x)), name[-1] == "t"
    sizes = listed(argument(node, 1, "n" if is_single else "s"))
    default = -1 if is_single else (-2, -1) if name[-1] == "2" else None
    axes = listed(argument(node, 2, "dim", default)) or range(-(len(sizes) or count), 0)
    axes = [axis % count for axis in axes]
    real, spectrum = (x, node) if name in FORWARD else (node, x)
    grid = [shape(real)[axis] for axis in axes]
    is_resized = name in FORWARD and any(
        n not in (-1, m) for n, m in zip(sizes, grid, strict=False)
    )
    if is_resized or "out" in node.kwargs or 0 in shape(x):
        return None
    if (
        value(spectrum).dtype not in (torch.cfloat, torch.cdouble)
        or not value(real).is_floating_point()
    ):
        return None
    return Transform(axes, grid, argument(node, 3, "norm") or "backward")


def _kept(transform: Transform, spans: Sequence[Sequence[Span]], side: str) -> list[list[int]]:
    """For each of its axes, the indices that any of these boxes covers there."""
    return [
        sorted({getattr(box[axis], side) + j for box in spans for j in range(box[axis].length)})
        for axis in transform.axes
    ]


def _frequencies(transform: Transform, kept: list[list[int]]) -> tuple[tuple[int, ...], ...]:
    pairs = zip(transform.axes, kept, strict=True)
    return tuple(tuple(transform.frequency(axis, j) for j in each) for axis, each in pairs)


def _pays(transform: Transform, frequencies: Sequence[Sequence[int]], field: Node) -> bool:
    """With few values at each point, the kernels' vectors are partly empty."""
    modes, channels = mode_span(frequencies), value(field).numel() // math.prod(transform.grid)
    modes[-1] *= math.ceil(_VECTOR / min(channels, _VECTOR))
    return dft_covers(transform.grid, modes)


def _resized(node: Node, axes: list[int], sizes: Sequence[int]) -> torch.Tensor:
    changed = dict(zip(axes, sizes, strict=True))
    return value(node).new_empty([changed.get(axis, n) for axis, n in enumerate(shape(node))])


def _replace_inverse(node: Node) -> str | None:
    """Why not, if it is left."""
    if (transform := _transform(node)) is None:
        return "they are empty or in half precision"
    reader, spectrum = Reader(node), operand(node)
    pieces, (*leading, last) = reader(spectrum), transform.grid
    every = {piece.source: piece for piece in pieces}
    for axis, size in zip(transform.axes, [*leading, last // 2 + 1], strict=True):
        pieces = cut(pieces, axis, 0, size)
    if not pieces:
        return "their spectrum is all zeros"
    kept = _kept(transform, [piece.spans for piece in pieces], "at")
    frequencies = _frequencies(transform, kept)
    if not _pays(transform, frequencies, node):
        return "an FFT is faster for so many modes"
    # A smaller grid may cut a whole corner off. Its weight must still get a gradient, of zeros.
    lost = [piece for source, piece in every.items() if all(p.source is not source for p in pieces)]
    if not lost and _as_layer(node, transform, pieces, reader):
        return None
    everything = [*leading, last // 2 + 1]
    if any([p.spans[axis].length for axis in transform.axes] == everything for p in pieces):
        return "other code makes their whole spectrum"
    for axis, indices in zip(transform.axes, kept, strict=True):
        moved = (
            piece.spans[axis]._replace(at=indices.index(piece.spans[axis].at)) for piece in pieces
        )
        pieces = [piece.changed(axis, new) for piece, new in zip(pieces, moved, strict=True)]
    compact = insert(
        node, calls.assembled, gives=_resized(spectrum, transform.axes, [*map(len, kept)])
    )
    empty = [Piece(p.source, tuple(s._replace(at=0, length=0) for s in p.spans)) for p in lost]
    build(compact, pieces + empty)
    axes, grid, norm = transform
    become(node, nk.truncated_irdft, compact, tuple(axes), frequencies, tuple(grid), norm)
    return None


def _replace_forward(node: Node) -> str | None:
    if (transform := _transform(node)) is None:
        return "they pad, or are empty or in half precision"
    if facts(node).pinned:
        return "their spectrum is changed in place or returned"
    reader, read, waiting = Reader(node), {}, [node]
    for own in waiting:
        moving = [user for user in own.users if reader.through(user) is not None]
        waiting += [user for user in moving if user not in waiting]
        if len(moving) < len(own.users):
            read[own] = reader(own)
    boxes = [_by_source_axis(p) for pieces in read.values() for p in pieces if p.source is node]
    sizes = [shape(node)[axis] for axis in transform.axes]
    if not boxes or any([box[axis].length for axis in transform.axes] == sizes for box in boxes):
        return "other code reads their whole spectrum"
    kept = _kept(transform, boxes, "origin")
    frequencies, x = _frequencies(transform, kept), operand(node)
    if not _pays(transform, frequencies, x):
        return "an FFT is faster for so many modes"
    like = _resized(node, transform.axes, [*map(len, kept)])
    settings = tuple(transform.axes), frequencies, transform.norm
    compact = insert(node, nk.truncated_rdft, x, *settings, gives=like)
    indices = dict(zip(transform.axes, kept, strict=True))

    def from_compact(piece: Piece) -> Piece:
        spans = [
            s._replace(origin=indices[s.axis].index(s.origin)) if s.axis in indices else s
            for s in piece.spans
        ]
        return Piece(compact, tuple(spans))

    for own, pieces in read.items():
        build(own, [from_compact(piece) if piece.source is node else piece for piece in pieces])
    return None


def _by_source_axis(piece: Piece) -> list[Span]:
    return sorted(piece.spans, key=lambda each: each.axis)


class _Corner(NamedTuple):
    """Some modes of a transform, each times a matrix, on their way to the same frequencies.

    Attributes:
        lowest: The first frequency on each axis.
        taken: The weight's modes on each axis.
        weight_axes: The weight's axes for in, out and each axis of the transform.
    """

    spectrum: Node
    channel: int
    lowest: tuple[int, ...]
    taken: tuple[range, ...]
    weight: Node
    weight_axes: tuple[int, ...]


def _as_layer(node: Node, transform: Transform, pieces: Mosaic, reader: Reader) -> bool:
    corners: list[_Corner] = []
    for piece in pieces:
        ways = mixings(piece.source) if may_bypass(piece.source, node) else []
        readings = (_corners(node, transform, piece, mixing, reader) for mixing in ways)
        if not (found := next(filter(None, readings), None)):
            return False
        corners += found
    corners = _as_one(corners) or corners
    counts = {tuple(map(len, corner.taken)) for corner in corners}
    if len(transform.axes) > 3 or len(counts) > 1 or len({c[:2] for c in corners}) > 1:
        return False
    # In the order of the kernels: the first axis's sign alternates fastest.
    corners.sort(key=lambda corner: [-k for k in corner.lowest[::-1]])
    leading, found_lowest = counts.pop()[:-1], [corner.lowest for corner in corners]
    signs = itertools.product(*((0, -m) for m in leading[::-1]))
    centred = [(*(-(m // 2) for m in leading), 0)]
    if found_lowest not in (centred, [(*each[::-1], 0) for each in signs]):
        return False
    weights = tuple(_weight(node, corner) for corner in corners)
    spectral_layer(node, operand(corners[0].spectrum), corners[0].channel, transform.axes, weights)
    return True


def _corners(
    node: Node, transform: Transform, piece: Piece, mixing: Mixing, reader: Reader
) -> list[_Corner] | None:
    """What this piece of the inverse's spectrum is made of, if only of such."""
    if len(piece.spans) != len(mixing.result_axes):
        return None
    # For each axis of the inverse's spectrum, its span on an axis of the product's operand.
    written = [span._replace(axis=mixing.result_axes[span.axis]) for span in piece.spans]
    shown = [span.axis for span in written]
    channel, mode_axes = shown.index(mixing.channel), [shown[axis] for axis in transform.axes]
    others = [axis for axis in range(len(shown)) if axis not in transform.axes]
    if sorted(mode_axes) != mixing.shared or not all(_is_whole(piece, a, node) for a in others):
        return None
    varying = dict(zip(mixing.shared, mixing.weight_axes[2:], strict=True))
    weight_axes = (*mixing.weight_axes[:2], *(varying[axis] for axis in mode_axes))
    selected, corners = reader(mixing.x), []
    for axis in transform.axes:
        own = written[axis]
        selected = cut(selected, own.axis, own.origin, own.origin + own.length)
    for source, spans in selected:
        if name_of(source) not in FORWARD or not may_bypass(source, node):
            return None
        read = [spans[axis] for axis in shown]
        if _transform(source) != transform or [s.axis for s in read] != list(range(len(shown))):
            return None
        if any(read[a] != Span(0, shape(source)[a], a, 0) for a in others):
            return None
        if any(shape(source)[a] != shape(mixing.x)[shown[a]] for a in others):
            return None
        if any(
            read[a].origin - read[a].at != written[a].at - written[a].origin for a in transform.axes
        ):
            return None
        for box in itertools.product(*(_runs(transform, a, read[a]) for a in transform.axes)):
            lowest, taken = zip(*box, strict=True)
            corners.append(_Corner(source, channel, lowest, taken, mixing.weight, weight_axes))
    return corners


def _as_one(corners: list[_Corner]) -> list[_Corner] | None:
    """The one box that they fill, if they are parts of a weight whose frequencies rise."""

    def origin(corner: _Corner) -> tuple[object, ...]:
        offsets = (k - own.start for k, own in zip(corner.lowest, corner.taken, strict=True))
        return *corner[:2], *corner[4:], *offsets

    first = min(corners, key=lambda corner: corner.lowest)
    modes = sorted(mode for corner in corners for mode in itertools.product(*corner.taken))
    box = tuple(range(low, high + 1) for low, high in zip(modes[0], modes[-1], strict=True))
    if len(set(map(origin, corners))) > 1 or modes != list(itertools.product(*box)):
        return None
    return [first._replace(taken=box)]


def _is_whole(piece: Piece, axis: int, node: Node) -> bool:
    own = piece.spans[axis]
    return own.length == shape(node)[axis] == shape(piece.source)[own.axis]


def _runs(transform: Transform, axis: int, read: Span) -> Iterator[tuple[int, range]]:
    """Its runs of rising frequencies: the first of each, and where the product's operand has it."""
    shift = {
        j: transform.frequency(axis, read.origin + j - read.at) - j
        for j in range(read.at, read.end)
    }
    for offset, group in itertools.groupby(shift, shift.__getitem__):
        run = list(group)
        yield run[0] + offset, range(run[0], run[-1] + 1)


def _weight(node: Node, corner: _Corner) -> Node:
    """As real pairs, ``(in, out, *modes, 2)``."""
    weight = corner.weight
    while facts(weight).ours and keeps_values(weight) and may_bypass(weight, node):
        weight = operand(weight)
    if name_of(weight) == "view_as_complex" and may_bypass(weight, node):
        weight = operand(weight)
    else:
        weight = insert(node, calls.view_as_real, weight)
    if (order := (*corner.weight_axes, len(corner.weight_axes))) != tuple(sorted(order)):
        weight = insert(node, torch.permute, weight, order)
    if shape(weight)[2:-1] != tuple(map(len, corner.taken)):
        index = (slice(None),) * 2 + tuple(slice(each.start, each.stop) for each in corner.taken)
        weight = insert(node, calls.getitem, weight, index)
    return weight


def _replace_product(node: Node) -> None:
    """A matrix at each mode that stays between the transforms. torch would copy its weight."""
    for mixing in mixings(node):
        axes = list(range(len(shape(node))))
        in_order = mixing.result_axes == mixing.weight_axes == axes and mixing.shared == axes[2:]
        if in_order and mixing.channel == 1 and len(axes) > 2 and value(node).is_complex():
            operands = keepable(mixing.x, node), keepable(mixing.weight, node)
            return become(node, calls.mode_product, *operands)
