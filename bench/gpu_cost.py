"""What an FNO's forward and backward pass would cost on an A100: modelled, from a trace.

    python bench/gpu_cost.py [report.json]

Both models run on meta tensors, ours through its real Triton launchers.
"""

import functools
import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry
from triton.runtime.jit import KernelInterface

import nstagger_kernels as nk
from nstagger.analysis.throughput import FNO_SUITE, Workload
from nstagger_kernels import backends, triton_support

BANDWIDTH, LAUNCH = 1.6e12, 2.5e-6
FLOAT32_RATE, TF32_RATE = 0.7 * 19.5e12, 0.7 * 156e12
THREE_PASS_RATE = 0.4 * 156e12 / 3
ASSUMPTIONS = (
    "A launch costs 2.5 µs plus the longer of its operands' bytes at 1.6 TB/s and its products' "
    "flops. Each operand counts once per launch, and nothing stays in cache between launches. "
    "cuBLAS reaches 70% of 19.5 TFLOP/s, and the peer's convolutions 70% of TF32's 156. Our "
    "products take three TF32 passes at 40% of peak, with padding and recomputation counted. "
    "An FFT makes a pass per axis. `at FP32 rate` gives our products cuBLAS's rate instead. "
    "Trust the times to about 30%."
)
aten = torch.ops.aten
FREE = (aten.empty, aten.new_empty, aten.new_empty_strided, aten.empty_like, aten._unsafe_view)
OVERWRITING = (aten.copy_, aten.fill_, aten.zero_)


@dataclass
class Launch:
    bytes: float
    flops: float = 0.0
    rate: float = FLOAT32_RATE

    def seconds(self, fastest_own: float) -> float:
        rate = fastest_own if self.rate == THREE_PASS_RATE else self.rate
        return LAUNCH + max(self.bytes / BANDWIDTH, self.flops / rate)


def size_of(*things: Any) -> int:
    """An expanded tensor counts what it holds, and one that is given twice counts once."""
    tensors = {id(t): t for t in tree_leaves(things) if isinstance(t, Tensor)}.values()
    return sum(
        t.itemsize * math.prod(n for n, step in zip(t.shape, t.stride(), strict=True) if step)
        for t in tensors
    )


def padded(size: int, tile: int) -> int:
    return math.ceil(size / tile) * tile


def kernel_flops(name: str, programs: int, given: dict[str, Any]) -> float:
    depth = functools.partial(padded, tile=16)
    if name == "axis_kernel":
        work = (
            given["ROWS"] * given["COLUMNS"] * (depth(given["MATRIX"][0]) + depth(given["SKIP"][0]))
        )
    elif name == "mixing_kernel":
        work = (4 - given["GAUSS"]) * given["ROWS"] * given["COLUMNS"] * given["MOST_DEPTH"]
    elif name == "epilogue_backward_kernel":
        work = given["CHUNK"] * given["INS"] * given["OUTS"] * bool(given["IN"])
    elif name.startswith("mlp"):
        (inputs, hidden, outputs, _), (ins, units, outs, rows) = given["SIZES"], given["TILES"]
        work = (depth(inputs) + outs) * padded(hidden, units)
        if name == "mlp_backward_kernel":
            per_part = (
                depth(inputs) + depth(outputs) + outs + ins * (1 + (given["grad_x"] is not None))
            )
            work *= given["ACTIVATE"] * math.ceil(outputs / outs)
            work += given["PARTS"] * per_part * padded(hidden, units)
            work += 2 * padded(inputs, ins) * padded(outputs, outs) * (given["skip"] is not None)
        work *= given.get("CHUNK", rows)
    else:
        work = 0
    return 2.0 * programs * work


class Trace(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches: list[Launch] = []

    def launcher(self, kernel: Any, grid: tuple[int, ...]) -> Any:
        def launch(*arguments: Any, **options: Any) -> None:
            given = dict(zip(kernel.arg_names, arguments, strict=False)) | options
            flops = kernel_flops(kernel.fn.__name__, math.prod(grid), given)
            self.launches.append(Launch(size_of(arguments), flops, THREE_PASS_RATE))

        return launch

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.namespace == "nstagger":
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result, kind = op(*args, **(kwargs or {})), op.overloadpacket
        if op.is_view or kind in FREE or not size_of(result):
            return result
        read = args[1:] if kind in OVERWRITING or "_like" in str(kind) else args
        moved = size_of(read) + size_of(result)
        count = flop_registry.get(kind)
        flops = count(*args, **(kwargs or {}), out_val=result) if count else 0
        if kind is aten.convolution_backward:
            grad, x, *_, wanted = args
            both = Launch(size_of(grad, x), flops / sum(wanted[:2]), TF32_RATE)
            self.launches += [both] * sum(wanted[:2]) + [Launch(size_of(grad))] * wanted[2]
        elif kind is aten.convolution:  # cuDNN adds the bias in a launch of its own
            self.launches.append(Launch(moved, flops, TF32_RATE))
            self.launches += [Launch(2 * size_of(result))] * (args[2] is not None)
        elif "_fft_" in str(kind):
            self.launches += [Launch(moved)] * len(args[1])
        else:
            self.launches.append(Launch(moved, flops * (4 if flops and result.is_complex() else 1)))
        return result


def cost(model: torch.nn.Module, x: Tensor) -> dict[str, float]:
    def keep(tensor: Tensor) -> Tensor:
        saved[tensor.untyped_storage()._cdata] = tensor
        return tensor

    for _ in range(2):  # the first pass fills caches
        saved: dict[int, Tensor] = {}
        model.zero_grad()
        with (
            (trace := Trace()),
            mock.patch.object(KernelInterface, "__getitem__", lambda *a: trace.launcher(*a)),
            torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor),
        ):
            model(x).square().mean().backward()
    weights = {parameter.untyped_storage()._cdata for parameter in model.parameters()}
    return {
        "launches": len(trace.launches),
        "bytes": sum(launch.bytes for launch in trace.launches),
        "saved": sum(
            t.untyped_storage().nbytes() for key, t in saved.items() if key not in weights
        ),
        "seconds": sum(launch.seconds(THREE_PASS_RATE) for launch in trace.launches),
        "seconds_at_float32": sum(launch.seconds(FLOAT32_RATE) for launch in trace.launches),
    }


def compare(workload: Workload) -> dict[str, Any]:
    x = workload.input("meta")
    with (
        mock.patch.multiple(
            backends, _obstacle=lambda _: None, _runs_on=lambda *_: True, _verdict=lambda *_: None
        ),
        mock.patch.object(triton_support, "target", return_value=None),
        nk.use_backend("triton"),
    ):
        ours = cost(workload.ours().to("meta"), x)
    return {"workload": str(workload), "ours": ours, "peer": cost(workload.peer().to("meta"), x)}


if __name__ == "__main__":
    rows = [compare(Workload(*shape, channel_mlp=True)) for shape in FNO_SUITE]
    report = json.dumps({"assumptions": ASSUMPTIONS, "rows": rows}, indent=1)
    Path(sys.argv[1]).write_text(report) if sys.argv[1:] else print(report)
