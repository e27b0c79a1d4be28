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

import torch
from torch import Tensor

from .memory import channels_last_strides, empty_channels_last

# Some of the sizes and the tensors of a call.
Arguments = tuple[Sequence[int], Sequence[Tensor | None]]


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
    return [0 if tensor is None or not tensor.numel() else _address(tensor) for tensor in tensors]


def _address(tensor: Tensor) -> int:
    address = tensor.data_ptr()
    # Without storage the address is only a view's offset, so a high one needs no second look.
    if address < 1 << 40 and not tensor.untyped_storage().nbytes():
        raise RuntimeError(
            f"a tensor of shape {tuple(tensor.shape)} has no data: its storage was freed, as by "
            "offloading; bring it back before the call"
        )
    return address


def call(
    kernel: str,
    like: Tensor,
    sizes: Sequence[int],
    tensors: Sequence[Tensor | None],
    numbers: Sequence[float] = (),
    plan: Sequence[int] = (),
) -> None:
    """Run an entry of the table in csrc/cpu/kernels.cpp, in the dtype of ``like``."""
    run = getattr(typed(cpu_extension(), like.dtype), kernel)
    run(torch.get_num_threads(), sizes, numbers, [*plan, *addresses(*tensors)])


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
    call("to_channels_last", tensor, (*tensor.shape[:2], tensor.shape[2:].numel()), (tensor, moved))
    return moved


def on_device(x: Tensor) -> contextlib.AbstractContextManager[object]:
    """Triton launches on the current device, which need not be the tensor's."""
    return torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext()
