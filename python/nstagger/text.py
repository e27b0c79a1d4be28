"""Text files as people save them."""

import io
import json
from pathlib import Path


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with ``\\n`` line ends.

    Bytes that are not Unicode become U+FFFD. They do no harm in comments and titles, whatever the
    code page was; a caller refuses them where they would carry meaning.
    """
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes; the limit for such a file is {most_bytes:,}")
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; if it is compressed, unpack it")
    return io.StringIO(text, newline=None).read()
