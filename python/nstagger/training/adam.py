"""torch's Adam, in the two parts that a captured training step needs."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Adam(torch.optim.Adam):
    def __init__(self, parameters: Sequence[Tensor], lr: float) -> None:
        # A graph reads the rate where it lies, so on a GPU it is a tensor there.
        on_gpu = parameters[0].is_cuda
        rate = parameters[0].new_full((), lr) if on_gpu else torch.tensor(lr, dtype=torch.float64)
        super().__init__(parameters, rate, fused=True, capturable=on_gpu)

    def begin_step(self, rate: float) -> bool:
        self.param_groups[0]["lr"].fill_(rate)  # type: ignore[union-attr]
        return True

    def update(self) -> None:
        self.step()
