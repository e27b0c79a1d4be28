"""Finding the :class:`Facts` of Dynamo's graph, by running it on tensors without data.

Sizes become constants. A write that nobody else can see becomes a call that returns a new tensor,
which is how a spectrum that is filled corner by corner turns into an expression.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch._subclasses.fake_tensor import unset_fake_temporarily
from torch.fx import Node, map_arg
from torch.nn import functional

from . import calls
from .nodes import (
    ACTIVATIONS,
    ANY_LAYOUT,
    CASTS,
    PERMUTATIONS,
    RESHAPES,
    Facts,
    Refusal,
    argument,
    become,
    blanks,
    drop_unused,
    evaluate,
    facts,
    is_tensor,
    keeps_values,
    memory_of,
    name_of,
    operand,
    shape,
    spans,
    tensors_in,
    value,
)

_MODES = {"_set_grad_enabled", "_enter_autocast", "_exit_autocast"}
_CHECKS = ("_are_functorch", "_check", "_assert", "sym_", "_log_api_usage")
_SIZES = {"size", "shape", "dim", "ndim", "numel", "stride", "storage_offset", "item", "Size"}
_DRAWS = {"rand", "randn", "randint", "randperm", "normal_", "uniform_"}
_NUMBERS = ("_operator", "math", "builtins")
# With other strides these would share memory where they now copy, or the reverse.
_MAY_ALIAS = RESHAPES | {"contiguous"}
_PLAIN_VIEWS = ANY_LAYOUT | {"view_as_complex", "split", "chunk", "unbind", "select", "expand"}
_OUT_OF_PLACE = {"iadd": torch.add, "isub": torch.sub, "imul": torch.mul, "itruediv": torch.div}
_OUT_OF_PLACE |= {f"{function.__name__}_": function for function in _OUT_OF_PLACE.values()}

# Rewrites a checkpointed part for these values, and gives it with its results.
Inner = Callable[[fx.GraphModule, Sequence[Any]], tuple[fx.GraphModule, Any]]


def analyse(module: fx.GraphModule, inputs: Sequence[Any], inner: Inner) -> fx.Graph:
    """A copy of the graph for inputs like these, which are fake, with facts on each node."""
    graph = _run(module, inputs, inner)
    _remove_private_writes(graph)
    _pin(graph)
    for node in graph.nodes:
        name = name_of(node)
        if name in ("zeros_like", "new_zeros") and not node.kwargs.get("requires_grad"):
            become(node, calls.zeros, shape(node), value(node).dtype, value(node).device)
    for node in reversed(graph.nodes):
        drop_unused(node)
    return graph


def _run(module: fx.GraphModule, inputs: Sequence[Any], inner: Inner) -> fx.Graph:
    graph, given, mode = fx.Graph(), iter(inputs), 0
    copies: dict[Node, Any] = {}
    for old in module.graph.nodes:
        held = operator.attrgetter(old.target)(module) if old.op == "get_attr" else None
        if isinstance(held, fx.GraphModule):
            copies[old] = held
            continue
        if isinstance(old.target, torch._ops.HigherOrderOperator):
            node, result = _checkpoint(graph, old, copies, inner)
        else:
            node = graph.node_copy(old, copies.__getitem__)
            result = next(given) if old.op == "placeholder" else held
            result = _call(node) if old.op.startswith("call") else result
        copies[old], mode = node, mode + (name_of(node) in _MODES)
        autocast = any(torch.is_autocast_enabled(t.device.type) for t in tensors_in(result))
        node.meta.update(facts=Facts(result, autocast=autocast), mode=mode)
        if isinstance(result, (int, float, torch.Size)):
            copies[old] = tuple(result) if isinstance(result, torch.Size) else result
            if old.op != "placeholder":
                graph.erase_node(node)
    return graph


def _checkpoint(
    graph: fx.Graph, old: Node, copies: dict[Node, Any], inner: Inner
) -> tuple[Node, Any]:
    """Dynamo's own operator for it counts on a compiler to keep the random state."""
    if getattr(old.target, "__name__", "") != "tag_activation_checkpoint":
        raise Refusal(f"it calls {old.target}, whose inside is hidden")
    given: Any = map_arg(old.args, copies.__getitem__)
    body, *arguments = given
    if old.kwargs.get("use_reentrant") is not False or "_checkpoint_context_fn" in body.meta:
        raise Refusal("it has a reentrant or selective checkpoint")
    node = graph.call_function(calls.same, tuple(arguments))
    function, result = _observed(node, lambda: inner(body, map_arg(arguments, value)))
    node.target = calls.checkpointed(function.forward, old.kwargs)
    return node, result


def _call(node: Node) -> Any:
    name, home = name_of(node), getattr(node.target, "__module__", None)
    is_known = name in _MODES or name in _SIZES or name.startswith(_CHECKS) or home in _NUMBERS
    if node.op == "call_module" or not (is_known or tensors_in(node.meta.get("example_value"))):
        raise Refusal(f"it calls {name or node.target}, which may have other effects")
    if name in _DRAWS:
        raise Refusal(f"it calls {name}, and Dynamo would look through any cache around that")
    if node.target is torch.tensor and is_tensor(node.args[0]):
        node.target = calls.tensor  # Dynamo has made a tensor of a NumPy array
    return _with_real_strides(node, _observed(node, lambda: evaluate(node)))


def _with_real_strides(node: Node, result: Any) -> Any:
    """A fake view's axes of one entry have other strides, and convolutions choose by those."""
    if name_of(node) not in RESHAPES | {"einsum"} or 1 not in result.shape:
        return result
    with unset_fake_temporarily():
        strides = evaluate(node, lambda each: blanks(value(each), "meta")).stride()
    return result if strides == result.stride() else result.as_strided(result.shape, strides)


