"""Growing spectral and 1x1 layers into blocks, MLPs and runs of blocks.

A field is any tensor with one axis named as its channels. Reshapes and permutations that keep the
order of its points are looked through, so a convolution on a flat view, or a linear layer on moved
axes, is the same 1x1 layer.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import fx
from torch.fx import Node

import nstagger_kernels as nk
from nstagger_kernels.parts import BUILT_IN

from ... import fusion
from ..journal import Summary
from . import calls
from .contraction import mixings
from .nodes import (
    CONVOLUTIONS,
    RESHAPES,
    argument,
    become,
    facts,
    insert,
    is_tensor,
    keepable,
    keeps_values,
    living,
    may_bypass,
    name_of,
    operand,
    permutation,
    shape,
    value,
)

# On fewer, a layer is no part of a field's way, and torch's own call costs less.
_FEWEST_POINTS = 16


class Field(NamedTuple):
    node: Node
    axis: int


class Dense(NamedTuple):
    """One or two weights ``(out, in, 1, ...)``, each followed by its bias or None."""

    operands: tuple[Node | None, ...]
    between: str | None = None
    after: str | None = None


class Block(NamedTuple):
    weights: tuple[Node, ...]
    skip: Node | None = None
    biases: tuple[Node, ...] = ()
    after: str | None = None


@dataclasses.dataclass(frozen=True)
class Run:
    """Stages that a node applies in turn.

    Attributes:
        axis: The channels' axis in the node's result.
        points: The batch and the grid, if there is a block.
    """

    x: Field
    stages: tuple[Dense | Block, ...]
    axis: int
    points: tuple[int, ...] = ()

    def with_last(self, **changes: Any) -> "Run":
        return dataclasses.replace(
            self, stages=(*self.stages[:-1], self.stages[-1]._replace(**changes))
        )


def spectral_layer(
    node: Node, x: Node, channel: int, axes: list[int], weights: tuple[Node, ...]
) -> None:
    """Let the node be one. All other axes are its batch."""
    batch = [axis for axis in range(len(shape(x))) if axis not in (*axes, channel)]
    order = [*batch, *axes, channel]
    field = insert(node, torch.permute, x, tuple(order))
    layer = insert(node, calls.run, gives=value(node).permute(order))
    points = math.prod(shape(x)[axis] for axis in batch), *(shape(x)[axis] for axis in axes)
    last = len(order) - 1
    _describe(layer, Run(_origin(Field(field, last), node), (Block(weights),), last, points), field)
    become(node, torch.permute, layer, tuple(order.index(axis) for axis in range(len(order))))


def fuse_layers(graph: fx.Graph, summary: Summary) -> None:
    for node in living(graph):
        if is_tensor(node) and "run" not in node.meta and (run := _grown(node)):
            _describe(node, run)
    for node in living(graph):
        if "run" in node.meta and (run := _chained(node)):
            _describe(node, run)
    for node in living(graph):
        if "run" in node.meta:
            _emit(node, node.meta.pop("run"), summary)
        elif _activation(node) == "gelu" and value(node).is_cpu:
            become(node, nk.gelu, operand(node))


def _describe(node: Node, run: Run, *unneeded: Node) -> None:
    """Until it is emitted, its arguments only keep alive what it will read."""
    node.meta["run"], node.args = run, (*node.args, *unneeded)
    become(node, calls.run, run.x.node, tuple(map(tuple, run.stages)))


def _axis_after(node: Node, axis: int) -> int | None:
    """Where this axis of its operand is, if the node keeps it and the order of the points."""
    if keeps_values(node):
        return axis
    if not is_tensor(x := operand(node)) or value(x).dtype != value(node).dtype:
        return None
    before, after = shape(x), shape(node)
    if order := permutation(node):
        others = [each for each in order if each != axis and before[each] > 1]
        return order.index(axis) if others == sorted(others) else None
    if name_of(node) not in RESHAPES:
        return None
    ahead = math.prod(before[:axis])
    places = (a for a, n in enumerate(after) if n == before[axis] and math.prod(after[:a]) == ahead)
    return next(places, None)


def _origin(field: Field, reader: Node) -> Field:
    node, axis = field
    while may_bypass(node, reader) and "run" not in node.meta and is_tensor(x := operand(node)):
        before = [a for a in range(len(shape(x))) if _axis_after(node, a) == axis]
        if not before:
            break
        node, axis = x, before[0]
    return Field(node, axis)


def _open(node: Any, reader: Node) -> Run | None:
    """Its run, if the reader alone needs it."""
    is_own = isinstance(node, Node) and len(node.users) == 1 and may_bypass(node, reader)
    return node.meta.get("run") if is_own else None


def _activation(node: Node) -> str | None:
    name = name_of(node)
    if name not in BUILT_IN or node.meta.get("writes") or "out" in node.kwargs:
        return None
    is_other = {
        "gelu": node.kwargs.get("approximate", "none") != "none",
        "leaky_relu": argument(node, 1, "negative_slope", 0.01) != 0.01,
    }
    return None if is_other.get(name) else name


def _grown(node: Node) -> Run | None:
    if layer := _linear(node):
        return _with_linear(node, *layer)
    if name_of(node) == "add" and len(node.args) == 2 and not node.kwargs:
        return _sum(node, *node.args) or _sum(node, *node.args[::-1])
    if (run := _open(operand(node), node)) is None:
        return None
    if activation := _activation(node):
        return None if run.stages[-1].after else run.with_last(after=activation)
    axis = _axis_after(node, run.axis)
    return None if axis is None else dataclasses.replace(run, axis=axis)


def _linear(node: Node) -> tuple[Field, Node, Node | None] | None:
    """Its input, weight and bias, if it is a 1x1 layer."""
    name, x, weight = name_of(node), operand(node), argument(node, 1, "weight")
    bias, axis = argument(node, 2, "bias"), len(shape(node)) - 1
    if value(node).dtype not in (torch.float32, torch.float64) and not facts(node).autocast:
        return None
    if name in CONVOLUTIONS:
        padding, axis = argument(node, 4, "padding", 0), 1
        steps = argument(node, 3, "stride", 1), argument(node, 6, "groups", 1), shape(weight)[2:]
        ones = {n for each in steps for n in ([each] if isinstance(each, int) else each)}
        is_padded = not isinstance(padding, str) and any(
            [padding] if isinstance(padding, int) else padding
        )
        if ones != {1} or is_padded or len(shape(x)) != len(shape(weight)):
            return None
    elif name != "linear":
        ways = [m for m in mixings(node) if not m.shared and m.result_axes == sorted(m.result_axes)]
        if not ways or math.prod(shape(node)) < _FEWEST_POINTS * shape(node)[ways[0].channel]:
            return None
        x, bias, axis = ways[0].x, None, ways[0].channel
        weight = insert(node, torch.permute, ways[0].weight, tuple(ways[0].weight_axes[::-1]))
    elif len(shape(weight)) != 2 or (bias is not None and shape(bias) != shape(weight)[:1]):
        return None
    if (
        not value(node).is_floating_point()
        or 0 in shape(weight)
        or not fusion.layer_pays(*shape(weight)[:2])
    ):
        return None
    is_field = math.prod(shape(node)) >= _FEWEST_POINTS * shape(node)[axis]
    return (Field(x, axis), weight, bias) if is_field else None


def _with_linear(node: Node, x: Field, weight: Node, bias: Node | None) -> Run:
    run = _open(x.node, node)
    first = run.stages[0] if run and run.axis == x.axis else None
    if run and isinstance(first, Dense) and first.after and not first.between:
        return Run(run.x, (Dense((*first.operands, weight, bias), first.after),), x.axis)
    return Run(_origin(x, node), (Dense((weight, bias)),), x.axis)


def _sum(node: Node, first: Any, second: Any) -> Run | None:
    """A block, with the second term as its skip or its bias."""
    run = _open(first, node)
    if not run or not isinstance(block := run.stages[0], Block) or block.after:
        return None
    if not is_tensor(second) or first is second or shape(first) != shape(node):
        return None
    if value(node).dtype != value(first).dtype:
        return None
    per_channel = [n if axis == run.axis else 1 for axis, n in enumerate(shape(node))]
    if [*[1] * len(per_channel), *shape(second)][-len(per_channel) :] == per_channel:
        is_alike = value(second).dtype == value(first).dtype and value(second).dim() > 0
        return run.with_last(biases=(*block.biases, second)) if is_alike else None
    other = _open(second, node)
    if (
        not other
        or block.skip
        or (other.x, other.axis, shape(second)) != (run.x, run.axis, shape(node))
    ):
        return None
    if not isinstance(layer := other.stages[0], Dense) or layer.between or layer.after:
        return None
    skip, bias = layer.operands
    return run.with_last(skip=skip, biases=(*block.biases, *filter(None, [bias])))


def _chained(node: Node) -> Run | None:
    """With the run before it, if one native call may do both."""
    run = node.meta["run"]
    before = _open(run.x.node, node)
    if not before or before.axis != run.x.axis or not (before.points or run.points):
        return None
    if before.points and run.points and before.points != run.points:
        return None
    stages = (*before.stages, *run.stages)
    blocks = [stage for stage in stages if isinstance(stage, Block)]
    ends = [stage for stage in (stages[0], stages[-1]) if isinstance(stage, Dense)]
    if len(blocks) + len(ends) < len(stages) or any(not end.between or end.after for end in ends):
        return None
    outlines = [
        fusion.Outline(tuple(map(shape, b.weights)), b.skip is not None, b.after) for b in blocks
    ]
    if not fusion.are_one_run(outlines):
        return None
    return Run(before.x, stages, run.axis, before.points or run.points)


def _emit(node: Node, run: Run, summary: Summary) -> None:
    for stage in run.stages:
        if isinstance(stage, Block):
            summary.note("blocks" if stage.skip else "spectral layers")
        else:
            summary.note("pointwise MLPs" if stage.between else "1x1 layers")
    x, axis = run.x
    sizes: Sequence[int] = shape(x)
    ahead, behind = math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :])
    points = run.points or ((ahead, behind) if behind > 1 else (1, ahead))
    if (axis, sizes[0], *sizes[2:]) != (1, *points):
        x = insert(
            node, calls.regrouped, x, axis, (points[0], sizes[axis], *points[1:]), 1, gives=value(x)
        )
    if facts(run.x.node).pinned or facts(run.x.node).given:
        x = insert(node, calls.private, x, gives=value(x))
    named = tuple((type(stage).__name__, *stage) for stage in run.stages)
    stages = fx.map_arg(named, lambda each: keepable(each, node))
    steps: list[tuple[Any, ...]] = [(calls.run, stages)]
    if (run.axis, shape(node)[0], *shape(node)[2:]) != (1, *points):
        steps.append((calls.regrouped, 1, shape(node), run.axis))
    if facts(node).autocast:
        steps.append((calls.cast, value(node).dtype))
    for function, *arguments in steps[:-1]:
        x = insert(node, function, x, *arguments, gives=value(node))
    become(node, steps[-1][0], x, *steps[-1][1:])
