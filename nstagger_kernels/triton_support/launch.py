"""A kernel's launch, planned once for a shape. Triton's own path costs more than a small kernel."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .. import native, torch_state
from . import assembly
from .settings import Settings, settings_for

Operand = Tensor | tuple[Tensor, ...] | None


def architecture() -> str:
    """Of the current device, such as ``sm_90`` or ``gfx942``; or ``interpreter``."""
    if os.environ.get("TRITON_INTERPRET") == "1":
        return "interpreter"
    gpu = triton.runtime.driver.active.get_current_target()
    return f"sm_{gpu.arch}" if gpu.backend == "cuda" else gpu.arch


def kind_of(x: Tensor) -> tuple[torch.dtype, torch.device, bool]:
    """What a plan depends on beside shapes: the arguments of :class:`Target`."""
    return x.dtype, x.device, torch_state.allows_tf32()


class Target:
    """Where a plan runs, and in which precision. It is made while its device is the current one.

    Attributes:
        wide: The dtype of weights, spectra and sums.
        on_fields, on_spectra: The ``PRECISION`` of products that have such an operand.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device, allows_tf32: bool) -> None:
        self.device, self.architecture = device, architecture()
        self.wide = torch.promote_types(dtype, torch.float32)
        self.precision = str(dtype).removeprefix("torch.")
        ampere = self.architecture.startswith("sm_") and not self.architecture.startswith("sm_7")
        fast = "tf32" if ampere or self.architecture == "gfx942" else "ieee"
        if dtype.itemsize == 2:
            self.on_fields = self.precision
            # A sum over a grid would overflow float16, and TF32 has the same digits.
            self.on_spectra = fast if dtype == torch.float16 else self.precision
        elif dtype == torch.float32 and allows_tf32 and fast == "tf32":
            self.on_fields = self.on_spectra = self.precision = "tf32"
        else:  # on AMD's data-centre cards "ieee" products already run on the matrix cores
            self.on_fields = self.on_spectra = "tf32x3" if ampere else "ieee"

    def settings(self, kernel: str, width: int = 1) -> Settings:
        return settings_for(self.architecture, kernel, self.precision, width)

    def options(self, settings: Settings) -> dict[str, int]:
        """For Triton's compiler."""
        options = {"num_warps": settings.warps, "num_stages": settings.stages}
        if settings.registers and self.architecture.startswith("sm_"):
            options["maxnreg"] = settings.registers
        return options


def tiles_in(size: int, side: int) -> int:
    return -(-size // side)


def tile(size: int, most: int) -> int:
    """A tile's side for an axis of this size. ``tl.dot`` takes no fewer than 16."""
    return max(16, min(most, 1 << (size - 1).bit_length()))


def _specialised(operands: tuple[Any, ...]) -> tuple[Any, ...]:
    """What Triton compiles into a kernel of its tensors, whose dtypes a plan fixes. Null is 0."""
    return tuple([
        t if t is None
        else _specialised(t) if type(t) is tuple
        else (address := t.data_ptr()) and 1 + address % 16
        for t in operands
    ])  # fmt: skip


class Launch:
    """A kernel with all but its first arguments, the tensors, fixed. Call it with those, of the
    dtypes and on the device that it was planned for.
    """

    def __init__(self, kernel: Any, grid: tuple[int, ...], **fixed: Any) -> None:
        self.kernel, self.grid, self.fixed = kernel, grid, fixed
        self._loaded: dict[tuple[Any, ...], Callable[..., None]] = {}

    def __call__(self, *tensors: Operand) -> None:
        if run := self._loaded.get(key := _specialised(tensors)):
            run(tensors)
            return
        # This refuses freed storage. Triton's launcher checks every address but null.
        native.addresses(*[t for t in tree_leaves(tensors) if t is not None and not t.is_meta])
        compiled = self.kernel[self.grid](*tensors, **self._sound_arguments(tensors))
        if getattr(compiled, "function", None) is not None:  # not interpreted, or merely compiled
            self._loaded[key] = self._direct(compiled)

    def _sound_arguments(self, tensors: tuple[Operand, ...]) -> dict[str, Any]:
        """With two warps Triton leaves out the instruction that ptxas can get wrong."""
        if architecture() != "sm_90":
            return self.fixed
        compiled = self.kernel.run(*tensors, grid=self.grid, warmup=True, **self.fixed)
        if compiled is None or not (fault := assembly.fault(compiled)):
            return self.fixed
        message = f"nstagger runs {compiled.name} in two warps, since its usual form {fault}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return self.fixed | {"num_warps": 2}

    def _direct(self, compiled: Any) -> Callable[..., None]:
        """Through the compiled launcher alone, as torch.compile does it, and without hooks."""
        driver, run, grid = triton.runtime.driver.active, compiled.run, (*self.grid, 1, 1)[:3]
        stream_of, device = driver.get_current_stream, driver.get_current_device()
        kernel = compiled.function, compiled.packed_metadata, None, None, None
        rest = [self.fixed[name] for name in self.kernel.arg_names if name in self.fixed]
        return lambda tensors: run(*grid, stream_of(device), *kernel, *tensors, *rest)
