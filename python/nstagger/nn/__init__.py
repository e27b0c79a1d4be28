"""Networks."""

from .architecture import Architecture
from .stagger import Stagger
from .stagger_fno import StaggerFNO

__all__ = ["Architecture", "Stagger", "StaggerFNO"]
