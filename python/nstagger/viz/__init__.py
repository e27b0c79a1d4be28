"""Pictures. They are drawn off screen in matplotlib's own style, whatever the user has set."""

import contextlib
import os
import sys

if "matplotlib" not in sys.modules:
    # Importing fails on a back end that is not installed, as a notebook's shell commands inherit.
    _backend = os.environ.pop("MPLBACKEND", None)
    import matplotlib

    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend
        with contextlib.suppress(ValueError):
            matplotlib.rcParams["backend"] = _backend

from matplotlib import style


def plain_style() -> contextlib.ContextDecorator:
    return style.context("default")  # type: ignore[return-value]
