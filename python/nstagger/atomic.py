"""Files that are replaced whole or not at all."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to; it takes the place of ``path`` once it is safely on disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        reason = error.strerror or str(error)
        raise OSError(
            error.errno, f"could not write {path}, so it is unchanged: {reason}"
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def require_disk(path: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(path.parent).free):
        raise OSError(
            errno.ENOSPC,
            f"could not write {path.name}: it needs {size / 1e6:,.1f} MB, and the disk has "
            f"{free / 1e6:,.1f} MB free; keep fewer frames, or choose another folder",
        )


def extend(path: Path, size: int) -> None:
    """Claim so many more bytes of the disk for the file."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            return os.posix_fallocate(file.fileno(), file.tell(), size)
        for done in range(0, size, 1 << 20):
            file.write(bytes(min(1 << 20, size - done)))


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(data)
