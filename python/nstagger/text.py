"""Text files as people save them."""

import io
from pathlib import Path

import charset_normalizer

# Any other code page reads as one of the last two, which spoils only its own letters.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with ``\\n`` line ends."""
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes; the limit for such a file is {most_bytes:,}")
    # Columns of numbers look nothing like prose, so no amount of "mess" rules an encoding out.
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=10).best()
    if found is None or "\0" in str(found):
        raise ValueError(f"{path} is not a text file")
    return io.StringIO(str(found), newline=None).read()
