"""Loading the compiled extensions, and handing tensors to them."""

import contextlib
import ctypes
import functools
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .memory import channels_last_strides, empty_channels_last

# Named arguments of an entry: numbers, tensors, None, and lists and structs of them.
Struct = dict[str, Any]


def _import(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{name}")


@functools.cache
def cpu_extension() -> ModuleType:
    """The C++ kernels for the best instruction set of this CPU, or for ``NSTAGGER_CPU_ISA``."""
    try:
        supported = _import("_cpu_baseline").supported_instruction_sets()
    except ModuleNotFoundError:
        raise ImportError(
            "the C++ kernels were not built; install g++ or clang++ and reinstall nstagger "
            "(inside a checkout, install with `pip install -e .`)"
        ) from None
    wanted = os.environ.get("NSTAGGER_CPU_ISA") or supported[-1]
    if wanted not in supported:
        raise ImportError(f"NSTAGGER_CPU_ISA={wanted}, but this CPU runs {', '.join(supported)}")
    return _import(f"_cpu_{wanted}")


@functools.cache
def cuda_extension() -> ModuleType:
    """The CUDA kernels, linked to torch's cuFFT if it has loaded one, else to the wheel's."""
    try:
        return _import("_cuda")
    except ModuleNotFoundError:
        raise ImportError(
            "the CUDA extension was not built; reinstall with NSTAGGER_BUILD_CUDA=1 "
            "where nvcc and cuFFT are present"
        ) from None
    except ImportError as error:
        needed = str(error).split(":")[0]
        if not needed.startswith("libcufft"):
            raise
        toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
        found = [path for root in sys.path for path in Path(root).glob(f"nvidia/*/lib/{needed}")]
        found += toolkit.glob(f"lib64/{needed}")
        if not found:
            package = "nvidia-cufft-cu12" if needed.endswith(".11") else "nvidia-cufft"
            raise ImportError(f"{needed} was not found; `pip install {package}`") from None
        try:
            ctypes.CDLL(str(found[0]))
        except OSError as failure:
            raise ImportError(f"{found[0]} does not load: {failure}") from None
        return _import("_cuda")


def typed(extension: ModuleType, dtype: torch.dtype) -> ModuleType:
    """The extension's kernels for one dtype."""
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"the kernels take float32 or float64, not {dtype}")
    return extension.float32 if dtype == torch.float32 else extension.float64


def addresses(*tensors: Tensor | None) -> list[int]:
    """Data pointers, with null for what is absent or empty. The caller keeps the tensors alive."""
    return [0 if tensor is None else _address(tensor) for tensor in tensors]


def _address(tensor: Tensor) -> int:
    if not tensor.numel():
        return 0
    address = tensor.data_ptr()
    # Without storage the address is only a view's offset, so a high one needs no second look.
    if address < 1 << 40 and not tensor.untyped_storage().nbytes():
        raise RuntimeError(
            f"a tensor of shape {tuple(tensor.shape)} has no data: its storage was freed, as by "
            "offloading; bring it back before the call"
        )
    return address


def call(kernel: str, like: Tensor, /, **arguments: Any) -> None:
    """Run an entry of csrc/cpu/kernels.cpp, in the dtype of ``like``, with named arguments."""
    run = getattr(typed(cpu_extension(), like.dtype), kernel)
    run(torch.get_num_threads(), arguments, Tensor, _address)


def three_axes(sizes: Sequence[int]) -> tuple[int, ...]:
    return (1, 1, *sizes)[-3:]


def move_channels(kernel: str, source: Tensor, target: Tensor) -> None:
    """``to_channels_last`` or ``to_channels_first``, for fields of the target's shape."""
    (batch, channels), points = target.shape[:2], target.shape[2:].numel()
    call(
        kernel, source, batch=batch, channels=channels, points=points, source=source, target=target
    )


def dense(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def channels_last(tensor: Tensor) -> Tensor:
    """A tensor whose memory holds ``(B, C, *grid)`` as ``(B, *grid, C)``: itself, if it does."""
    if tensor.stride() == channels_last_strides(tensor.shape):
        return tensor
    return tensor.movedim(1, -1).contiguous()


def cpu_field(tensor: Tensor) -> Tensor:
    """:func:`channels_last` for the C++ launchers. On wide fields torch's own copy is slow."""
    if tensor.shape[1] == 1 or not (tensor.is_contiguous() and tensor.numel()):
        return channels_last(tensor)
    moved = empty_channels_last(tensor, tensor.shape[1])
    move_channels("to_channels_last", tensor, moved)
    return moved


def on_device(x: Tensor) -> contextlib.AbstractContextManager[object]:
    """Triton launches on the current device, which need not be the tensor's."""
    is_elsewhere = x.is_cuda and x.get_device() != torch.cuda.current_device()
    return torch.cuda.device(x.device) if is_elsewhere else contextlib.nullcontext()
