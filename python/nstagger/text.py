"""Text files as people save them."""

import json
from pathlib import Path


def require_size(path: Path, most: int, advice: str = "") -> None:
    if (size := path.stat().st_size) > most:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for it is {most:,}{advice}")


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with ``\\n`` line ends.

    Bytes that are not Unicode become U+FFFD. They do no harm in comments and titles, whatever the
    code page was; a caller refuses them where they would carry meaning.
    """
    require_size(path, most_bytes)
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; if it is compressed, unpack it")
    # Windows doubles the \r of a line end that is written in text mode.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
