"""``inspect`` and ``doctor``."""

import platform
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from ..report import Table
from ..version import __version__
from . import options
from .output import print_json


def _print_pairs(report: dict[str, Any]) -> None:
    for name, value in report.items():
        if value not in (None, "", []):
            print(f"{name}: {'; '.join(value) if name == 'notes' else value}")


def inspect(
    path: Annotated[str, Argument(help="A data file, or a solver.")],
    key: options.Key = None,
    layout: options.Layout = None,
    as_json: options.AsJson = False,
) -> None:
    """Show how a data file's axes are read, or how a solver was trained."""
    from ..io.fields import FieldFile
    from ..io.labelled_formats import is_zarr
    from ..runtime.loading import load, shipped_solvers

    is_run = Path(path).is_dir() and not is_zarr(Path(path))
    if path in shipped_solvers() or is_run or path.endswith(".safetensors"):
        solver = load(path)
        tables = {name: table for name, table in solver.info["config"].items() if name != "problem"}
        report = {"problem": repr(solver.problem), **tables, **solver.info}
        del report["config"]
    else:
        file = FieldFile(path, key, layout)
        first = file.read(slice(1), slice(1))
        finite = first[first.isfinite()].double()
        report = file.summary()
        report["first field"] = {"not finite": first.numel() - len(finite)}
        if len(finite):
            report["first field"] |= {
                "min": finite.min().item(),
                "mean": finite.mean().item(),
                "max": finite.max().item(),
            }
    (print_json if as_json else _print_pairs)(report)


def _active_backends(device: str) -> dict[str, str]:
    """What really runs, seen by running it."""
    import torch

    import nstagger_kernels as nk

    from ..nn import StaggerFNO

    model = StaggerFNO((4, 4), 1, 1, 4, 1, spatial_factors=(2, 2)).to(device)
    with nk.record_backends() as calls:
        frames = model(torch.zeros(2, 1, 8, 8, device=device))[None]
        nk.vorticity_loss(frames, factors=(1, 1), spacing=1, dt=1, viscosity=1)
    return dict(sorted(calls))


def doctor(as_json: options.AsJson = False) -> None:
    """Show what was built, which back ends run here, and why the others do not."""
    import torch

    import nstagger_kernels as nk

    from ..runtime.loading import shipped_solvers
    from ..training.config_files import presets

    status = nk.backend_status()
    active = {
        device: _active_backends(device)
        for device in ["cpu", *["cuda"] * torch.cuda.is_available()]
    }
    versions = {
        "nstagger": __version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
    }
    if as_json:
        return print_json(
            {
                "versions": versions,
                "backends": status,
                "active": active,
                "solvers": shipped_solvers(),
                "presets": presets(),
            }
        )
    print(", ".join(f"{name} {version}" for name, version in versions.items()), end="\n\n")
    rows = [
        (name, "yes" if entry["available"] else "no", entry["detail"])
        for name, entry in status.items()
    ]
    print(Table("", ["back end", "runs", ""], rows))
    for device, ops in active.items():
        print(Table("", [f"op on {device}", "back end"], ops.items()))
    _print_pairs({"solvers": ", ".join(shipped_solvers()), "presets": ", ".join(presets())})
