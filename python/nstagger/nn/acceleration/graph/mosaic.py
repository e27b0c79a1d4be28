"""A tensor as boxes cut from other tensors, with zeros elsewhere.

Slicing, assigning, padding, joining, shifting and adding all map one mosaic to another. So the
modes that code reads from a spectrum, or writes to one, are found however it spells them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch.fx import Node

from . import calls
from .nodes import (
    CASTS,
    argument,
    become,
    insert,
    is_tensor,
    keeps_values,
    may_bypass,
    name_of,
    operand,
    permutation,
    shape,
    spans,
    value,
)
from .pairs import joined_parts


class Span(NamedTuple):
    """``length`` entries from ``at`` on are those of the source's ``axis`` from ``origin`` on."""

    at: int
    length: int
    axis: int
    origin: int

    @property
    def end(self) -> int:
        return self.at + self.length

    def within(self, start: int, stop: int) -> "Span":
        at = max(self.at, start)
        return Span(at, min(self.end, stop) - at, self.axis, self.origin + at - self.at)


class Piece(NamedTuple):
    """With a span more than the source has axes it shows real pairs, and with one fewer it joins
    them. Pieces that overlap are summed.
    """

    source: Node
    spans: tuple[Span, ...]

    def changed(self, axis: int, span: Span) -> "Piece":
        return Piece(self.source, (*self.spans[:axis], span, *self.spans[axis + 1 :]))


Mosaic = list[Piece]


def whole(node: Node) -> Mosaic:
    return [Piece(node, tuple(Span(0, n, axis, 0) for axis, n in enumerate(shape(node))))]


def cut(pieces: Iterable[Piece], axis: int, start: int, stop: int, shift: int = 0) -> Mosaic:
    """What lies from ``start`` to ``stop`` on one axis, moved on by ``shift``."""
    parts = ((piece, piece.spans[axis].within(start, stop)) for piece in pieces)
    return [p.changed(axis, s._replace(at=s.at + shift)) for p, s in parts if s.length > 0]


