"""The launches, bytes and saved activations of an FNO's forward and backward pass on a GPU.

    python -m bench.gpu_counts [counts.json]

Both models run on meta tensors, ours through its real Triton launchers.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import nstagger_kernels as nk
from nstagger.analysis.throughput import FNO_SUITE, Workload
from nstagger_kernels import torch_state
from nstagger_kernels.triton_support.launch import Launch
from tests.emulator.driver import compiling_for

aten = torch.ops.aten
FREE = (aten.empty, aten.new_empty, aten.new_empty_strided, aten.empty_like, aten._unsafe_view)
OVERWRITING = (aten.copy_, aten.fill_, aten.zero_)


def size_of(*things: Any) -> int:
    """An expanded tensor counts what it holds, and one that is given twice counts once."""
    tensors = {id(t): t for t in tree_leaves(things) if isinstance(t, Tensor)}.values()
    return sum(
        t.itemsize * math.prod(n for n, step in zip(t.shape, t.stride(), strict=True) if step)
        for t in tensors
    )


class Trace(TorchDispatchMode):
    """``launches`` holds the bytes of each."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: list[int] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.namespace == "nstagger":
            # This mode is no trace that would own the tables, so they are kept as usual.
            with self, mock.patch.object(torch_state, "is_eager", return_value=True):
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result, kind = op(*args, **(kwargs or {})), op.overloadpacket
        if op.is_view or kind in FREE or not size_of(result):
            return result
        read = args[1:] if kind in OVERWRITING or "_like" in str(kind) else args
        moved = size_of(read) + size_of(result)
        if kind is aten.convolution_backward:
            grad, x, *_, wanted = args
            self.launches += [size_of(grad, x)] * sum(wanted[:2]) + [size_of(grad)] * wanted[2]
        elif kind is aten.convolution:  # cuDNN adds the bias in a launch of its own
            self.launches += [moved] + [2 * size_of(result)] * (args[2] is not None)
        else:
            self.launches += [moved] * (len(args[1]) if "_fft_" in str(kind) else 1)
        return result


def counts(model: torch.nn.Module, x: Tensor) -> dict[str, int]:
    def keep(tensor: Tensor) -> Tensor:
        saved[tensor.untyped_storage()._cdata] = tensor
        return tensor

    def launch(_: Launch, *tensors: Any) -> None:
        trace.launches.append(size_of(tensors))

    for _ in range(2):  # the first pass fills caches
        saved: dict[int, Tensor] = {}
        model.zero_grad()
        with (
            (trace := Trace()),
            mock.patch.object(Launch, "__call__", launch),
            torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor),
        ):
            model(x).square().mean().backward()
    weights = {parameter.untyped_storage()._cdata for parameter in model.parameters()}
    kept = sum(t.untyped_storage().nbytes() for key, t in saved.items() if key not in weights)
    return {"launches": len(trace.launches), "bytes": sum(trace.launches), "saved": kept}


def compare(workload: Workload) -> dict[str, Any]:
    x = workload.input("meta")
    with compiling_for("sm_90"), nk.use_backend("triton"):
        ours = counts(workload.ours().to("meta"), x)
    return {"workload": str(workload), "ours": ours, "peer": counts(workload.peer().to("meta"), x)}


if __name__ == "__main__":
    rows = [compare(Workload(*shape, channel_mlp=True)) for shape in FNO_SUITE]
    report = json.dumps({"rows": rows}, indent=1)
    Path(sys.argv[1]).write_text(report) if sys.argv[1:] else print(report)
