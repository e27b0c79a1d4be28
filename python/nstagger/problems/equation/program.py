"""A straight line of torch calls, each of which runs only as often as its inputs change."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nstagger_kernels.constants import constant

# How often a value changes: never, with the given channels, or with each evaluation.
FIXED, GIVEN, CHANGING = range(3)


class Slot(NamedTuple):
    """A value. If it ``is_whole``, it has every axis of a batch of fields or of their modes."""

    level: int
    place: int
    is_whole: bool = False


class Program:
    """From first states, and then from a flow and the time since those, to some tensors."""

    def __init__(self) -> None:
        self.states, self.flow = Slot(GIVEN, 0, True), Slot(CHANGING, 1, True)
        self.time = Slot(CHANGING, 2)
        self.values: list[Any] = [None] * 3
        self._calls: dict[int, list[tuple[int, Any, list[int]]]] = {GIVEN: [], CHANGING: []}

    def fixed(self, value: Tensor | float) -> Slot:
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=torch.float64, device="cpu")
        self.values.append(value)
        return Slot(FIXED, len(self.values) - 1)

    def call(self, function: Callable[..., Any], *slots: Slot) -> Slot:
        level, places = max(slot.level for slot in slots), [slot.place for slot in slots]
        if level == FIXED:
            return self.fixed(function(*(self.values[place] for place in places)))
        self.values.append(None)
        self._calls[level].append((len(self.values) - 1, function, places))
        return Slot(level, len(self.values) - 1, any(slot.is_whole for slot in slots))

    def product(self, slots: Sequence[Slot]) -> Slot:
        return functools.reduce(functools.partial(self.call, torch.mul), sorted(slots))

    def total(self, products: Sequence[Sequence[Slot]]) -> Slot:
        """A sum of products, with what changes least taken first."""
        found = None
        for *others, last in sorted(map(sorted, products), key=lambda p: (p[-1].level, len(p))):
            if found is None:
                found = self.product([*others, last])
            elif others:
                found = self.call(torch.addcmul, found, self.product(others), last)
            else:
                found = self.call(torch.add, found, last)
        return self.fixed(0.0) if found is None else found

    def finish(self, *results: Slot) -> None:
        """Keep only the fixed values that are read, and let each other go after its last use."""
        self._results = results
        calls = self._calls[GIVEN] + self._calls[CHANGING]
        last_reader = {place: made for made, _, places in calls for place in places}
        last_reader |= {slot.place: -1 for slot in results}
        self.values = [v if i in last_reader else None for i, v in enumerate(self.values)]
        self._line = [
            (made, function, places, [p for p in places if last_reader[p] == made])
            for made, function, places in self._calls[CHANGING]
        ]

    @property
    def is_finite(self) -> bool:
        return all(value is None or bool(value.isfinite().all()) for value in self.values)

    def bound(self, states: Tensor) -> tuple[Callable[[Tensor, Any], Tensor], list[Tensor]]:
        """The first result as a function of the flow and the time, and the other results."""
        known = [states, *_placed(self, states.dtype, states.device)[1:]]
        for made, function, places in self._calls[GIVEN]:
            known[made] = function(*[known[place] for place in places])

        def run(flow: Tensor, time: Tensor | float) -> Tensor:
            values = known.copy()
            values[1:3] = flow, time
            for made, function, places, spent in self._line:
                values[made] = function(*[values[place] for place in places])
                for place in spent:
                    values[place] = None
            return values[self._results[0].place]

        return run, [known[slot.place] for slot in self._results[1:]]


@constant
def _placed(program: Program, dtype: torch.dtype, device: torch.device) -> list[Any]:
    """Copies, since a program that was written in inference mode may later be trained on."""

    def placed(value: Tensor) -> Tensor:
        if value.is_complex():  # ONNX casts no complex number
            return torch.view_as_complex(placed(torch.view_as_real(value)))
        return value.to(device, dtype, copy=True)

    return [value if value is None else placed(value) for value in program.values]
