"""Flow through a channel with obstacles."""

from .problem import Channel

__all__ = ["Channel"]
