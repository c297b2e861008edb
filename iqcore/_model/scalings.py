"""The filter basis of a dynamic scaling, from a multiplier's option or from the loop."""

from __future__ import annotations

import math
from typing import Any

from iqcore._errors import InputError
from iqcore._linear.arrays import real_array
from iqcore._model.multiplier import Context

Poles = tuple[float | tuple[float, float], ...] | None


def POLES(instance: Any, field: Any, value: Any) -> None:
    """Validator: None, or a list of rates a (a pole at -a) and pairs (frequency, damping)."""
    if value is None:
        return
    entries = value if isinstance(value, list | tuple) else real_array(value, field.name).tolist()
    listed = entries if isinstance(entries, list | tuple) else [entries]
    object.__setattr__(instance, field.name, tuple(_entry(e, field.name) for e in listed))


def _entry(value: Any, field: str) -> float | tuple[float, float]:
    numbers = real_array(value, field)
    if numbers.ndim == 0 and numbers > 0:
        return float(numbers)
    if numbers.shape == (2,) and numbers[0] > 0 and 0 < numbers[1] < 1:
        return float(numbers[0]), float(numbers[1])
    raise InputError(
        f"{field}: needs positive numbers a, for poles at -a, or pairs (frequency, damping) with "
        f"a damping between 0 and 1; found {value!r:.60}"
    )


def basis_poles(option: Poles, context: Context, most_states: int) -> tuple[complex, ...]:
    """The poles for `filter_basis`: the ones that the user fixed, or else the loop's.

    Parameters
    ----------
    option
        A field that `POLES` validates. Unless it is None, it is used in full.
    context
        Its poles are taken in order, for as long as they fit.
    most_states
        The budget, in which a complex pole counts twice. The parameters of a scaling grow with
        the square of its states.
    """
    if option is not None:
        return tuple(
            e[0] * complex(-e[1], math.sqrt(1 - e[1] ** 2)) if isinstance(e, tuple) else complex(-e)
            for e in option
        )
    chosen = []
    for pole in context.poles:
        states = 2 if pole.imag else 1
        if states <= most_states:
            chosen.append(pole)
            most_states -= states
    return tuple(chosen)
