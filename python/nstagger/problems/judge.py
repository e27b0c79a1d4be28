"""How a problem's solvers are judged."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

from torch import Tensor

from ..classical.frames import frame_numbers
from ..report import Report
from . import assessment
from .parts import Part
from .yardsticks import Pointwise, Yardstick


class Gauge(Protocol):
    """Measures a flow ``(C, *shape)`` at every step of a simulation."""

    def see(self, frame: Tensor) -> None: ...
    def report(self) -> Report: ...


class Judge(Part):
    """By default: point by point, beside keeping the initial state.

    Attributes:
        yardstick: What an error is.
        is_benchmark: Whether :meth:`assess` follows a published test, and gives its marks.
        readings_name: Of the files that a command writes from :meth:`gauge`.
    """

    yardstick: Yardstick = Pointwise()
    is_benchmark = False
    readings_name = "readings"
    all_readings_names: ClassVar[set[str]] = {readings_name}

    def __init_subclass__(cls) -> None:
        cls.all_readings_names.add(cls.readings_name)

    def assess(
        self,
        solver: assessment.Candidate,
        count: int | None,
        seed: int,
        steps: int | None,
        **options: Any,
    ) -> Report:
        """How good a solver is on unseen states."""
        options.pop("classical", None)  # this way cannot do without the classical solver
        self.refuse(options)
        return assessment.against_classical(solver, count, seed, steps)

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        """Trivial answers that a solver must beat, each shaped as ``problem.solve`` gives it."""
        count = len(frame_numbers(steps, every))
        return {"keep the initial state": states[:, None].expand(-1, count, *states.shape[1:])}

    def gauge(self, state: Tensor) -> Gauge | None:
        """For the run from this state, if there is anything to measure."""
        return None

    def unfamiliar(self, states: Tensor) -> list[str]:
        """How these states lie outside the range that the problem samples, if they do."""
        return []

    def refuse(self, options: Mapping[str, Any]) -> None:
        """Raise for any of these that is set."""
        for name in (name for name, value in options.items() if value is not None):
            kind = type(self.problem).__name__
            raise ValueError(f"{name} does not apply to {kind}; leave it out")
