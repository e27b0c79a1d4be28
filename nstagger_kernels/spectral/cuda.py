"""``fno_block`` for many modes: cuFFT by csrc/cuda, cuBLAS per mode, and Triton for the end.

All memory comes from torch's allocator, on the current stream.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..precision import full_precision
from .layout import readable

gpu: Any = torch.cuda


@constant
def _plan(kernels: Any, device: torch.device, *sizes: Any) -> Any:
    """As in torch, streams share a plan: each call gives it its stream and a work area."""
    if gpu.is_current_stream_capturing():
        raise RuntimeError("cuFFT cannot plan during a capture; run this shape once before it")
    return kernels.FftPlan(device.index or 0, *sizes)


class _Transforms:
    """Between fields and their kept modes ``(modes, 2, B, C)``."""

    def __init__(self, x: Tensor, weight: Tensor, shifts: Sequence[int]) -> None:
        extension = native.cuda_extension()
        self.kernels, self.x = native.typed(extension, x.dtype), x
        self.queue = extension.Queue(x.device.index or 0, gpu.current_stream(x.device).cuda_stream)
        ones = (1,) * (5 - x.dim())
        self.grid, self.kept = (*ones, *x.shape[2:]), (*ones, *weight.shape[:-3])
        points = math.prod(self.grid)
        self.input_side = (0, 0, 0), 1.0, 1.0
        self.output_side = (*(0 for _ in ones), *shifts), 1 / points, 2 / points

    def analyse(self, field: Tensor, side: tuple[Any, ...]) -> Tensor:
        field = field.contiguous()
        if field.data_ptr() % (2 * field.itemsize):  # cuFFT wants real data aligned as complex
            field = field.clone()
        spectra = field.new_empty(math.prod(self.kept), 2, *field.shape[:2])
        return self._run(field, spectra, side, False)

    def synthesise(self, spectra: Tensor, side: tuple[Any, ...]) -> Tensor:
        field = spectra.new_empty(*spectra.shape[2:], *self.x.shape[2:])
        return self._run(spectra, field, side, True)

    def _run(self, source: Tensor, target: Tensor, side: tuple[Any, ...], inverse: bool) -> Tensor:
        planes = math.prod((target if inverse else source).shape[:2])
        transform = self.kernels.Transform(planes, self.grid, self.kept, *side)
        plan = _plan(self.kernels, source.device, self.grid, planes, inverse)
        workspace = source.new_empty(transform.workspace_size())
        fft_work = source.new_empty(plan.work_bytes, dtype=torch.uint8)
        addresses = native.addresses(source, target, workspace, fft_work)
        transform.run(self.queue, inverse, plan, addresses)
        return target


def _product(a: Tensor, b: Tensor, sign_a: int = 1, sign_b: int = 1) -> Tensor:
    """Of complex matrices ``(modes, 2, rows, columns)``. A sign of -1 conjugates."""
    with full_precision(a):
        real = torch.baddbmm(a[:, 0] @ b[:, 0], a[:, 1], b[:, 1], alpha=-sign_a * sign_b)
        imaginary = torch.baddbmm(a[:, 0] @ b[:, 1], a[:, 1], b[:, 0], beta=sign_b, alpha=sign_a)
    return torch.stack([real, imaginary], 1)


def _finish(
    planes: Tensor,
    x: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    save: bool,
) -> tuple[Tensor, ...]:
    """The block's result, channels last, and its value before GELU."""
    if skip is None and bias is None and not activations:
        return memory.empty_channels_last(x, planes.shape[1]).copy_(planes), x.new_empty(0)
    from .triton import epilogue

    return epilogue(planes, x, skip, bias, activations, save)


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
) -> tuple[Tensor, ...]:
    with gpu.device(x.device):
        layer = _Transforms(x, weight, shifts)
        spectra = layer.analyse(x, layer.input_side)
        y = layer.synthesise(_product(spectra, weight.flatten(0, -4)), layer.output_side)
    return *_finish(y, x, skip, bias, activations, save), spectra


def backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    before_gelu: Tensor | None,
    spectra: Tensor,
    activations: int,
    shifts: Sequence[int],
    needs: Sequence[bool],
) -> tuple[Tensor, ...]:
    grad_z, (grad_x, grad_weight, *others) = grad, (x.new_empty(0) for _ in range(4))
    if activations or any(needs[2:]):
        from .triton import through_gelu

        grad_z, *others = through_gelu(grad, x, before_gelu, activations, needs[2:])
    with gpu.device(x.device):
        layer = _Transforms(x, weight, shifts)
        mixed = layer.analyse(grad_z, layer.output_side)
        if needs[0]:
            unmixed = _product(mixed, weight.flatten(0, -4).mT, sign_b=-1)
            planes = layer.synthesise(unmixed, layer.input_side)
            grad_x = _finish(planes, grad_z, None if skip is None else skip.T, None, 0, False)[0]
        if needs[1]:
            grad_weight = x.new_empty_strided(weight.shape, readable(weight).stride())
            grad_weight.copy_(_product(spectra.mT, mixed, sign_a=-1).view(weight.shape))
    return grad_x, grad_weight, *others
