"""Staggered neural PDE solvers (NeuralStagger; Huang, Shi et al., ICML 2023).

The names in ``__all__``, here and in ``nn`` and ``problems``, are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from . import nn, problems
    from .analysis.evaluation import evaluate
    from .io.fields import read_fields
    from .nn import Stagger, StaggerFNO, accelerate, convert, restore
    from .problems import Equation
    from .report import Report
    from .runtime.loading import load
    from .runtime.simulation import Simulation
    from .runtime.solver import OutOfRangeWarning, RolloutError, Solver
    from .stepping import Stepper
    from .training.run import train

__all__ = [
    "Equation",
    "OutOfRangeWarning",
    "Report",
    "RolloutError",
    "Simulation",
    "Solver",
    "Stagger",
    "StaggerFNO",
    "Stepper",
    "__version__",
    "accelerate",
    "convert",
    "evaluate",
    "load",
    "nn",
    "problems",
    "read_fields",
    "restore",
    "train",
]

# Each is imported on first use, so that `nstagger --help` need not wait for torch.
_HOMES = {
    "Equation": "problems",
    "evaluate": "analysis.evaluation",
    "read_fields": "io.fields",
    "Report": "report",
    "load": "runtime.loading",
    "Simulation": "runtime.simulation",
    "Stepper": "stepping",
    "train": "training.run",
    **dict.fromkeys(("Stagger", "StaggerFNO", "accelerate", "convert", "restore"), "nn"),
    **dict.fromkeys(("OutOfRangeWarning", "RolloutError", "Solver"), "runtime.solver"),
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "problems"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