class Reader:
    """Finds mosaics, looking through only what ``reader`` may bypass."""

    def __init__(self, reader: Node) -> None:
        self._reader = reader
        self._known: dict[Node, Mosaic | None] = {}

    def __call__(self, node: Node) -> Mosaic:
        found = self.through(node)
        return whole(node) if found is None else found

    def through(self, node: Node) -> Mosaic | None:
        """None if it does more than move numbers."""
        if node not in self._known:
            is_open = is_tensor(node) and may_bypass(node, self._reader)
            self._known[node] = self._find(node) if is_open else None
        return self._known[node]

    def _find(self, node: Node) -> Mosaic | None:
        name, x = name_of(node), operand(node)
        if name == "zeros" and not node.kwargs.get("requires_grad"):
            return []
        if name in ("cat", "concat"):
            return self._joined(node)
        if name == "add":
            return self._sum(node)
        if name == "complex":
            return self._of_parts(node)
        if not is_tensor(x):
            return None
        if keeps_values(node):
            return self(x)
        if name in CASTS:
            return None if self(x) else []
        if order := permutation(node):
            return [Piece(p.source, tuple(p.spans[axis] for axis in order)) for p in self(x)]
        rule = _RULES.get(name)
        return None if rule is None else rule(self, node, x)

    def _like(self, node: Node, other: object) -> bool:
        return is_tensor(other) and value(other).dtype == value(node).dtype  # type: ignore[arg-type]

    def _joined(self, node: Node) -> Mosaic | None:
        parts, pieces, at = argument(node, 0, "tensors"), [], 0
        axis = argument(node, 1, "dim", node.kwargs.get("axis", 0)) % len(shape(node))
        if isinstance(parts, Node):
            return None
        for part in parts:
            if not self._like(node, part) or len(shape(part)) != len(shape(node)):
                return None
            pieces += cut(self(part), axis, 0, shape(part)[axis], at)
            at += shape(part)[axis]
        return pieces

    def _sum(self, node: Node) -> Mosaic | None:
        terms: list[Any] = [term for term in node.args if isinstance(term, Node) or term != 0]
        fits = all(self._like(node, term) and shape(term) == shape(node) for term in terms)
        if node.kwargs or len(node.args) != 2 or not fits:
            return None
        if len(terms) == 2 and all(self.through(term) is None for term in terms):
            return None
        return [piece for term in terms for piece in self(term)]

    def _of_parts(self, node: Node) -> Mosaic | None:
        """Real and imaginary parts that were each put together in the same way."""
        parts = argument(node, 0, "real"), argument(node, 1, "imag")
        real, imaginary = (self.through(part) for part in parts)
        if real is None or imaginary is None or shape(parts[0]) != shape(parts[1]):
            return None
        layouts = ([(shape(p.source), p.spans) for p in pieces] for pieces in (real, imaginary))
        if next(layouts) != next(layouts) or any(
            value(p.source).is_complex() for p in real + imaginary
        ):
            return None
        pairs = zip(real, imaginary, strict=True)
        return [Piece(joined_parts(node, a.source, b.source), a.spans) for a, b in pairs]

    def sliced(self, node: Node, x: Node) -> Mosaic | None:
        if name_of(node) == "narrow":
            axis, start = argument(node, 1, "dim") % len(shape(x)), argument(node, 2, "start")
            if not isinstance(start, int):
                return None
            start += shape(x)[axis] * (start < 0)
            return cut(self(x), axis, start, start + shape(node)[axis], -start)
        if (box := spans(node.args[1], shape(x))) is None:
            return None
        pieces = self(x)
        for axis, taken in enumerate(box):
            pieces = cut(pieces, axis, taken.start, taken.stop, -taken.start)
        return pieces

    def assigned(self, node: Node, x: Node) -> Mosaic | None:
        box, new = spans(node.args[1], shape(x)), node.args[2]
        if box is None:
            return None
        if self._like(node, new) and shape(new) == tuple(map(len, box)):  # type: ignore[arg-type]
            added = self(new)  # type: ignore[arg-type]
        elif isinstance(new, Node) or new != 0:
            return None
        else:
            added = []
        kept: Mosaic = []
        for piece in self(x):
            outside, rest = [], [piece]
            for axis, (taken, size) in enumerate(zip(box, shape(x), strict=True)):
                outside += cut(rest, axis, 0, taken.start) + cut(rest, axis, taken.stop, size)
                rest = cut(rest, axis, taken.start, taken.stop)
            kept += outside if rest else [piece]
        for axis, taken in enumerate(box):
            added = cut(added, axis, 0, len(taken), taken.start)
        return kept + added

    def padded(self, node: Node, x: Node) -> Mosaic | None:
        if argument(node, 2, "mode", "constant") != "constant" or argument(node, 3, "value"):
            return None
        pieces, sizes = self(x), shape(node)
        for back, low in enumerate(argument(node, 1, "pad")[::2], 1):
            pieces = cut(pieces, len(sizes) - back, -low, sizes[-back] - low, low)
        return pieces

    def rolled(self, node: Node, x: Node) -> Mosaic | None:
        name, sizes = name_of(node), shape(x)
        if name == "roll":
            shifts, axes = listed(argument(node, 1, "shifts")), listed(argument(node, 2, "dims"))
        else:
            axes = listed(argument(node, 1, "dim")) or range(len(sizes))
            shifts = [sizes[axis] // 2 * (1 if name == "fft_fftshift" else -1) for axis in axes]
        if len(axes) != len(shifts) or 0 in sizes:
            return None
        pieces = self(x)
        for axis, shift in zip(axes, shifts, strict=True):
            axis, size = axis % len(sizes), sizes[axis]
            turn = -shift % size
            pieces = cut(pieces, axis, turn, size, -turn) + cut(pieces, axis, 0, turn, size - turn)
        return pieces

    def as_pairs(self, _: Node, x: Node) -> Mosaic:
        return [Piece(p.source, (*p.spans, Span(0, 2, len(p.spans), 0))) for p in self(x)]

    def as_complex(self, _: Node, x: Node) -> Mosaic | None:
        pieces, pair = self(x), Span(0, 2, len(shape(x)) - 1, 0)
        if any(piece.spans[-1] != pair for piece in pieces):
            return None
        if any(shape(p.source)[-1] != 2 and not value(p.source).is_complex() for p in pieces):
            return None
        return [Piece(piece.source, piece.spans[:-1]) for piece in pieces]


_RULES: dict[str, Callable[[Reader, Node, Node], Mosaic | None]] = {
    **dict.fromkeys(("getitem", "narrow"), Reader.sliced),
    **dict.fromkeys(("roll", "fft_fftshift", "fft_ifftshift"), Reader.rolled),
    "assigned": Reader.assigned,
    "pad": Reader.padded,
    "view_as_real": Reader.as_pairs,
    "view_as_complex": Reader.as_complex,
}


def listed(numbers: int | Sequence[int] | None) -> Sequence[int]:
    return () if numbers is None else (numbers,) if isinstance(numbers, int) else numbers


def build(node: Node, pieces: Mosaic) -> None:
    """Let the node compute this mosaic, in its own shape and dtype."""
    parts = []
    for source, box in pieces:
        surplus, by_axis = len(box) - len(shape(source)), sorted(box, key=lambda span: span.axis)
        index = tuple(slice(span.origin, span.origin + span.length) for span in by_axis)
        part = insert(node, calls.getitem, source, index[: len(shape(source))])
        if surplus > 0:
            part = insert(
                node, calls.getitem, insert(node, calls.view_as_real, part), (..., index[-1])
            )
        elif surplus < 0:
            part = insert(node, calls.view_as_complex, part)
        if (order := tuple(span.axis for span in box)) != tuple(range(len(box))):
            part = insert(node, torch.permute, part, order)
        parts.append((tuple(slice(span.at, span.end) for span in box), part))
    become(node, calls.assembled, shape(node), value(node).dtype, value(node).device, tuple(parts))
