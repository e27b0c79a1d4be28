"""An equation that is stated as text."""

from .problem import Equation

__all__ = ["Equation"]
