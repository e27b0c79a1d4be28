"""Reading and editing the nodes of a graph of torch calls."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node, map_arg
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._pytree import tree_leaves, tree_map_only

RESHAPES = {"view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel"}
RESHAPES |= {"squeeze", "unsqueeze"}
PERMUTATIONS = {"permute", "transpose", "swapaxes", "swapdims", "movedim", "moveaxis", "t"}
PERMUTATIONS |= {"T", "mT"}
CASTS = {"to", "type", "type_as", "float", "double", "cfloat", "cdouble", "cpu", "cuda"}
FORWARD = {"fft_rfft", "fft_rfft2", "fft_rfftn"}
INVERSE = {"fft_irfft", "fft_irfft2", "fft_irfftn"}
ACTIVATIONS = {"gelu", "relu", "leaky_relu", "tanh", "silu", "sigmoid", "elu", "selu", "softplus"}
ACTIVATIONS |= {"mish", "relu6", "sin", "cos"}
CONVOLUTIONS = {"conv1d", "conv2d", "conv3d"}
# What these give does not depend on their operands' strides, and they draw no random numbers.
ANY_LAYOUT = RESHAPES | PERMUTATIONS | CASTS | ACTIVATIONS
ANY_LAYOUT |= {"add", "sub", "mul", "truediv", "div", "neg", "contiguous", "clone", "getitem"}
ANY_LAYOUT |= {"narrow", "pad", "cat", "concat", "stack", "roll", "fft_fftshift", "fft_ifftshift"}
ANY_LAYOUT |= {"einsum", "matmul", "linear", "real", "imag", "complex", "view_as_real", "assigned"}
_NEUTRAL = {"mul": 1, "truediv": 1, "add": 0, "sub": 0}
_PURE = ANY_LAYOUT | FORWARD | INVERSE | CONVOLUTIONS | {"zeros", "view_as_complex"}


class Refusal(Exception):
    """Why a module's code is not rewritten as one graph."""


@dataclasses.dataclass
class Facts:
    """What holds for a node in the user's own program.

    Attributes:
        value: Its result, without data.
        region: Between two nodes of one region nothing is written, and no mode of torch changes.
        written: Whether its memory is ever changed in place.
        given: Whether its memory is an input's, which the caller may change afterwards.
        pinned: Whether this very tensor matters, and not only its numbers: its memory is written,
            or is seen outside the graph. It keeps its strides, and is never bypassed.
        ours: Whether the rewriting made it. Then it takes any strides, and may give others.
    """

    value: Any
    region: int = 0
    autocast: bool = False
    written: bool = False
    given: bool = False
    pinned: bool = False
    ours: bool = False


def facts(node: Node) -> Facts:
    return node.meta["facts"]


def value(node: Node) -> Any:
    return facts(node).value


def shape(node: Node) -> tuple[int, ...]:
    return tuple(value(node).shape)


def is_tensor(node: Any) -> bool:
    return isinstance(node, Node) and isinstance(value(node), Tensor)


def tensors_in(result: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]


def blanks(values: Any, device: str | None = None) -> Any:
    """With an unfilled tensor of the same shape, strides and dtype in place of each."""

    def blank(x: Tensor) -> Tensor:
        return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=device or x.device)

    return tree_map_only(Tensor, blank, values)


def memory_of(result: Any) -> set[StorageWeakRef]:
    return {StorageWeakRef(tensor.untyped_storage()) for tensor in tensors_in(result)}


def name_of(node: Node) -> str:
    """One for a function, a method and an operator alike. It is empty for the user's own."""
    if node.op == "call_method":
        return str(node.target)
    if node.op != "call_function":
        return ""
    if node.target is getattr:
        return str(node.args[1])
    home = getattr(node.target, "__module__", None) or ""
    if home.startswith("torch._ops"):
        return "kernel" if home.endswith(".nstagger") else ""
    known = home.partition(".")[0] in ("torch", "_operator", "math", "builtins", "nstagger")
    return getattr(node.target, "__name__", "") if known else ""


def argument(node: Node, index: int, keyword: str, default: Any = None) -> Any:
    return node.args[index] if index < len(node.args) else node.kwargs.get(keyword, default)


def operand(node: Node) -> Any:
    return argument(node, 0, "input")


