"""Networks."""

from .acceleration import accelerate, restore
from .architecture import Architecture
from .compact_unet import CompactUNet
from .conversion.converter import convert
from .lordnet import LordNet
from .registry import register_network
from .spectral_conv import SpectralConv
from .stagger import Stagger
from .stagger_fno import StaggerFNO
from .unet import UNet

__all__ = [
    "Architecture",
    "CompactUNet",
    "LordNet",
    "SpectralConv",
    "Stagger",
    "StaggerFNO",
    "UNet",
    "accelerate",
    "convert",
    "register_network",
    "restore",
]
