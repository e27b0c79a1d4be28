"""Choices that are made when a solver is used, and play no part in training."""

import dataclasses
from typing import Any


def option(help: str, default: Any = None) -> Any:
    """A field that commands offer as a flag."""
    return dataclasses.field(default=default, metadata={"help": help})


def chosen(settings: Any) -> dict[str, Any]:
    return {k: value for k, value in dataclasses.asdict(settings).items() if value is not None}


@dataclasses.dataclass(frozen=True)
class RunSettings:
    """Keywords of ``load``, flags, and a config's ``[run]``. A stepper lists those it takes."""

    passes: int | None = option("The network mends its own guess up to so often.")
    tolerance: float | None = option("A state with no larger residual takes no further pass.")
    line_search: bool | None = option("Shorten a pass that overshoots.")
    spare_passes: int | None = option("So many more passes may follow, for a hard flow.")
    reseed_every: int | None = option(
        "Interpolate the later time offsets from the first every so many calls; 0 never does."
    )
