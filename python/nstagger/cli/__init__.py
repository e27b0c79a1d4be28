"""The ``nstagger`` command. Its modules import torch only once a command runs."""

import contextlib
import os
import sys
import traceback
import warnings
from typing import Annotated, Any

import typer

from ..version import __version__
from . import channel, inspecting, live, measuring, simulating, training
from .options import with_groups
from .output import Tolerant

_REFUSALS = ValueError, ImportError, NotImplementedError, FloatingPointError

app = typer.Typer(
    help="Train and run staggered neural PDE solvers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    training.demo,
    training.train,
    simulating.simulate,
    simulating.solve,
    live.live,
    measuring.evaluate,
    channel.control,
    training.sweep,
    measuring.advise,
    inspecting.inspect,
    measuring.bench,
    inspecting.doctor,
):
    app.command()(with_groups(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"nstagger {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    pass


def _explanation(error: Exception) -> str:
    """The system's errors name their cause, as do those that we refuse input with."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_ours = frame.f_globals.get("__name__", "").startswith("nstagger")
    if isinstance(error, MemoryError):
        return str(error) or "the memory is full; use fewer states, steps or frames"
    if isinstance(error, OSError):
        return str(error).removeprefix(f"[Errno {error.errno}] ")
    if is_ours and (isinstance(error, _REFUSALS) or type(error).__module__.startswith("nstagger")):
        return str(error)
    if type(error).__name__ == "OutOfMemoryError":
        return "the GPU's memory is full; use fewer states, a smaller batch or a smaller model"
    return (
        f"unexpected {type(error).__name__}: {error}. This is a fault in a program, not in your "
        "input; set NSTAGGER_TRACEBACK=1 to see where"
    )


def main(arguments: list[str] | None = None) -> None:
    """Bad input ends with one message; ``NSTAGGER_TRACEBACK=1`` shows where it was raised."""
    for stream in (sys.stdout, sys.stderr):
        if getattr(stream, "errors", None) in ("strict", "surrogateescape"):
            getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    tolerant: Any = Tolerant(sys.stderr)
    with warnings.catch_warnings(), contextlib.redirect_stderr(tolerant):
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="nstagger")
        except Exception as error:
            if os.environ.get("NSTAGGER_TRACEBACK"):
                raise
            print(f"error: {_explanation(error)}", file=sys.stderr)
            sys.exit(1)
