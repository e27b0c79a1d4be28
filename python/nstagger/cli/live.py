"""``live``."""

import asyncio
import contextlib
import gc
import os
import socket
import threading
import warnings
import webbrowser
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..limits import require_count
from ..optional import optional

if TYPE_CHECKING:
    from ..live.stage import Stage

_USUAL = "tunnel"


def open_stage(name: str) -> "Stage":
    from ..live.channel import stage_for
    from ..runtime.loading import load, shipped_solvers

    shown = name
    if name not in shipped_solvers():
        from ..training.config_files import preset_of, read_config

        shown = name if preset_of(name) else "SOLVER"  # the page is told of no path
        if preset_of(name) or Path(name).suffix.lower() == ".toml":
            config = read_config(name)
            return stage_for(shown, config.problem, None, config.data.horizon)
    solver = load(name)
    return stage_for(shown, solver.problem, solver, solver.horizon)


def listen(port: int) -> socket.socket:
    require_count("--port", port, least=0, most=65535)
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise OSError(
            f"cannot listen on port {port} ({reason}); --port 0 takes a free one"
        ) from None


def _announce(listening: socket.socket, browser: bool) -> None:
    address = "http://{}:{}/".format(*listening.getsockname())
    print(f"The page is at {address}\nPress Ctrl-C to stop.", flush=True)
    if browser:
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """The garbage collector's walks over the imports would take a fifth of the start."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


async def _serve(stage: "Stage", listening: socket.socket) -> None:
    import torch

    from ..live.server import serving

    if "OMP_NUM_THREADS" not in os.environ:  # threads that must share a core with the browser stall
        torch.set_num_threads(max(1, min(4, torch.get_num_threads() // 2)))
    with warnings.catch_warnings(action="ignore"):  # the page itself says what solvers warn of
        async with serving(stage, listening):
            gc.freeze()  # a walk over all that is loaded would hold up several frames
            gc.enable()
            await asyncio.Event().wait()


def live(
    name: Annotated[
        str,
        Argument(
            metavar="[SOLVER]",
            help="A 2D solver's name, folder or file; or a config, which has no network.",
        ),
    ] = _USUAL,
    port: Annotated[int, Option(help="On 127.0.0.1. 0 takes a free one.")] = 0,
    browser: Annotated[bool, Option(help="Open the page.")] = True,
) -> None:
    """Open a wind tunnel in the browser: draw a shape, and watch the flow and its forces."""
    optional("aiohttp", "live", "the page")
    with listen(port) as listening, _uncollected(), contextlib.suppress(KeyboardInterrupt):
        # Another solver may be refused. The usual one loads while the browser starts.
        stage = None if name == _USUAL else open_stage(name)
        _announce(listening, browser)
        asyncio.run(_serve(stage or open_stage(name), listening))
