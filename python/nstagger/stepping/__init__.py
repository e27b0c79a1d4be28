"""The time step: a staggered network together with what it needs of its problem."""

from .exchange import ExchangeStepper
from .local import LocalStepper
from .stepper import Stepper

# By a problem's ``stepper_kind``.
STEPPERS: dict[str, type[Stepper]] = {"local": LocalStepper, "exchange": ExchangeStepper}

__all__ = ["STEPPERS", "ExchangeStepper", "Stepper"]
