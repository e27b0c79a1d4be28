"""Files that stand where content should be."""

from pathlib import Path


def require_content(path: Path) -> None:
    """Raise if the file is empty, a Git LFS or git-annex pointer, or a saved web page."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(64).removeprefix(b"\xef\xbb\xbf").lower()
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the file itself; run `git lfs pull`")
    if start.startswith(b"/annex/objects/"):
        raise ValueError(f"{path} is a git-annex pointer, not the file itself; run `git annex get`")
    if start.lstrip().startswith((b"<!doctype html", b"<html")):
        raise ValueError(f"{path} is a web page, as a failed download leaves; download it again")
    if not start:
        raise ValueError(f"{path} is empty; copy or write it again")
