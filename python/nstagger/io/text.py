"""Text files as people save them: any byte-order mark, UTF-16 without one, any line ending."""

import codecs
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with ``\\n`` line ends.

    Bytes that are not UTF-8 become U+FFFD. They do no harm in comments and titles, whatever the
    code page was; a caller refuses them where they would carry meaning.
    """
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes; the limit for such a file is {most_bytes:,}")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        head = data[:4096]
        even, odd = head[::2].count(0), head[1::2].count(0)
        wide = max(even, odd) > len(head) // 4
        encoding = ("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
