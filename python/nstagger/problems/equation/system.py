"""A statement's programs, and the states that it describes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...classical.clock import Timing
from ...classical.splitting import Split, damped, is_stiff
from .discretisation import split_program, uniform_program, values_program
from .parsing import entries
from .program import FIXED, Program
from .sampling import drawn, eased
from .statement import Draw, Statement
from .symbols import Expression
from .timing import jumps_with_a_field, signals


class System:
    def __init__(self, tables: Any) -> None:
        self.statement = statement = Statement(tables)
        self._shape = tuple(axis.points for axis in statement.axes)
        self._split_program = functools.cache(functools.partial(split_program, statement))
        self._values_program = functools.lru_cache(64)(functools.partial(values_program, statement))
        self._fixed_formulas, self.varying_formulas = [], []
        coordinates, given = set(statement.coordinates), statement.channels[len(statement.rates) :]
        for entry in (entry for value in statement.formulas.values() for entry in entries(value)):
            if (names := _names(entry)) <= statement.parameters:
                continue
            if names <= coordinates:
                self._fixed_formulas.append(entry)
            elif names <= {*coordinates, *given}:
                self.varying_formulas.append(entry)

    def check(self) -> None:
        """Raise now what a solve would."""
        # Written now: during an export, its tables would be those of the trace.
        self._varying = self.varying_formulas and values_program(
            self.statement, self.varying_formulas
        )
        if not all(self._split_program(kind).program.is_finite for kind in (False, True)):
            raise ValueError(
                "a term in the coordinates is not finite somewhere on the grid or its walls, as "
                "1 / x and log(x) are at 0; move the domain or change the term"
            )

    def split(self, states: Tensor, h: float = math.inf) -> Split:
        basis, program, linear, has_stencils, diffusion = self._split_program(h > 0)
        rest, others = program.bound(states)
        if linear is None:
            return Split(basis, None, rest)
        split = Split(basis, others[0], rest, linear.level == FIXED, is_exact=True)
        if diffusion is not None:
            split = damped(split, others[1], states[:, : len(self.statement.rates)], h)
        is_idle = has_stencils and not is_stiff(split.linear, h)
        return self.split(states, 0) if is_idle else split

    @functools.cached_property
    def timing(self) -> Timing:
        def signal(expression: Expression) -> Any:
            return functools.partial(_over_time, uniform_program(self.statement, expression))

        found = signals(self.statement) if self.statement.keeps_time else ([], [])
        changes, shapes = (list(map(signal, each)) for each in found)
        return Timing(changes, shapes, jumps_with_a_field(self.statement))

    def values(self, expressions: Sequence[Expression], states: Tensor) -> Tensor:
        return self._run(expressions and self._values_program(tuple(expressions)), states)

    def _run(self, program: Any, states: Tensor) -> Tensor:
        if not program:
            return states[:, :0]
        run, _ = program.bound(states)
        return run(states[:, : len(self.statement.rates)], 0.0)

    def fixed_fields(self) -> Tensor:
        """The givens that depend on the coordinates alone."""
        return self.values(self._fixed_formulas, self._zeros(1, torch.device("cpu")))[0]

    def varying_fields(self, states: Tensor) -> Tensor:
        """The givens whose expressions vary between samples or in time."""
        return self._run(self._varying, states)

    def sample(self, count: int, seed: int) -> Tensor:
        statement = self.statement
        for name in statement.rates.keys() - statement.initial.keys():
            raise ValueError(
                f"to draw states, initial needs an entry for {name}, such as "
                '{"random_field": 0.2, "within": [-1, 1]}; or make your own with start()'
            )
        stated = (statement.initial | statement.varying).items()
        draws = {name: entry for name, entry in stated if isinstance(entry, Draw)}
        parts = {name: drawn(statement, draw, count, seed) for name, draw in draws.items()}
        rough = self._zeros(count, torch.device("cpu"))  # walls may name its parameters
        for name in statement.parameters:
            rough[:, draws[name].channel] = parts[name]
        for name, draw in draws.items():
            parts[name] = eased(
                statement, draw, parts[name], lambda amount: self.values([amount], rough)[:, 0]
            )
        return self.assembled(parts, torch.device("cpu"), count)

    def assembled(self, parts: dict[str, Any], device: torch.device, count: int = 1) -> Tensor:
        """float64 states from tensors and expressions. Those of ``initial`` fill the gaps."""
        statement = self.statement
        usual = {k: entry for k, entry in statement.initial.items() if not isinstance(entry, Draw)}
        parts = {"t": torch.zeros(1, *[1] * len(self._shape)), **usual, **parts}
        if missing := [name for name in statement.channels if name not in parts]:
            raise ValueError(f"start() also needs {', '.join(missing)}; sample() would draw them")
        counts = {count, *(len(part) for part in parts.values() if isinstance(part, Tensor))}
        if len(counts - {1}) > 1:
            raise ValueError(f"the values are for {sorted(counts - {1})} states; make them agree")
        states, waiting = self._zeros(max(counts), device), dict(enumerate(statement.channels))
        while waiting:
            unknown = set(waiting.values())
            ready = [c for c, name in waiting.items() if not _names(parts[name]) & unknown]
            if not ready:
                raise ValueError(f"the initial {', '.join(sorted(unknown))} is defined by itself")
            for channel in ready:
                part = parts[name := waiting.pop(channel)]
                if not isinstance(part, Tensor):
                    part = self.values([part], states)[:, 0]
                if not part.isfinite().all():
                    raise ValueError(
                        f"the initial {name} holds NaN or Inf; fill the gaps of an array, and keep "
                        "an expression from such points as 1 / x has at 0"
                    )
                states = states.clone()  # the values above may be kept for a gradient
                states[:, channel] = part
        return states

    def tracked(self, parts: dict[str, Any]) -> list[bool]:
        """For each channel that is assembled from these, whether it may carry a gradient."""
        stated = (parts.get(k, self.statement.initial.get(k)) for k in self.statement.channels)
        fixed = set(self.statement.coordinates)
        return [
            part is not None
            and (getattr(part, "requires_grad", False) or bool(_names(part) - fixed))
            for part in stated
        ]

    def _zeros(self, count: int, device: torch.device) -> Tensor:
        shape = count, len(self.statement.channels), *self._shape
        return torch.zeros(shape, dtype=torch.float64, device=device)


def _over_time(program: Program, means: Tensor, times: Tensor) -> Tensor:
    run, _ = program.bound(means)
    return run(means, times.view(*times.shape, *means.shape[2:])).view(times.shape)


def _names(part: Any) -> set[str]:
    return set() if isinstance(part, Tensor) else {symbol.name for symbol in part.free_symbols}
