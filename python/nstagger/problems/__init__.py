"""Equations: each has a state, a sampler, a residual and classical methods."""

from ..classical.implicit import Implicit
from ..classical.method import Method, Rival
from .base import Problem
from .cavity import Cavity
from .channel import Channel
from .channel.case import ChannelCase
from .diffusion import Diffusion
from .domain import Axis, Grid, Wall
from .equation import Equation
from .judge import Judge
from .mesh import MeshDiffusion
from .parts import Adapter, Storage
from .periodic import Periodic
from .random_field import random_field
from .scene_problem import SceneProblem

__all__ = [
    "Adapter",
    "Axis",
    "Cavity",
    "Channel",
    "ChannelCase",
    "Diffusion",
    "Equation",
    "Grid",
    "Implicit",
    "Judge",
    "MeshDiffusion",
    "Method",
    "Periodic",
    "Problem",
    "Rival",
    "SceneProblem",
    "Storage",
    "Wall",
    "random_field",
]
