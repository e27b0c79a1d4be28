"""Launcher of csrc/cuda. All memory comes from torch's allocator, on the current stream."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends, native

gpu: Any = torch.cuda
_ROUTES = ("fft", "dft")
_MOST_DFT_MODES = 128
_fastest: dict[tuple[Any, ...], str] = {}
# A captured graph goes on using its plans' tables after the cache has let them go.
_captured_plans: set[Any] = set()


@functools.lru_cache(maxsize=256)
def _plan(kernels: Any, stream: int, *arguments: Any) -> Any:
    """Kept per stream, since one plan must not run twice at once."""
    return kernels.FftPlan(*arguments)


class _Layer:
    """The steps of one spectral convolution."""

    def __init__(self, x: Tensor, weight: Tensor, shifts: Sequence[int]) -> None:
        extension = native.cuda_extension()
        self.kernels, self.x = native.typed(extension, x.dtype), x
        self.device, self.stream = x.device.index or 0, gpu.current_stream(x.device).cuda_stream
        self.queue = extension.Queue(self.device, self.stream)
        ones = (1,) * (5 - x.dim())
        self.grid, self.kept = (*ones, *x.shape[2:]), (*ones, *weight.shape[:-3])
        self.sizes = math.prod(self.kept), x.shape[0], *weight.shape[-2:]
        points = math.prod(self.grid)
        self.input_side = (0, 0, 0), 1.0, 1.0
        self.output_side = (*(0 for _ in ones), *shifts), 1 / points, 2 / points
        self.route = self._choose_route()
        backends.record(f"{self.route}_route", "cuda")

    def analyse(self, field: Tensor, side: tuple[Any, ...]) -> Tensor:
        field = field.contiguous()
        if field.data_ptr() % (2 * field.itemsize):  # cuFFT wants real data aligned as complex
            field = field.clone()
        spectra = field.new_empty(self.sizes[0], 2, *field.shape[:2])
        return self._transform(field, spectra, side, False)

    def synthesise(self, spectra: Tensor, side: tuple[Any, ...]) -> Tensor:
        field = spectra.new_empty(*spectra.shape[2:], *self.x.shape[2:])
        return self._transform(spectra, field, side, True)

    def product(
        self, kernel: Callable[..., None], a: Tensor, b: Tensor, shape: Sequence[int]
    ) -> Tensor:
        a, b, result = a.contiguous(), b.contiguous(), a.new_empty(shape)
        kernel(self.queue, *self.sizes, native.addresses(a, b, result))
        return result

    def _transform(
        self, source: Tensor, target: Tensor, side: tuple[Any, ...], inverse: bool
    ) -> Tensor:
        planes, plan = math.prod((target if inverse else source).shape[:2]), None
        transform = self.kernels.Transform(planes, self.grid, self.kept, *side)
        if self.route == "fft":
            plan = _plan(self.kernels, self.stream, self.device, self.grid, planes, inverse)
            if gpu.is_current_stream_capturing():
                _captured_plans.add(plan)
        workspace = source.new_empty(transform.workspace_size(plan is not None))
        fft_work = source.new_empty(plan.work_bytes if plan else 0, dtype=torch.uint8)
        transform.run(
            self.queue, inverse, plan, native.addresses(source, target, workspace, fft_work)
        )
        return target

    def _choose_route(self) -> str:
        wanted = os.environ.get("NSTAGGER_CUDA_ROUTE")
        if wanted and wanted not in _ROUTES:
            raise ValueError(f"NSTAGGER_CUDA_ROUTE must be fft or dft; got {wanted!r}")
        if self.grid[2] == 1:
            return "dft"
        if wanted:
            return wanted
        if max(self.kept) > _MOST_DFT_MODES or torch.are_deterministic_algorithms_enabled():
            return "fft"
        key = self.device, self.x.dtype, self.grid, self.sizes, self.kept
        if key not in _fastest:
            if gpu.is_current_stream_capturing():
                return "fft"
            _fastest[key] = min(_ROUTES, key=self._time)
        return _fastest[key]

    def _time(self, route: str) -> float:
        self.route = route
        start, end = gpu.Event(enable_timing=True), gpu.Event(enable_timing=True)
        for repeat in range(4):
            if repeat == 1:
                start.record()
            self.synthesise(self.analyse(self.x, self.input_side), self.input_side)
        end.record()
        end.synchronize()
        return start.elapsed_time(end)


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    if skip is not None or bias is not None or activations:
        raise ValueError("the CUDA extension makes the spectral part only; use fno_block")
    with gpu.device(x.device):
        layer = _Layer(x, weight, shifts)
        spectra = layer.analyse(x, layer.input_side)
        shape = (*spectra.shape[:3], weight.shape[-1])
        mixed = layer.product(layer.kernels.mix, spectra, weight, shape)
        return layer.synthesise(mixed, layer.output_side), x.new_empty(0), spectra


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
    gradients = [x.new_empty(0) for _ in range(4)]
    with gpu.device(x.device):
        layer = _Layer(x, weight, shifts)
        mixed = layer.analyse(grad, layer.output_side)
        if needs[0]:
            unmixed = layer.product(layer.kernels.mix_input_gradient, mixed, weight, spectra.shape)
            gradients[0] = layer.synthesise(unmixed, layer.input_side)
        if needs[1]:
            kernel = layer.kernels.mix_weight_gradient
            gradients[1] = layer.product(kernel, spectra, mixed, weight.shape)
    return tuple(gradients)
