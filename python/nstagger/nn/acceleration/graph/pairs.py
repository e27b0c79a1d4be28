"""Complex arithmetic that code spells with real and imaginary parts, as complex calls."""

import torch
from torch import fx
from torch.fx import Node

from . import calls
from .contraction import Contraction, contraction
from .nodes import (
    argument,
    become,
    insert,
    is_tensor,
    keepable,
    living,
    may_bypass,
    name_of,
    operand,
    shape,
    spans,
    value,
)


def join_parts(graph: fx.Graph) -> None:
    for node in living(graph):
        name = name_of(node)
        if name == "getitem" and is_tensor(node):
            _slice_first(node)
        elif name == "complex":
            if found := _known(node, argument(node, 0, "real"), argument(node, 1, "imag")):
                become(node, torch.clone, found)
        elif name == "stack" and shape(node)[-1] == 2:
            parts, axis = argument(node, 0, "tensors"), argument(node, 1, "dim", 0)
            is_pair = axis in (-1, len(shape(node)) - 1) and not isinstance(parts, Node)
            if is_pair and (found := _known(node, *parts)):
                become(node, torch.clone, insert(node, calls.view_as_real, found))


def joined_parts(reader: Node, real: Node, imaginary: Node) -> Node:
    """A complex node before the reader."""
    return _known(reader, real, imaginary) or insert(reader, torch.complex, real, imaginary)


def _slice_first(node: Node) -> None:
    """``z.real[box]`` as ``z[box].real``, which shows that it needs only those modes."""
    part = node.args[0]
    if not (is_tensor(part) and may_bypass(part, node) and may_bypass(node, node)):  # type: ignore[arg-type]
        return
    name, z = name_of(part), operand(part)  # type: ignore[arg-type]
    if name in ("real", "imag") and value(z).is_complex() and spans(node.args[1], shape(z)):
        become(node, getattr(torch, name), insert(node, calls.getitem, z, node.args[1]))


def _part(node: Node, reader: Node) -> tuple[Node, int] | None:
    """The complex tensor, or the real pairs, of which it is the first or the second part."""
    if not may_bypass(node, reader) or not is_tensor(whole := operand(node)):
        return None
    if (name := name_of(node)) in ("real", "imag") and value(whole).is_complex():
        return whole, int(name == "imag")
    index = node.args[1] if name == "getitem" else None
    if not isinstance(index, tuple) or type(index[-1]) is not int or value(whole).is_complex():
        return None
    is_last = index[:-1] in ((...,), (slice(None),) * len(shape(node)))
    return (whole, index[-1] % 2) if is_last and shape(whole)[-1] == 2 else None


def _same(a: Node, b: Node, reader: Node) -> bool:
    if a is b:
        return True
    if name_of(a) == name_of(b) == "getitem" and may_bypass(a, reader) and may_bypass(b, reader):
        return a.args[1] == b.args[1] and _same(operand(a), operand(b), reader)
    parts = _part(a, reader), _part(b, reader)
    if parts[0] is None or parts[1] is None:
        return False
    return parts[0][1] == parts[1][1] and _same(parts[0][0], parts[1][0], reader)


def _known(reader: Node, real: Node, imaginary: Node) -> Node | None:
    """If the two are the parts of one tensor, or those of one complex product."""
    if value(real).dtype not in (torch.float32, torch.float64) or shape(real) != shape(imaginary):
        return None
    if (a := _part(real, reader)) and (b := _part(imaginary, reader)):
        if (a[1], b[1]) != (0, 1) or not _same(a[0], b[0], reader):
            return None
        return a[0] if value(a[0]).is_complex() else insert(reader, calls.view_as_complex, a[0])
    terms = [*_terms(real, "sub", reader), *_terms(imaginary, "add", reader)]
    if len(terms) != 4 or len({term.equation for term in terms}) != 1:
        return None
    (left_real, right_real), (left_imaginary, right_imaginary), *crossed = (
        t.operands for t in terms
    )
    wanted = [left_real, right_imaginary, left_imaginary, right_real]
    for first, second in (crossed, crossed[::-1]):
        if all(_same(x, y, reader) for x, y in zip(wanted, (*first, *second), strict=True)):
            left = keepable(joined_parts(reader, left_real, left_imaginary), reader)
            right = keepable(joined_parts(reader, right_real, right_imaginary), reader)
            return insert(reader, torch.einsum, terms[0].equation, left, right)
    return None


def _terms(node: Node, name: str, reader: Node) -> list[Contraction]:
    if name_of(node) != name or node.kwargs or not may_bypass(node, reader):
        return []
    terms = [term for term in node.args if isinstance(term, Node) and may_bypass(term, reader)]
    return [found for term in terms if (found := contraction(term))]
