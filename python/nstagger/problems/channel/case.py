"""``ChannelCase``: a channel in the user's own lengths and speeds."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ... import schema
from ...limits import require_number, require_positive
from .explicit import RungeKutta
from .forces import Balance, warn_of_walls
from .problem import Channel

# In cells, by the number of axes: where the inlet and the side walls are felt.
_INLET, _WALL = {2: 4.0, 3: 4.5}, {2: 1.5, 3: 2.0}
# How far inside its mask a body is felt. The mask's outermost points lie half a cell inside it on
# average, and a soft surface lets the flow slide further in.
_MARGIN = {"sharp": 0.5, "soft": 0.75}
_PEAK, _DT = 0.5, 4.0


class Run(NamedTuple):
    """The ``forces`` ``(steps, dims)`` at ``times``, in the case's units; the last ``state``."""

    times: np.ndarray
    forces: np.ndarray
    state: Tensor


class ChannelCase:
    """A box with no-slip sides, a parabolic inflow at ``x = 0`` and an open outlet.

    Any consistent units will do. In 2D, forces are per unit of depth.

    Args:
        size: The box's 2 or 3 sides. It starts at the origin, and is rounded to whole cells.
        cell: The grid's spacing. Give a body 20 cells or more.
        speed: The inflow's peak.
        viscosity: The kinematic viscosity ν.
        surface: As in :class:`Channel`. By default ``sharp`` in 2D, and ``soft`` in 3D.

    Attributes:
        problem: The same channel in grid units, whose states these are.
    """

    def __init__(
        self,
        size: Sequence[float],
        cell: float,
        speed: float,
        viscosity: float,
        density: float = 1.0,
        surface: Literal["soft", "sharp"] | None = None,
    ) -> None:
        if np.shape(size) not in ((2,), (3,)):
            raise ValueError(f"size needs 2 or 3 lengths, such as (2.2, 0.41); got {size!r}")
        given = {"cell": cell, "speed": speed, "viscosity": viscosity, "density": density}
        for name, value in (*given.items(), *(("each side", side) for side in size)):
            require_positive(name, value)
        dims, self._cell, self._speed = len(size), cell, speed / _PEAK
        self._origin = [_INLET[dims], *[_WALL[dims]] * (dims - 1)]
        frame = [int(2 * at) + 1 for at in self._origin]
        grid = tuple(round(n / cell) + more for n, more in zip(size, frame, strict=True))
        try:
            self.problem = Channel(
                grid,
                _DT,
                1.0,
                viscosity / self._speed / cell,
                (_PEAK, _PEAK),
                inlet="parabolic",
                outlet="open",
                advection="advective" if dims == 2 else "conservative",
                surface=surface or ("sharp" if dims == 2 else "soft"),
            )
        except ValueError as error:
            raise ValueError(
                f"a cell of {cell:g} gives the grid {format_shape(grid)}, frame included: {error}"
            ) from None
        self._units = {
            "speed": self._speed,
            "vorticity": self._speed / cell,
            "pressure": density * self._speed**2,
        }

    def coordinates(self, field: str = "pressure") -> list[np.ndarray]:
        """Along each axis, of the points of one of :meth:`fields`."""
        if field not in self._units:
            raise schema.unknown("field", field, self._units)
        return self._places(0.5 * (field in self.problem.painter.cell_fields()))

    def start(self, distance: Callable[..., np.ndarray], spin: float = 0.0) -> Tensor:
        """The state just after the inflow is switched on.

        Args:
            distance: From arrays ``x, y`` or ``x, y, z`` to the distance from the bodies' surface,
                negative inside. It need only be right within a cell of the surface.
            spin: The surface's angular velocity about z.
        """
        require_number("spin", spin)
        places = np.meshgrid(*self._places(0), indexing="ij")
        away = np.asarray(distance(*places))
        if away.shape != self.problem.shape or away.dtype.kind != "f":
            raise ValueError(
                "distance must give a signed distance for each point, such as "
                f"np.hypot(x - 1, y - 1) - radius; got {away.dtype} of shape {away.shape}"
            )
        if (unknown := np.isnan(away)).any():
            where = ", ".join(f"{axis[unknown][0]:.3g}" for axis in places)
            raise ValueError(f"distance gives NaN at ({where}); inside a body it must be negative")
        mask = away / self._cell <= _MARGIN[self.problem.surface] + 1e-6
        if not mask.any():
            raise ValueError(
                "distance is positive throughout the box; place the body within it, in the units "
                "of size"
            )
        return self.problem.start(mask, _PEAK, spin=spin * self._cell / self._speed)

    def run(self, state: Tensor, duration: float) -> Run:
        """By the explicit method. The force is that on the first state's free-standing bodies."""
        require_positive("duration", duration)
        self.problem.check_states(state)
        warn_of_walls(state[:, self.problem.flow_channels], self.problem.dims)
        tick = _DT * self._cell / self._speed
        balance = Balance(self.problem._scheme, state[0], _PEAK)
        steps = max(1, round(duration / tick))
        (state,) = RungeKutta(self.problem, balance=balance).frames_at(state, [steps])
        unit = self._units["pressure"] * self._cell ** (self.problem.dims - 1)
        return Run((np.arange(steps) + 0.5) * tick, balance.forces() * unit, state)

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        """Speed, vorticity and pressure, in the case's units."""
        fields = self.problem.fields(states)
        return {name: self._units[name] * field for name, field in fields.items()}

    def _places(self, shift: float) -> list[np.ndarray]:
        sides = zip(self.problem.shape, self._origin, strict=True)
        return [(np.arange(n) + shift - origin) * self._cell for n, origin in sides]
