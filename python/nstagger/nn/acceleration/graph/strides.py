"""Keeping fields channels-last between our calls, and as they were for anything else.

A call that is not known to be indifferent to strides gets its operands in the layout that the
user's program gave it. A pinned tensor gets that at once, so its views and writes run as written.
"""

import torch
from torch import fx
from torch.fx import Node

from nstagger_kernels.layout import with_contiguous_gradient

from . import calls
from .nodes import (
    ANY_LAYOUT,
    RESHAPES,
    argument,
    become,
    facts,
    insert,
    is_tensor,
    keeps_values,
    living,
    may_bypass,
    name_of,
    operand,
    shape,
    spans,
    value,
)


def settle_strides(graph: fx.Graph) -> None:
    moved: set[Node] = set()
    for node in living(graph):
        if source := _same_as(node):
            become(node, calls.same, source)
            moved.add(node)
            continue
        if facts(node).ours or _is_indifferent(node):
            if not facts(node).ours and is_tensor(operand(node)) and operand(node) in moved:
                _adapt(node)
            if _may_move(node, moved):
                moved.add(node)
        else:
            for each in [each for each in node.all_input_nodes if each in moved]:
                node.replace_input_with(each, _restored(node, each))
        if name_of(node) == "assigned":
            target = operand(node)
            is_spare = name_of(target) in ("zeros", "assigned") and len(target.users) == 1
            node.args = (*node.args, is_spare)
        if node in moved and facts(node).pinned:
            _follow(node, calls.laid_out, value(node).stride())
        if node.op == "placeholder" or name_of(node) in ("instance_norm", "batch_norm"):
            _guard_gradient(node)


def _same_as(node: Node) -> Node | None:
    """What it gives again with other strides at most, unless a copy of that may be wanted."""
    source = operand(node)
    if facts(node).pinned or facts(node).ours or not is_tensor(node) or not is_tensor(source):
        return None
    if not may_bypass(source, node) or facts(source).given:
        return None
    if name_of(node) in RESHAPES and value(node).dtype == value(source).dtype:
        if (first := source.meta.get("reshapes")) and shape(first) == shape(node):
            return first
        node.meta["reshapes"] = source
    return source if keeps_values(node) else None


def _is_indifferent(node: Node) -> bool:
    if node.meta.get("writes") or (node.meta.get("bases") and facts(node).pinned):
        return False
    name = name_of(node)
    if name in RESHAPES:
        return value(node).dtype == value(operand(node)).dtype
    return name in ANY_LAYOUT or name == "kernel"


def _may_move(node: Node, moved: set[Node]) -> bool:
    if name_of(node) == "kernel" or not is_tensor(node):
        return False
    return (
        facts(node).ours
        or "moved" in node.meta
        or any(each in moved for each in node.all_input_nodes)
    )


def _adapt(node: Node) -> None:
    """torch's own pad and the gradient of its slices would turn a field's layout back."""
    name, x = name_of(node), operand(node)
    if name in RESHAPES:
        become(node, torch.reshape, x, shape(node))
    elif name == "pad" and argument(node, 2, "mode", "constant") == "constant":
        amounts = (*argument(node, 1, "pad"), *[0] * 2 * len(shape(x)))
        sides = tuple(amounts[2 * back : 2 * back + 2] for back in reversed(range(len(shape(x)))))
        become(node, calls.window, x, sides, argument(node, 3, "value"))
    elif name == "getitem" and _is_crop(node, x) and (box := spans(node.args[1], shape(x))):
        sides = tuple((-own.start, own.stop - n) for own, n in zip(box, shape(x), strict=True))
        become(node, calls.window, x, sides, None)


def _is_crop(node: Node, x: Node) -> bool:
    return value(x).is_floating_point() and 0 < value(x).numel() <= 8 * value(node).numel()


def _restored(reader: Node, node: Node) -> Node:
    copy = node.meta.get("restored")
    if copy is None or not may_bypass(copy, reader):
        copy = insert(reader, calls.laid_out, node, value(node).stride(), gives=value(node))
        node.meta["restored"] = copy
    return copy


def _follow(node: Node, function: object, *arguments: object) -> None:
    """Let all its users read a function of it."""
    users, after = list(node.users), node.next
    while after.op == "placeholder":
        after = after.next
    new = insert(after, function, node, *arguments, gives=value(node))  # type: ignore[arg-type]
    facts(new).pinned = facts(node).pinned
    for user in users:
        user.replace_input_with(node, new)


def _guard_gradient(node: Node) -> None:
    """An input may be a norm's result too."""
    is_at_risk = is_tensor(node) and len(shape(node)) > 3 and shape(node)[0] == 1
    if is_at_risk and node.users and not (node.op == "placeholder" and facts(node).pinned):
        _follow(node, with_contiguous_gradient)
