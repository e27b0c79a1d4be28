"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_LARGEST_ROTATED_AXIS = 256


class Soap(torch.optim.Optimizer):
    """Rotates the last two axes of each weight. Leading axes, such as Fourier modes, share a basis.

    A physics loss is badly conditioned, and for small networks the rotations cost little.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.95, 0.99), "refresh": 10})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)

    def _update(self, parameter: Tensor, grad: Tensor, group: dict[str, Any]) -> None:
        state, (beta1, beta2) = self.state[parameter], group["betas"]
        if not state:
            state.update(step=torch.zeros((), device="cpu"), mean=torch.zeros_like(grad), square=torch.zeros_like(grad))
        count = int(state["step"].add_(1))
        state["mean"].lerp_(grad, 1 - beta1)
        mean, rotated = state["mean"], grad
        rotates = grad.dim() >= 2 and max(grad.shape[-2:]) <= _LARGEST_ROTATED_AXIS
        if rotates:
            for side, axis in (("rows", -2), ("columns", -1)):
                _track_basis(state, side, axis, grad, beta2, (count - 1) % group["refresh"] == 0)
            rows, columns = state["rows_basis"], state["columns_basis"]
            mean, rotated = rows.T @ torch.stack([mean, grad]) @ columns
        state["square"].lerp_(rotated.square(), 1 - beta2)
        direction = mean / state["square"].sqrt().add_(1e-12)
        if rotates:
            direction = rows @ direction @ columns.T
        correction = (1 - beta2**count) ** 0.5 / (1 - beta1**count)
        parameter.add_(direction, alpha=-group["lr"] * correction)


def _track_basis(
    state: dict[str, Tensor], side: str, axis: int, grad: Tensor, decay: float, refresh: bool
) -> None:
    flat = grad.movedim(axis, -1).flatten(0, -2)
    if side not in state:
        state[side] = flat.T @ flat
        vectors = torch.linalg.eigh(torch.nan_to_num(state[side]).double()).eigenvectors
        state[f"{side}_basis"] = vectors.flip(1).to(grad.dtype).contiguous()
        return
    state[side].addmm_(flat.T, flat, beta=decay, alpha=1 - decay)
    if refresh:
        # One power iteration keeps each vector near its old self, so its second moment still fits.
        basis = state[f"{side}_basis"]
        stretched = state[side] @ basis
        order = (basis * stretched).sum(0).argsort(descending=True, stable=True)
        state["square"] = state["square"].index_select(axis, order)
        state[f"{side}_basis"] = torch.linalg.qr(stretched[:, order]).Q.contiguous()
