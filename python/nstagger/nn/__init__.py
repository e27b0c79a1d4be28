"""Networks."""

from .architecture import Architecture
from .conversion import convert
from .spectral_conv import SpectralConv
from .stagger import Stagger
from .stagger_fno import StaggerFNO

__all__ = ["Architecture", "SpectralConv", "Stagger", "StaggerFNO", "convert"]
