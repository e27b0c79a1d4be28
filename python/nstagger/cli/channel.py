"""What the command line has for channels alone: their flags, and ``control``."""

import functools
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..limits import require_count
from ..run_settings import option
from . import options
from .output import drawn, print_json

if TYPE_CHECKING:
    from torch import Tensor

    from ..problems import Problem

_INFLOW = "The inflow speed, where there is one. By default random, or 0.5 in a fixed scene."


@dataclass
class Starting:
    """Options of ``initial_states``."""

    obstacle: str | None = option(
        "A plain disc, square, wedge or wing; a random scene such as cylinder or pipe; a picture, "
        "an airfoil, a .npy mask or a surface."
    )
    inflow: float | None = option(_INFLOW)
    reynolds: float | None = option("In place of --inflow.")
    length: float | None = option(
        "The reference length in cells, such as a wing's chord. By default the obstacle's height."
    )
    size: float | None = option("The obstacle's longest side, in cells.")
    place: str | None = option("The obstacle's centre in cells, such as 75,50.")
    angle: str | None = option(
        "Turn the obstacle anticlockwise, in degrees; or about x, y and z, as in 90,0,10."
    )

    def __post_init__(self) -> None:
        for name in ("place", "angle"):
            setattr(self, name, options.numbers(f"--{name}", getattr(self, name), float) or None)

    def scene_of(self, problem: "Problem", states: "Tensor", is_sampled: bool) -> str | None:
        """The first state's scene in words, if it has one."""
        from ..problems.channel import scenes

        if (text := problem.painter.scene_in_words(states[0])) is None:
            return None
        is_random = is_sampled and self.obstacle in (None, *scenes.random_names(states.dim() - 2))
        hint = " --seed draws it at random; --obstacle disc is a plain cylinder."
        return f"{'Scene' if len(states) == 1 else 'First scene'}: {text}.{hint * is_random}"


@dataclass
class Assessing:
    """Options of ``evaluate``."""

    inflow: float | None = option(_INFLOW)
    classical: bool | None = option(
        "For wakes, also find the classical solver's shedding frequency.", default=True
    )

    def __post_init__(self) -> None:
        self.classical = None if self.classical else False


def control(
    name: Annotated[
        str, Argument(metavar="SOLVER", help="A 2D channel solver's name, folder or file.")
    ] = "channel",
    target: Annotated[float, Option(help="The shedding frequency, in cycles per 200 steps.")] = 4.0,
    inflow: Annotated[float, Option(help="The speed to start from.")] = 0.3,
    tolerance: Annotated[float, Option(help="Stop within this share of the target.")] = 0.02,
    iterations: Annotated[int, Option(help="Give up after this many.")] = 55,
    settling: Annotated[int, Option(help="Steps before the 200 that are watched.")] = 500,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
    classical: Annotated[bool, Option(help="Check the result with the classical solver.")] = True,
    method: Annotated[
        str | None, Option(help="Differentiate a classical method, explicit, and not the network.")
    ] = None,
) -> None:
    """Steer the inflow until the wake of a block sheds at a target frequency."""
    from ..analysis import control as steering
    from ..runtime.loading import load
    from .launching import checked_device

    require_count("--settling", settling, least=0, most=10**7)
    solver, say = load(name, checked_device(device)), functools.partial(print, file=sys.stderr)
    aims = target, inflow, tolerance, iterations, settling
    measure = functools.partial(steering.control, solver, *aims, say, classical, method)
    report, picture = drawn(measure, "control.png", out, overwrite)
    if not report["reached"]:
        raise ValueError(
            f"{iterations} iteration(s) did not reach {target:g}; see {picture}, and allow more "
            "iterations or a wider tolerance"
        )
    if as_json:
        return print_json({**report, "files": [str(picture)]})
    print(f"{report}\nWrote:\n  {picture}")
