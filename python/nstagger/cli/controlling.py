"""``control``."""

import functools
import sys
from typing import Annotated

from typer import Argument, Option

import nstagger_kernels as nk

from ..analysis import control as steering
from ..limits import require_count
from ..runtime.loading import load
from . import shared


def control(
    name: Annotated[
        str, Argument(metavar="SOLVER", help="A 2D channel solver's name, folder or file.")
    ] = "channel",
    target: Annotated[float, Option(help="The shedding frequency, in cycles per 200 steps.")] = 4.0,
    inflow: Annotated[float, Option(help="The speed to start from.")] = 0.3,
    tolerance: Annotated[float, Option(help="Stop within this share of the target.")] = 0.02,
    iterations: Annotated[int, Option(help="Give up after this many.")] = 55,
    settling: Annotated[int, Option(help="Steps before the 200 that are watched.")] = 500,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    device: shared.Device = "cpu",
    as_json: shared.AsJson = False,
) -> None:
    """Steer the inflow until the wake of a block sheds at a target frequency."""
    from ..viz.curves import draw_control

    require_count("--settling", settling, least=0, most=10**7)
    solver = load(name, shared.checked_device(device))
    folder = shared.results_folder(out, "control", ["control.png"], overwrite)
    measure = functools.partial(steering.frequency_and_slope, solver, settling=settling)
    limits, history = steering.inflow_limits(solver), []
    with nk.record_backends() as calls:
        for row in steering.steer(measure, target, inflow, limits, tolerance, iterations):
            history.append(row)
            line = "iteration {}: inflow {inflow:.4f} gives frequency {frequency:.3f}"
            print(line.format(len(history), **row), file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    picture, last = draw_control(folder / "control.png", history, target, tolerance), history[-1]
    if not last["reached"]:
        raise ValueError(
            f"{iterations} iteration(s) did not reach {target:g}; see {picture}, and allow more "
            "iterations or a wider tolerance"
        )
    backends = sorted({backend for _, backend in calls})
    if as_json:
        report = {"target": target, **last, "iterations": len(history), "history": history}
        return shared.print_json({**report, "backends": backends, "files": [str(picture)]})
    print(
        f"An inflow of {last['inflow']:.4f} sheds {last['frequency']:.3f} times in 200 steps, "
        f"{shared.percent(abs(last['frequency'] / target - 1))} from the target, after "
        f"{len(history)} iteration(s) (back end: {', '.join(backends)}).\nWrote:\n  {picture}"
    )
