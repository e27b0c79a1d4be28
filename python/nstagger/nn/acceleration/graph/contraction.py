"""Products of two tensors, spelled with ``einsum`` or ``matmul``, in one form."""

import string
from typing import NamedTuple

from torch.fx import Node

from .nodes import argument, is_tensor, name_of, operand, shape, value


class Contraction(NamedTuple):
    """Each axis has a letter, and one letter has one size."""

    operands: tuple[Node, Node]
    letters: tuple[str, str]
    result: str

    @property
    def equation(self) -> str:
        return f"{','.join(self.letters)}->{self.result}"


class Mixing(NamedTuple):
    """A contraction that applies a matrix to one axis of ``x``.

    Attributes:
        channel: That axis.
        shared: The axes of ``x`` along which the matrix varies.
        weight_axes: The weight's axes for in, out, and each of those.
        result_axes: For each axis of the result, the axis of ``x`` that it stands for.
    """

    x: Node
    weight: Node
    channel: int
    shared: list[int]
    weight_axes: list[int]
    result_axes: list[int]


def contraction(node: Node) -> Contraction | None:
    name = name_of(node)
    if name == "einsum" and isinstance(node.args[0], str):
        equation, *operands = node.args
        if len(operands) == 1 and isinstance(operands[0], (list, tuple)):
            operands = list(operands[0])
    elif name == "matmul" and "out" not in node.kwargs:
        equation, operands = "...ij,...jk->...ik", [operand(node), argument(node, 1, "other")]
    else:
        return None
    given, arrow, result = str(equation).replace(" ", "").partition("->")
    if not arrow or len(operands) != 2 or not all(map(is_tensor, operands)):
        return None
    tensors: list[Node] = operands  # type: ignore[assignment]
    spare = "".join(letter for letter in string.ascii_letters if letter not in given)
    letters = []
    for term, tensor in zip([*given.split(","), result], [*tensors, node], strict=True):
        hidden = len(shape(tensor)) - len(term) + 3
        letters.append(term.replace("...", spare[: max(hidden, 0)][::-1]))
    sizes: dict[str, int] = {}
    for term, tensor in zip(letters, [*tensors, node], strict=True):
        if len(term) != len(shape(tensor)) or len(set(term)) != len(term):
            return None
        if any(sizes.setdefault(a, n) != n for a, n in zip(term, shape(tensor), strict=True)):
            return None
        if value(tensor).dtype != value(node).dtype:
            return None
    return Contraction((tensors[0], tensors[1]), (letters[0], letters[1]), letters[2])


def mixings(node: Node) -> list[Mixing]:
    """The ways to read the node as one, with either operand as the weight."""
    found, ways = contraction(node), []
    for side in (0, 1) if found else ():
        assert found
        own, other = found.letters[side], found.letters[1 - side]
        summed = [letter for letter in own if letter not in found.result]
        new = [letter for letter in other if letter not in own]
        if (
            len(summed) != 1
            or len(new) != 1
            or summed[0] not in other
            or new[0] not in found.result
        ):
            continue
        shared = [letter for letter in own if letter in other and letter != summed[0]]
        ways.append(
            Mixing(
                found.operands[side],
                found.operands[1 - side],
                own.index(summed[0]),
                [own.index(letter) for letter in shared],
                [other.index(letter) for letter in (*summed, *new, *shared)],
                [own.index(letter) for letter in found.result.replace(new[0], summed[0])],
            )
        )
    return ways
