"""How fast a job could be, if its products ran at SGEMM's rate and all else were free."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from nstagger.analysis.throughput import SGEMM_FLOPS, product_flops
from nstagger.nn import Stagger, StaggerFNO


def least_seconds(flops: float, seconds: Mapping[str, float]) -> float:
    """``seconds`` are those of a race in which ``sgemm`` ran."""
    return flops / SGEMM_FLOPS * seconds["sgemm"]


def network_flops(model: Stagger, job: Callable[[], object]) -> float:
    """The products of all calls that the job makes to a staggered model's networks."""
    calls = []

    def note(network: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        calls.append((network, inputs[0].detach(), output.requires_grad))

    hooks = [network.register_forward_hook(note) for network in model.subsolvers]
    job()
    for hook in hooks:
        hook.remove()
    assert calls
    if isinstance(model, StaggerFNO):
        return sum(
            product_flops(model.architecture, len(x), x.shape[2:], backward)
            for _, x, backward in calls
        )
    return sum(_unet_flops(network, x) * (3 if backward else 1) for network, x, backward in calls)


def _unet_flops(network: nn.Module, x: Tensor) -> float:
    def winograd(field: Any, weight: Any, *_: Any, out_shape: Any, **__: Any) -> float:
        points = out_shape[0] * math.prod(out_shape[2:])
        return 2 * math.prod(weight) * points * (2 / 3) ** len(weight[2:])

    mapping = {torch.ops.aten.convolution: winograd}
    with torch.no_grad(), FlopCounterMode(display=False, custom_mapping=mapping) as counter:
        network(x)
    return counter.get_total_flops()
