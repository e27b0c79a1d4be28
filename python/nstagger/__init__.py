from . import nn, problems
from .nn import Stagger, StaggerFNO