def _observed(node: Node, run: Callable[[], Any]) -> Any:
    """Runs it, and notes what it writes and which operands its result shares memory with."""
    name = name_of(node)
    operands = [each for each in node.all_input_nodes if is_tensor(each)]
    before = [(t._version, t.shape, t.stride()) for t in map(value, operands)]
    result = run()
    for each, (version, *layout) in zip(operands, before, strict=True):
        if [value(each).shape, value(each).stride()] != layout:
            raise Refusal(f"{name} changes a tensor's shape in place")
        if value(each)._version != version:
            node.meta.setdefault("writes", []).append(each)
    for tensor in tensors_in(result):
        if tensor.layout != torch.strided or not all(type(n) is int for n in tensor.shape):
            raise Refusal(f"the shape of the result of {name} depends on the data")
    shared = memory_of(result)
    node.meta["bases"] = [each for each in node.all_input_nodes if shared & memory_of(value(each))]
    if name in _MAY_ALIAS or (name in CASTS and "memory_format" in node.kwargs):
        node.meta["bases"] = [operand(node)]
    return result


def _bases(node: Node) -> list[Node]:
    return node.meta.get("bases", [])


def _family(node: Node) -> set[Node]:
    """All nodes that may share memory with it."""
    found, waiting = {node}, [node]
    while waiting:
        own = waiting.pop()
        near = {*_bases(own), *(user for user in own.users if own in _bases(user))} - found
        found |= near
        waiting += near
    return found


def _remove_private_writes(graph: fx.Graph) -> None:
    place = {node: index for index, node in enumerate(graph.nodes)}
    for node in graph.nodes:
        _copy_as_assignment(node)
        target: Any = operand(node) if node.meta.get("writes") else None
        if not is_tensor(target) or (call := _out_of_place(node, target)) is None:
            continue
        later = [user for user in target.users if place[user] > place[node]]
        if not (_updates_a_slice(node, target) or _is_private(node, target, place)):
            continue
        node.meta.update(writes=[], bases=[])
        facts(node).value = value(target)
        node.op, (node.target, node.args, node.kwargs) = "call_function", call
        node.meta["moved"] = True
        for user in later:
            user.replace_input_with(target, node)
            for key in ("bases", "writes"):
                user.meta[key] = [node if n is target else n for n in user.meta.get(key, [])]


def _copy_as_assignment(node: Node) -> None:
    """``x[index].copy_(y)``, where the slices make a view."""
    if name_of(node) != "copy_" or node.users or node.kwargs or len(node.args) != 2:
        return
    view = operand(node)
    if name_of(view) == "getitem" and len(view.users) == 1 and is_tensor(x := operand(view)):
        is_alike = is_tensor(node.args[1]) and shape(argument(node, 1, "src")) == shape(view)
        if is_alike and spans(view.args[1], shape(x)):
            node.op, node.target = "call_function", operator.setitem
            node.args, facts(node).value = (*view.args, node.args[1]), None
            node.meta.update(writes=[x], bases=[])


def _out_of_place(node: Node, target: Node) -> tuple[Any, Any, Any] | None:
    name = name_of(node)
    if name == "setitem":
        # For a field the copy would cost more than it gains.
        spectral = value(target).is_complex() or name_of(target) in (
            "assigned",
            "zeros",
            "zeros_like",
            "new_zeros",
        )
        return (calls.assigned, node.args, {}) if spectral else None
    if name in _OUT_OF_PLACE:
        other = map_arg(argument(node, 1, "other"), value)
        is_plain = isinstance(other, (Tensor, int, float, complex))
        keeps_dtype = is_plain and torch.result_type(value(target), other) == value(target).dtype
        return (_OUT_OF_PLACE[name], node.args, node.kwargs) if keeps_dtype else None
    if (plain := name.removesuffix("_")) not in ACTIVATIONS or "out" in node.kwargs:
        return None
    function = getattr(functional, plain, None) or getattr(torch, plain)
    arguments = tuple(each for each in node.args if each is not True)  # inplace
    return function, arguments, {k: v for k, v in node.kwargs.items() if k != "inplace"}


def _updates_a_slice(node: Node, target: Node) -> bool:
    """``x[index] += y``, whose result is assigned to the slice that it has just changed."""
    store = node.next
    return (
        name_of(target) == "getitem"
        and name_of(store) == "setitem"
        and list(target.users) == [node]
        and list(node.users) == [store]
        and store.args == (*target.args, node)
    )


def _is_private(node: Node, target: Node, place: dict[Node, int]) -> bool:
    """Whether the memory that it writes is later read through the target alone."""
    root = target
    while _bases(root) and (name_of(root) in RESHAPES | PERMUTATIONS or keeps_values(root)):
        root = operand(root)
    if (
        _bases(root)
        or root.op in ("placeholder", "get_attr")
        or root.meta["mode"] != node.meta["mode"]
    ):
        return False
    others = [each for each in _family(target) if place[each] < place[node] and each is not target]
    return all(place[user] < place[node] for each in others for user in each.users)


def _pin(graph: fx.Graph) -> None:
    writes = 0
    for node in graph.nodes:
        written = node.meta.get("writes", [])
        writes += bool(written)
        facts(node).region = writes + node.meta["mode"]
        facts(node).given = node.op == "placeholder" or any(facts(b).given for b in _bases(node))
        # Of other calls that share memory, such as as_strided or detach, too little is known.
        is_known = name_of(node) in _PLAIN_VIEWS or (is_tensor(node) and keeps_values(node))
        seen = node.all_input_nodes if node.op == "output" else [] if is_known else _bases(node)
        for each in (*written, *seen):
            for member in _family(each):
                facts(member).pinned = True
                facts(member).written |= each in written
