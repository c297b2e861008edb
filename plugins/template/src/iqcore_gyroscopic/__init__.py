"""The hooks through which iqcore learns what this plugin supplies."""

from iqcore import Multiplier, Uncertainty, hookimpl

from .block import Spin
from .multiplier import Gyroscopic


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [Spin]


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [Gyroscopic()]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [Spin(bound=3.0)]
