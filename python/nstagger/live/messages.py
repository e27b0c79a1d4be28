"""What the page and the server tell each other.

Each message is whole: the page sends all that it wishes, and a frame holds all that it shows.
So either side may keep only the latest.
"""

import base64
import json
import math
import struct
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .. import schema


@dataclass(frozen=True)
class Wishes:
    """
    Attributes:
        serial: Counts the page's changes. A frame names the last that it heeds.
        values: Of the sliders.
        drawing: The solids, as :func:`packed` gives them.
        steps, resets: How often each button has been pressed.
    """

    engines: tuple[Literal["network", "classical"], ...]
    field: str
    values: tuple[float, ...] = ()
    drawing: str = ""
    seed: int = 0
    paused: bool = False
    fast: bool = False
    steps: int = 0
    resets: int = 0
    serial: int = 0

    @property
    def scene(self) -> tuple[tuple[float, ...], str]:
        return self.values, self.drawing


def read_wishes(text: str | bytes) -> Wishes:
    try:
        return schema.build(Wishes, json.loads(text), "wishes")
    except (RecursionError, OverflowError):
        raise ValueError("the wishes are nested too deeply, or hold too large a number") from None


def packed(mask: np.ndarray) -> str:
    """A bit a point, with x first, in Base64."""
    return base64.b64encode(np.packbits(mask).tobytes()).decode()


def unpacked(text: str, shape: tuple[int, ...]) -> np.ndarray:
    bits, count = np.frombuffer(base64.b64decode(text, validate=True), np.uint8), math.prod(shape)
    if len(bits) != math.ceil(count / 8):
        raise ValueError(f"a drawing needs a bit for each of {count:,} points")
    return np.unpackbits(bits, count=count).reshape(shape).astype(bool)


def encoded(frame: dict[str, Any]) -> bytes:
    """The JSON's length, the JSON, and then its arrays in float32.

    In the JSON, ``{"floats": [first, count]}`` stands for an array.
    """
    arrays: list[np.ndarray] = []

    def set_aside(array: np.ndarray) -> dict[str, list[int]]:
        first = sum(each.size for each in arrays)
        arrays.append(np.ascontiguousarray(array, "<f4"))
        return {"floats": [first, array.size]}

    text = json.dumps(frame, default=set_aside, allow_nan=False).encode()
    text += b" " * (-len(text) % 4)
    return b"".join([struct.pack("<I", len(text)), text, *(each.tobytes() for each in arrays)])