def evaluate(node: Node, lookup: Callable[[Node], Any] = value) -> Any:
    arguments: Any = map_arg(node.args, lookup)
    named: Any = map_arg(node.kwargs, lookup)
    if node.op == "call_method":
        return getattr(arguments[0], str(node.target))(*arguments[1:], **named)
    return node.target(*arguments, **named)  # type: ignore[operator]


def may_bypass(node: Node, reader: Node) -> bool:
    """Whether the reader may compute from the node's operands in place of its result."""
    return not facts(node).pinned and facts(node).region == facts(reader).region


def keeps_values(node: Node) -> bool:
    """Whether it gives its operand's numbers again, in the same shape and dtype."""
    name, x = name_of(node), operand(node)
    if not (is_tensor(node) and is_tensor(x)):
        return False
    if (value(x).dtype, value(x).device, shape(x)) != (
        value(node).dtype,
        value(node).device,
        shape(node),
    ):
        return False
    if name.startswith("dropout"):
        return argument(node, 1, "p", 0.5) == 0 or not argument(node, 2, "training", True)
    if name in _NEUTRAL:
        other = node.args[-1]
        return not node.kwargs and isinstance(other, (int, float)) and other == _NEUTRAL[name]
    if name == "pad":
        return not any(argument(node, 1, "pad"))
    if name == "getitem":
        return spans(node.args[1], shape(x)) is not None
    return name in CASTS | RESHAPES or name in ("contiguous", "clone")


def permutation(node: Node) -> list[int] | None:
    """For each axis of the result, that of the operand, if the node only reorders them."""
    if name_of(node) not in PERMUTATIONS or node.all_input_nodes != [operand(node)]:
        return None
    count = len(shape(node))
    marked = torch.empty_strided((2,) * count, tuple(range(1, count + 1)), device="meta")
    return [stride - 1 for stride in evaluate(node, lambda _: marked).stride()]


def spans(index: Any, sizes: tuple[int, ...]) -> list[range] | None:
    """For each axis the entries that an index takes, if it is made of plain slices alone."""
    parts = list(index) if isinstance(index, (tuple, list)) and index else [index]
    if (found := [at for at, part in enumerate(parts) if part is Ellipsis]) and len(found) == 1:
        parts[found[0] : found[0] + 1] = [slice(None)] * (len(sizes) - len(parts) + 1)
    parts += [slice(None)] * (len(sizes) - len(parts))
    for part in parts:
        if not isinstance(part, slice) or part.step not in (None, 1):
            return None
        if not all(end is None or isinstance(end, int) for end in (part.start, part.stop)):
            return None
    return [range(size)[part] for size, part in zip(sizes, parts, strict=True)]


def insert(before: Node, function: Callable[..., Any], *arguments: Any, gives: Any = None) -> Node:
    """A new call. Unless told what it ``gives``, it is run on its operands' values."""
    with before.graph.inserting_before(before):
        node = before.graph.call_function(function, arguments)
    result = evaluate(node) if gives is None else gives
    node.meta["facts"] = Facts(result, facts(before).region, facts(before).autocast, ours=True)
    written = [value(each) for each in node.all_input_nodes if facts(each).written]
    facts(node).written = bool(written and memory_of(written) & memory_of(result))
    return node


def keepable(node: Node, reader: Node) -> Node:
    """For a kernel to keep until the backward pass: a copy, if the program writes to it."""
    return insert(reader, torch.clone, node) if facts(node).written else node


def become(node: Node, function: Callable[..., Any], *arguments: Any) -> None:
    """Compute the node's value in another way, and drop what only the old way needed."""
    before = node.all_input_nodes
    node.op, node.target, node.args, node.kwargs = "call_function", function, arguments, {}
    facts(node).ours = True
    drop_unused(*before)


def drop_unused(*nodes: Node) -> None:
    waiting = list(nodes)
    while waiting:
        node = waiting.pop()
        if node.users or node.meta.get("dropped") or node.meta.get("writes"):
            continue
        if facts(node).ours or name_of(node) in _PURE or keeps_values(node):
            waiting += node.all_input_nodes
            node.meta["dropped"] = True
            node.graph.erase_node(node)


def living(graph: torch.fx.Graph) -> Iterator[Node]:
    """The nodes of now, less those that are dropped before their turn."""
    return (node for node in list(graph.nodes) if not node.meta.get("dropped"))
