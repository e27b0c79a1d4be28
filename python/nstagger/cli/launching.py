"""The device, and the ranks that a launcher started."""

import contextlib
import datetime
import os
import warnings
from collections.abc import Iterator

import torch
import torch.distributed as dist

_RANK_TIMEOUT = datetime.timedelta(minutes=30)
_LAUNCHER_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


def _is_launched() -> bool:
    """Shells inherit single variables, as from a job's scheduler. A launcher sets them all."""
    return all(map(os.environ.get, _LAUNCHER_VARIABLES)) and os.environ["WORLD_SIZE"] != "1"


def checked_device(name: str) -> torch.device:
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        raise ValueError(f"unknown device {name!r}; use cpu, cuda or cuda:N")
    if kind == "cpu":
        return torch.device("cpu")
    if index and _is_launched():
        raise ValueError(f"under a launcher, {name} would put every rank on one GPU; use cuda")
    number = int(os.environ.get("LOCAL_RANK", "0") if _is_launched() else index or 0)
    if number >= torch.cuda.device_count():
        raise ValueError(
            f"there is no {name}: torch sees {torch.cuda.device_count()} GPU(s); use --device cpu"
        )
    torch.cuda.set_device(number)
    return torch.device("cuda", number)


@contextlib.contextmanager
def launched_group(device: torch.device) -> Iterator[dist.ProcessGroup | None]:
    """The ranks that torchrun started, if it did."""
    if not _is_launched():
        if os.environ.get("WORLD_SIZE", "1") not in ("", "1"):
            missing = ", ".join(name for name in _LAUNCHER_VARIABLES if not os.environ.get(name))
            warnings.warn(f"WORLD_SIZE is set without {missing}, so this runs alone", stacklevel=1)
        yield None
        return
    try:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_RANK_TIMEOUT)
        yield dist.group.WORLD
    except RuntimeError as error:
        # Gloo reports a lost peer as a plain RuntimeError.
        if not isinstance(error, dist.DistError) and "gloo" not in str(error).lower():
            raise
        raise ConnectionError(
            f"another rank died or failed; see its message ({str(error)[:120]})"
        ) from None
    dist.destroy_process_group()


def is_first_rank() -> bool:
    return not _is_launched() or os.environ["RANK"] == "0"
