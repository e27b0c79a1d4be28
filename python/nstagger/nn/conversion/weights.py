"""Moving a peer's tensors into the layouts and names of :class:`FNO`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


def planar(weight: Tensor) -> Tensor:
    """Complex ``(in, out, *modes)`` to real ``(*modes, 2, in, out)``."""
    return torch.stack([weight.real, weight.imag]).movedim((0, 1, 2), (-3, -2, -1))


def refuse(option: str, value: object) -> ValueError:
    return ValueError(
        f"cannot convert a model with {option}={value!r}: StaggerFNO would give other outputs"
    )


class Transfer:
    """Takes tensors out of a peer's state, so that none can be left behind unnoticed."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.remaining = {key: value for key, value in state.items() if isinstance(value, Tensor)}
        self.result: dict[str, Tensor] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.remaining

    def count(self, pattern: str) -> int:
        """How many keys ``pattern.format(0)``, ``pattern.format(1)``, ... there are."""
        found = 0
        while pattern.format(found) in self:
            found += 1
        return found

    def take(self, key: str) -> Tensor:
        if key not in self:
            raise ValueError(f"the checkpoint lacks {key!r}; it is incomplete or another variant")
        return self.remaining.pop(key).detach()

    def matrix(self, key: str) -> Tensor:
        """The weight of a linear layer or a 1x1 convolution."""
        weight = self.take(key)
        if weight.dim() < 2 or weight.shape[2:].numel() != 1:
            raise refuse(f"the shape of {key}", tuple(weight.shape))
        return weight.flatten(1)

    def layers(self, target: str, sources: Sequence[str]) -> list[int]:
        """Fill a ``Pointwise`` module. Returns its widths, from input to output."""
        matrices = [self.matrix(f"{source}.weight") for source in sources]
        for index, (source, matrix) in enumerate(zip(sources, matrices, strict=True)):
            self.result[f"{target}.layers.{index}.weight"] = matrix
            self.result[f"{target}.layers.{index}.bias"] = self.take(f"{source}.bias")
        return [matrices[0].shape[1], *(matrix.shape[0] for matrix in matrices)]

    def block(self, index: int, weight: Tensor, skip: Tensor, bias: Tensor) -> None:
        for name, value in (("weight", planar(weight)), ("skip", skip), ("bias", bias.flatten())):
            self.result[f"blocks.{index}.{name}"] = value

    def finish(self) -> dict[str, Tensor]:
        if self.remaining:
            raise ValueError(
                f"cannot convert a model with the tensors {', '.join(sorted(self.remaining)[:6])}: "
                "StaggerFNO has no such layers"
            )
        return self.result
