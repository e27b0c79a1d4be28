"""The workloads of the benchmarks, shared by ``nstagger bench`` and bench/."""

import functools
import importlib.util
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import nstagger_kernels as nk
from nstagger_kernels.shapes import format_shape, merging_pays

from ..nn import Architecture, StaggerFNO, convert
from ..report import Report, Table
from .timing import Work, hardware, interleaved, sample

_SGEMM_SIZE = 1536
SGEMM_FLOPS = 2 * _SGEMM_SIZE**3


@dataclass(frozen=True)
class Workload:
    """Four layers, and one channel out."""

    batch: int
    grid: tuple[int, ...]
    width: int = 64
    modes: int = 24
    channel_mlp: bool = False
    inputs: int = 3

    def __str__(self) -> str:
        block = "default" if self.channel_mlp else "plain"
        return f"{format_shape((self.batch, *self.grid))} w{self.width} {block}"

    @property
    def arguments(self) -> tuple[tuple[int, ...], int, int, int]:
        return (self.modes,) * len(self.grid), self.inputs, 1, self.width

    def input(self, device: str | torch.device) -> Tensor:
        return torch.randn(self.batch, self.inputs, *self.grid, device=device)

    def ours(self) -> StaggerFNO:
        return StaggerFNO(*self.arguments, use_channel_mlp=self.channel_mlp)

    def peer(self) -> nn.Module:
        from neuralop.models import FNO

        return FNO(*self.arguments, use_channel_mlp=self.channel_mlp)


FNO_SUITE = ((1, (32, 32)), (160, (32, 32)), (16, (64, 64)), (1, (300, 100)), (4, (256, 256)))
# Sizes like those in public code.
USERS_SUITE = [
    Workload(32, (16, 16), 32, 16, True, 1),
    Workload(16, (64, 64), 32, 16, True, 1),
    Workload(4, (128, 128), 128, 16, True, 4),
    Workload(2, (128, 128), 64, 64, True, 1),
    Workload(20, (1024,), 64, 16, True, 2),
    Workload(2, (64, 64, 40), 20, 16, True, 13),
    Workload(1, (64, 64), 20, 12, True, 1),
]
QUICK_SUITE = [
    Workload(1, (32, 32)),
    Workload(32, (32, 32)),
    Workload(8, (64, 64), channel_mlp=True),
    Workload(1, (300, 100)),
]


def forward(model: nn.Module, x: Tensor) -> Tensor:
    with torch.no_grad():
        return model(x)


def forward_backward(model: nn.Module, x: Tensor) -> Tensor:
    model.zero_grad()
    y = model(x)
    y.square().mean().backward()
    return y.detach()


def on_reference(work: Work) -> Work:
    def run() -> object:
        with nk.use_backend("reference"):
            return work()

    return run


def sgemm(device: str | torch.device) -> Work:
    """By the faster of torch's two libraries: its BLAS may not use an AMD CPU's widest vectors."""
    a, out = (torch.randn(_SGEMM_SIZE, _SGEMM_SIZE, device=device) for _ in range(2))
    ways: list[Work] = [lambda: torch.mm(a, a, out=out)]
    if a.is_cpu and torch.backends.mkldnn.is_available():
        blocked = a.to_mkldnn()
        ways.append(lambda: nn.functional.linear(blocked, blocked))
    return min(ways, key=sample)


def relative_error(found: Tensor, expected: Tensor) -> float:
    return ((found - expected).norm() / expected.norm()).item()


