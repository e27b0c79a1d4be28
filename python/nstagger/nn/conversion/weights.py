"""Moving a peer's tensors into the layouts and names of :class:`FNO`."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, view_as_real

from ..modes import as_complex, planar


def refuse(option: str, value: object) -> ValueError:
    return ValueError(
        f"cannot convert a model with {option}={value!r}: StaggerFNO would give other outputs. "
        "nstagger.accelerate speeds a live model up as it is"
    )


def spectral_tensors(stored: Mapping[str, Tensor], dims: int) -> dict[str, Tensor]:
    """From the state of a TensorLy weight to that of a ``SpectralLayer``."""
    if "tensor" in stored:
        weight = as_complex(stored["tensor"])
        return {"weight": planar(weight, weight.dim() - dims).contiguous()}
    # A core or a vector comes first, then "factors.factor_0" and so on.
    names = sorted(stored, key=lambda name: (len(name), name))
    return {f"factors.{i}": view_as_real(as_complex(stored[name])) for i, name in enumerate(names)}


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

    def under(self, prefix: str) -> dict[str, Tensor]:
        """Take all tensors with this prefix, by the rest of their keys."""
        keys = [key for key in self.remaining if key.startswith(prefix)]
        return {key.removeprefix(prefix): self.take(key) for key in keys}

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

    def put(self, prefix: str, tensors: Mapping[str, Tensor]) -> None:
        self.result |= {prefix + name: tensor for name, tensor in tensors.items()}

    def finish(self) -> dict[str, Tensor]:
        if self.remaining:
            raise ValueError(
                f"cannot convert a model with the tensors {', '.join(sorted(self.remaining)[:6])}: "
                "StaggerFNO has no such layers"
            )
        return self.result
