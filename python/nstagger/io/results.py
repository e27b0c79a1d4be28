"""A command's results folder: one writer, and a result that appears whole or not at all."""

import contextlib
import itertools
import shutil
import signal
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..signals import deferred_signals
from .locking import locked_folder

_NEW, _OLD = ".results.partial", ".results.replaced"
# In the folder of replaced files: they have all arrived, and the new ones are moving in.
_ALL_ASIDE = ".complete"


def fresh_folder(stem: str) -> Path:
    """A name under ``runs`` that is not taken."""
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs", name)).exists())


@contextlib.contextmanager
def results(
    out: Path | None, stem: str, names: Sequence[str], overwrite: bool
) -> Iterator[tuple[Path, Path]]:
    """Yield a folder to write in, and the one that its files move to once all are written.

    Args:
        out: By default a new folder under ``runs``, named after ``stem``.
        names: All that such a result may hold. An overwrite removes each of them.
    """
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(_claimed(out, stem))
        _recover(folder)
        if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
            raise FileExistsError(
                f"{folder} already holds {', '.join(taken)}; pass --overwrite, or choose another "
                "folder"
            )
        (folder / _NEW).mkdir()
        stack.callback(_recover, folder)
        yield folder / _NEW, folder
        with deferred_signals() as received:
            (folder / _OLD).mkdir()
            for name in (name for name in names if (folder / name).exists()):
                (folder / name).rename(folder / _OLD / name)
            (folder / _OLD / _ALL_ASIDE).touch()
            _recover(folder)
        for number in received[:1]:
            signal.raise_signal(number)


@contextlib.contextmanager
def _claimed(out: Path | None, stem: str) -> Iterator[Path]:
    with contextlib.ExitStack() as stack:
        while True:
            try:
                stack.enter_context(locked_folder(folder := out or fresh_folder(stem)))
                break
            except BlockingIOError:  # another command has just taken that fresh name
                if out is not None:
                    raise
        yield folder


def _recover(folder: Path) -> None:
    """Finish a replacement that got past halfway, and undo any other."""
    new, old = folder / _NEW, folder / _OLD
    source = new if (old / _ALL_ASIDE).exists() else old
    for entry in source.iterdir() if source.is_dir() else ():
        entry.rename(folder / entry.name)
    shutil.rmtree(new, ignore_errors=True)
    if old.exists():  # in one step, or a half-removed folder would pass for an unfinished move
        shutil.rmtree(old.rename(new), ignore_errors=True)
