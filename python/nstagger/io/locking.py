"""One writer to a folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_LOCK = ".lock"


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. The system drops the lock however the process ends.

    Folders that this made are removed again if nothing was written.
    """
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; give a folder")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise BlockingIOError(
            f"another run is writing to {folder}; stop it, or choose another folder"
        ) from None
    except NotImplementedError:
        raise OSError(f"the file system of {folder} cannot lock files; use another") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if made and all(entry.name == _LOCK for entry in folder.iterdir()):
                (folder / _LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()
