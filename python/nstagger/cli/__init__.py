"""The ``nstagger`` command."""

import os
import sys
import warnings

import torch.distributed as dist
import typer

from nstagger_kernels import BackendError

from . import controlling, inspecting, measuring, simulating, training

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
    measuring.evaluate,
    controlling.control,
    training.sweep,
    measuring.advise,
    inspecting.inspect,
    measuring.bench,
    inspecting.doctor,
):
    app.command()(command)

_EXPLAINED = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    ImportError,
    FloatingPointError,
    BackendError,
)


def main(arguments: list[str] | None = None) -> None:
    """Bad input ends with one message; ``NSTAGGER_TRACEBACK=1`` shows where it was raised."""
    explained = (*_EXPLAINED, getattr(dist, "DistError", BackendError))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="nstagger")
        except explained as error:
            if os.environ.get("NSTAGGER_TRACEBACK"):
                raise
            print(f"error: {error}", file=sys.stderr)
            sys.exit(1)
