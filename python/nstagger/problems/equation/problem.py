"""``Equation``: a problem that is plain data."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ... import schema
from ...classical.clock import Timing
from ...classical.explicit import methods_for_tendency
from ...classical.method import Method, method_of
from ...classical.probing import mark_tracked
from ...limits import require_count, require_memory
from ..base import Problem
from ..domain import Grid
from ..parts import Adapter, Storage

if TYPE_CHECKING:
    from .system import System

_MOST_CHARACTERS = 20_000
_TABLES = {
    "rates": '{"u": "laplacian(u)"}',
    "domain": '{"x": [0, 1, 128]}',
    "boundary": '{"x": "periodic"}',
    "given": '{"nu": 0.01}',
    "initial": '{"u": {"random_field": 0.2}}',
}


@dataclass(frozen=True, eq=False)
class Equation(Problem):
    """``u_t = F(u)`` for one or more fields in a box, with each ``F`` as text.

    A state holds the fields, then the givens that are drawn, then the time if the equation uses it.

    Attributes:
        rates: Each field's rate of change, as ``{"u": "nu * laplacian(u) - u * dx(u)"}``.
        domain: For ``x``, and ``y`` and ``z`` if there are such axes: ``[from, to, points]``.
        boundary: Per axis, ``"periodic"``, which is the default; or the two ends' walls, as
            ``["value 300", "flux 0"]``; or such a list for each field.
        given: Per name, a number, an expression, ``{"uniform": [low, high]}``, ``{"log_uniform":
            [low, high]}``, or ``{"random_field": correlation length, "within": [low, high]}``.
        initial: The same for each field. Only :meth:`sample` needs it.
        scheme: On periodic axes: ``spectral`` derivatives, the same ``dealiased`` by the
            two-thirds rule, or ``central`` differences, which axes with walls always have.
    """

    rates: dict[str, Any]
    domain: dict[str, Any]
    boundary: dict[str, Any] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)
    dt: float = 0.01
    scheme: str = "spectral"
    stored_as: ClassVar[Storage] = Storage(sampling_settings=("initial",))

    def __post_init__(self) -> None:
        for name, example in _TABLES.items():
            table = {} if getattr(self, name) is None else getattr(self, name)
            if not isinstance(table, Mapping):
                raise ValueError(f"{name} must be a table, such as {example}; got {table!r:.80}")
            vars(self)[name] = _plain(name, table)
        vars(self)["dt"] = _plain("dt", self.dt)
        statement = self._system.statement
        vars(self).update(
            grid=tuple(axis.points for axis in statement.axes),
            channels=len(statement.channels),
            given_channels=len(statement.channels) - len(self.rates),
            keeps_time=statement.keeps_time,
        )
        super().__post_init__()
        self._system.check()

    @functools.cached_property
    def _system(self) -> "System":
        from .system import System  # SymPy takes a while to import

        return System(self)

    def _settings(self) -> tuple[Any, ...]:
        return tuple(getattr(self, each.name) for each in dataclasses.fields(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._settings()

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        is_in_order = self._system.statement.channels == other._system.statement.channels
        return is_in_order and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash((*self.rates.items(), self.grid, self.dt))

    @property
    def varying(self) -> dict[str, Any]:
        """The givens that are drawn, each with its ``channel``, ``kind``, ``low`` and ``high``."""
        return dict(self._system.statement.varying)

    @functools.cached_property
    def space(self) -> Grid:
        return Grid(*self._system.statement.axes)

    def start(self, /, **values: Any) -> Tensor:
        """States from each field and each given that is drawn, by name. It is differentiable.

        A field is a number, text, or an array of the grid's shape, with or without a batch in
        front. One that is left out follows its expression in ``initial``. A parameter, and the time
        ``t``, is a number or one for each state. The result is float64 if any array is.
        """
        statement = self._system.statement
        for name in values.keys() - set(statement.channels):
            if name in self.given:
                raise ValueError(
                    f"{name} is fixed in given; change it there, or make it a range such as "
                    '{"uniform": [low, high]}'
                )
            raise schema.unknown("field or given", name, statement.channels)
        parts = {name: self._part(name, value) for name, value in values.items()}
        arrays = [parts[k] for k, v in values.items() if isinstance(v, Tensor | np.ndarray)]
        is_double = any(array.dtype == torch.float64 for array in arrays)
        device = next((array.device for array in arrays if not array.is_cpu), torch.device("cpu"))
        states = self._system.assembled(parts, device)
        self.check_states(states := states if is_double else states.to(torch.get_default_dtype()))
        mark_tracked(states, self._system.tracked(parts))
        return states

    def _part(self, name: str, value: Any) -> Any:
        """An expression, or a tensor to broadcast against ``(B, *shape)``."""
        statement, shape = self._system.statement, self.shape
        if isinstance(value, str):
            return statement.scope.scalar(name, value)
        try:
            part = value if isinstance(value, Tensor) else torch.tensor(_native(value))
        except (TypeError, ValueError):
            part = None
        if part is None or part.is_complex():
            raise ValueError(f"{name} must be a real number, an array or text; got {value!r:.60}")
        is_number = name == "t" or name in statement.parameters
        leading = part.shape[: -len(shape)]
        fits = part.shape[len(leading) :] == shape and leading[1:] in ((), (1,))
        if part.numel() and fits and not (is_number and part.dim() == 1):
            return part.reshape(-1, *shape)
        if part.numel() == 1 or (is_number and part.numel() == len(part) > 0):
            return part.reshape(-1, *[1] * len(shape))
        wanted = "one for each state" if is_number else f"{shape}, with or without a batch in front"
        raise ValueError(f"{name} must be a number, or {wanted}; got shape {tuple(part.shape)}")

    def sample(self, count: int, seed: int = 0) -> Tensor:
        require_count("the number of states", count)
        require_count("seed", seed, least=0)
        size = 64 * count * self.channels * np.prod(self.shape, dtype=float)
        require_memory(size, f"{count:,} states of {format_shape(self.shape)}", "draw fewer")
        self.check_states(states := self._system.sample(count, seed).float())
        return states

    def tendency(self, states: Tensor) -> Tensor:
        self.check_shape(states, "batch")
        split = self._system.split(states, 0)
        modes = split.basis.to_modes(states[:, : self.flow_channels])
        return split.basis.to_fields(split.rest(modes, 0.0))

    def fields(self, states: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.rates, states.unbind(-1 - len(self.shape)), strict=False))

    def methods(self) -> dict[str, Method]:
        is_as_stated = type(self).tendency is Equation.tendency
        return methods_for_tendency(self, _Source(self) if is_as_stated else None)

    @property
    def adapter(self) -> Adapter:
        return _Adapter(self)

    def check_states(self, states: Tensor) -> None:
        super().check_states(states)
        statement, first = self._system.statement, self.flow_channels
        if not (statement.parameters or statement.keeps_time):
            return
        values = states.detach()[:, first:].flatten(2)
        low, high = values.amin(2), values.amax(2)  # several times faster than aminmax
        for channel, varies in enumerate((high - low > 1e-3 * high.abs()).any(0).tolist(), first):
            name = statement.channels[channel]
            if varies and (name == "t" or name in statement.parameters):
                raise ValueError(
                    f"channel {channel}, {name}, must be one number for each state; use "
                    "start(), or declare a random_field for what varies in space"
                )


class _Source:
    """What the methods would otherwise have to find out by trial."""

    def __init__(self, problem: Equation) -> None:
        self.problem, self.split = problem, problem._system.split

    @property
    def timing(self) -> Timing:
        return self.problem._system.timing

    def on_grid(self, shape: tuple[int, ...]) -> Method:
        lines = zip(sorted(self.problem.domain.items()), shape, strict=True)
        domain = {name: [*line[:2], points] for (name, line), points in lines}
        return method_of(dataclasses.replace(self.problem, domain=domain))


class _Adapter(Adapter):
    def features(self) -> Tensor:
        fields = self.problem._system.fixed_fields().nan_to_num(0, 0, 0)
        sizes = fields.abs().amax(tuple(range(1, fields.dim())), keepdim=True)
        return torch.cat([super().features(), fields / sizes.clamp(min=1e-300)])

    @property
    def given_input_count(self) -> int:
        return len(self.problem._system.varying_formulas)

    def given_inputs(self, states: Tensor) -> Tensor:
        return self.problem._system.varying_fields(states)


def _native(value: Any) -> np.ndarray:
    """Readers of NetCDF give big-endian arrays, and mask what is missing."""
    if np.ma.is_masked(value):
        value = value.astype(float).filled(np.nan)
    array = np.asarray(value)
    return array.astype(array.dtype.newbyteorder("="), order="C")


def _plain(name: str, value: Any) -> Any:
    """A copy, as a checkpoint would give it back."""

    def plain(other: Any) -> Any:
        if isinstance(other, Mapping):
            return dict(other)
        if isinstance(other, Tensor) and other.requires_grad:
            raise TypeError("a fixed number has no gradient")
        if isinstance(other, np.ndarray | np.generic | Tensor) and np.prod(other.shape) <= 3:
            return other.tolist()
        raise TypeError(f"it holds a {type(other).__name__}")

    try:
        text = json.dumps(value, default=plain, ensure_ascii=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} must be plain data: numbers, text, lists and tables; {error}. Declare a field "
            "of your own as a random_field, or a number as uniform, and pass yours to start()"
        ) from None
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"{name} is too long; the limit is {_MOST_CHARACTERS:,} characters")
    return json.loads(text, parse_int=_whole_number)


def _whole_number(digits: str) -> float:
    return int(digits) if len(digits) < 19 else float(digits)