def product_flops(
    architecture: Architecture, batch: int, grid: tuple[int, ...], backward: bool = False
) -> float:
    """The C++ kernels' matrix products in a forward pass, and if asked a backward one as well.

    Folding adds, GELU and what the backward pass computes again do not count.
    """
    width, kept, transform, shape = (
        architecture.hidden_channels,
        architecture.kept_modes,
        0,
        list(grid),
    )
    for axis in reversed(range(len(grid))):
        n, top = grid[axis], kept[axis] - 1 if axis == len(grid) - 1 else kept[axis] // 2
        steps = n // 2 + 1 if n % 2 else n // 4 + 1  # as in csrc/cpu/dft_axis.h
        shape[axis] = 2 * top + 1
        transform += math.prod(shape) * steps
    mixing = (3 if batch >= 12 else 4) * math.prod(kept) * width**2  # as in csrc/cpu/mixing.h
    transforms = architecture.n_layers * 2 * transform * width
    learnt = math.prod(grid) * architecture.pointwise_weight_count + architecture.n_layers * mixing
    if hidden := _merged_width(architecture, batch, grid):
        transforms += transform * (hidden - width)
        learnt += 2 * math.prod(kept) * width * hidden - math.prod(grid) * width**2
    # Going back, a product with weights has two gradients, and a transform one.
    return 2.0 * batch * (2 * transforms + 3 * learnt if backward else transforms + learnt)


def _merged_width(design: Architecture, batch: int, grid: tuple[int, ...]) -> int:
    """As in nstagger_kernels/network/cpu.py, for the networks that are benchmarked."""
    is_padded = any(design.padding_fraction) or any(design.padding_cells)
    if is_padded or len(design.lifting) != 1 or len(design.projection) != 1:
        return 0
    hidden = design.block_mlp_channels if design.has_block_mlp else design.projection[0]
    return hidden * merging_pays(batch, grid, design.kept_modes, design.hidden_channels, hidden)


def quick_report(device: torch.device) -> Report:
    """About a minute: smaller batches than the suite's, and no compiled rival.

    On a GPU it first checks every family of kernels. TF32 is off only to compare results.
    """
    checks = {} if device.type == "cpu" else nk.check_kernels(device)
    report = _race(device)
    if checks:
        report["kernels"] = {" in ".join(pair): verdict for pair, verdict in checks.items()}
        title = f"Against the reference, with torch {torch.__version__}:"
        report.tables.insert(
            0, Table(title, ("kernels", "verdict"), list(report["kernels"].items()))
        )
    return report


def _race(device: torch.device) -> Report:
    has_peer, rows = importlib.util.find_spec("neuralop") is not None, []
    with nk.record_backends() as calls:
        forward(Workload(1, (32, 32)).ours().to(device), torch.zeros(1, 3, 32, 32, device=device))
    for workload in QUICK_SUITE:
        x, rival = (
            workload.input(device),
            (workload.peer() if has_peer else workload.ours()).to(device),
        )
        model = convert(rival) if has_peer else rival
        assert isinstance(model, StaggerFNO)
        for run in (forward, forward_backward):
            ours, theirs = functools.partial(run, model, x), functools.partial(run, rival, x)
            other: Any = theirs if has_peer else on_reference(theirs)
            with nk.without_tf32():
                error = relative_error(ours(), other())
            times = interleaved({"ours": ours, "rival": other, "sgemm": sgemm(device)})
            rate = product_flops(model.architecture, workload.batch, workload.grid) / times["ours"]
            counted = run is forward and ("fno_block", "cpu") in calls
            rows.append(
                {
                    "workload": str(workload),
                    "pass": run.__name__,
                    "seconds": times["ours"],
                    "ratio": times["rival"] / times["ours"],
                    "error": error,
                    "sgemm_share": rate * times["sgemm"] / SGEMM_FLOPS if counted else None,
                }
            )
    report = Report(
        {
            "hardware": hardware(device),
            "backends": sorted({backend for _, backend in calls}),
            "rival": "neuraloperator, eager"
            if has_peer
            else "the reference back end (neuraloperator is not installed)",
            "rows": rows,
        }
    )
    title = (
        f"{report['hardware']}; back end {', '.join(report['backends'])}; against {report['rival']}"
    )
    header = "workload", "pass", "ms", "ratio", "difference", "of SGEMM"
    report.tables.append(Table(title, header, list(map(_cells, rows))))
    return report


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    return (
        row["workload"],
        row["pass"].replace("_", " + "),
        f"{1e3 * row['seconds']:.1f}",
        f"{row['ratio']:.1f}x",
        f"{row['error']:.0e}",
        f"{row['sgemm_share']:.0%}" if row["sgemm_share"] else "",
    )
