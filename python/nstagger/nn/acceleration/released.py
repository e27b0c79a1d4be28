"""The names by which pickles of accelerated models know recipes that :class:`Captured` replaces."""

import sys
import types

from . import spectral
from .capture import Captured


class _Former(Captured):
    def __setstate__(self, _: object) -> None:
        self.__init__()  # type: ignore[misc]


def register_names() -> None:
    layout = sys.modules[f"{__package__}.layout"] = types.ModuleType(f"{__package__}.layout")
    vars(layout)["Owner"] = vars(spectral)["CornerLayer"] = _Former
