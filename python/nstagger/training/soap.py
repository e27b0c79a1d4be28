"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_LARGEST_ROTATED_AXIS = 256
_LARGEST_ROTATED_PATCH = 512
_MEAN_DECAY, _SQUARE_DECAY = 0.95, 0.99
_REFRESH_EVERY = 10


def convolution_kernels(model: nn.Module) -> list[Tensor]:
    kinds = nn.Conv2d, nn.Conv3d, nn.ConvTranspose3d
    return [layer.weight for layer in model.modules() if isinstance(layer, kinds)]


def _kernel_as_matrices(kernel: Tensor) -> Tensor:
    """Whole patches are rotated where that is cheap: it decorrelates neighbouring points."""
    if kernel[0].numel() <= _LARGEST_ROTATED_PATCH:
        return kernel.flatten(1)
    return kernel.flatten(2).permute(2, 0, 1)


class Soap(torch.optim.Optimizer):
    """Rotates the last two axes of each weight. Leading axes, such as Fourier modes, share a basis.

    A physics loss is badly conditioned, and for small networks the rotations cost little. Weights
    of one shape are updated as one stack ``(weights, rows, leading, columns)``, where each
    rotation is a single batched product; the stack's state is kept under its first member.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, kernels: Iterable[Tensor] = ()
    ) -> None:
        super().__init__(parameters, {"lr": lr})
        self._kernels = set(kernels)
        self._stacks: dict[torch.Size | None, list[Tensor]] = defaultdict(list)
        for parameter in self.param_groups[0]["params"]:
            sides = self._matrices(parameter, parameter).shape
            most = _LARGEST_ROTATED_PATCH if parameter in self._kernels else _LARGEST_ROTATED_AXIS
            rotated = len(sides) >= 2 and max(sides[-2:]) <= most
            self._stacks[sides if rotated else None].append(parameter)
        self._count, self._step_size = 0, parameter.new_zeros(())

    def _matrices(self, parameter: Tensor, values: Tensor) -> Tensor:
        return _kernel_as_matrices(values) if parameter in self._kernels else values

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        self.begin_step(self.param_groups[0]["lr"])
        self.update()

    def begin_step(self, rate: float) -> bool:
        """The host's part. Returns whether :meth:`update` will repeat its usual kernels."""
        for members in self._stacks.values():
            unset = torch.zeros((), dtype=torch.int64, device="cpu")
            self._count = count = int(self.state[members[0]].setdefault("step", unset).add_(1))
        self._step_size.fill_(-rate * (1 - _SQUARE_DECAY**count) ** 0.5 / (1 - _MEAN_DECAY**count))
        return self._count > 1 and self._count % _REFRESH_EVERY > 0

    @torch.no_grad()
    def update(self) -> None:
        for shape, members in self._stacks.items():
            state = self.state[members[0]]
            grads = [
                self._matrices(p, torch.zeros_like(p) if p.grad is None else p.grad)
                for p in members
            ]
            weights = [self._matrices(p, p) for p in members]
            if shape is None:
                flat = _adam_direction(state, torch.cat([grad.flatten() for grad in grads]))
                parts = flat.split([grad.numel() for grad in grads])
            else:
                stack = torch.stack(
                    [grad.reshape(-1, *shape[-2:]).transpose(0, 1) for grad in grads]
                )
                parts = _rotated_direction(state, stack, self._count).transpose(1, 2).unbind()
            for weight, part in zip(weights, parts, strict=True):
                weight.addcmul_(part.view(weight.shape), self._step_size)


def _adam_direction(state: dict[str, Tensor], grad: Tensor) -> Tensor:
    if "mean" not in state:
        state.update(mean=torch.zeros_like(grad), square=torch.zeros_like(grad))
    state["mean"].lerp_(grad, 1 - _MEAN_DECAY)
    state["square"].mul_(_SQUARE_DECAY).addcmul_(grad, grad, value=1 - _SQUARE_DECAY)
    return state["square"].add(1e-24).rsqrt_().mul_(state["mean"])


def _multiply(left: Tensor, stack: Tensor, right: Tensor) -> Tensor:
    half = torch.bmm(left, stack.flatten(2)).view(len(stack), -1, stack.shape[3])
    return torch.bmm(half, right).view(stack.shape)


def _rotated_direction(state: dict[str, Tensor], grad: Tensor, count: int) -> Tensor:
    for side, flat in (("rows", grad.flatten(2)), ("columns", grad.flatten(1, 2).mT)):
        if count == 1:
            state[side] = flat @ flat.mT
            vectors = torch.linalg.eigh(state[side].nan_to_num().double()).eigenvectors
            state[f"{side}_basis"] = vectors.flip(2).to(grad.dtype).contiguous()
        else:
            state[side].baddbmm_(flat, flat.mT, beta=_SQUARE_DECAY, alpha=1 - _SQUARE_DECAY)
    if count % _REFRESH_EVERY == 0:
        _refresh_bases(state)
    rows, columns = state["rows_basis"], state["columns_basis"]
    return _multiply(rows, _adam_direction(state, _multiply(rows.mT, grad, columns)), columns.mT)


def _refresh_bases(state: dict[str, Tensor]) -> None:
    """One power iteration keeps each vector near its old self, so its second moment still fits."""
    turns, shuffles = [], []
    for side in ("rows", "columns"):
        old = state[f"{side}_basis"]
        stretched = state[side] @ old
        order = (old * stretched).sum(1, keepdim=True).argsort(dim=2, descending=True, stable=True)
        new = torch.linalg.qr(stretched.take_along_dim(order, 2)).Q.contiguous()
        turns.append(old.mT @ new)
        old.copy_(new)  # in place, where a captured graph reads it
        shuffles.append(torch.zeros_like(old).scatter_(1, order, 1.0))
    for name, (rows, columns) in (("mean", turns), ("square", shuffles)):
        state[name].copy_(_multiply(rows.mT, state[name], columns))
