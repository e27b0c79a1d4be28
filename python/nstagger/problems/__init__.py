"""Equations: each has a state, a sampler, a residual and a classical solver."""

from .base import Problem
from .cavity import Cavity
from .channel import Channel
from .diffusion import Diffusion
from .mesh import MeshDiffusion
from .periodic import Periodic
from .random_field import random_field
from .scene_problem import SceneProblem

__all__ = [
    "Cavity",
    "Channel",
    "Diffusion",
    "MeshDiffusion",
    "Periodic",
    "Problem",
    "SceneProblem",
    "random_field",
]
