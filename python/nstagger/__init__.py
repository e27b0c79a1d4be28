"""Staggered neural PDE solvers (NeuralStagger; Huang, Shi et al., ICML 2023).

The names in ``__all__``, here and in ``nn`` and ``problems``, are the public interface.
"""

from . import nn, problems
from .analysis.accuracy import evaluate
from .io.fields import read_fields
from .nn import Stagger, StaggerFNO, accelerate, convert
from .runtime.loading import load
from .runtime.solver import OutOfRangeWarning, RolloutError, Solver
from .training.run import train
from .version import __version__

__all__ = [
    "OutOfRangeWarning",
    "RolloutError",
    "Solver",
    "Stagger",
    "StaggerFNO",
    "__version__",
    "accelerate",
    "convert",
    "evaluate",
    "load",
    "nn",
    "problems",
    "read_fields",
    "train",
]
