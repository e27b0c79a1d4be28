"""Packages that come with an extra."""

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str = "this", package: str = "") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs `pip install {package}`, or all of the `{extra}` extra"
        ) from None
