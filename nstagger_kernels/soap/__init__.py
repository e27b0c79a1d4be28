"""A step of the SOAP optimiser."""

from .ops import usual_step

__all__ = ["usual_step"]
