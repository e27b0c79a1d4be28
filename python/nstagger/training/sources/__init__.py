"""Where the inputs of training come from."""

from .base import Source
from .pool import Pool
from .windows import SolvedWindows

# By ``data.source``.
SOURCES: dict[str, type[Source]] = {"windows": SolvedWindows, "pool": Pool}
