"""The form of the controller that synthesis looks for."""

from __future__ import annotations

from typing import Any, Literal, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import SAME_ARRAY, Array, real_matrix, whole_number
from iqcore._model.controller import MEASURED
from iqcore._model.fields import require_word
from iqcore._model.plant import MatrixPlant

_STATES_PER_INPUT = {"pi": 1, "pid": 2}


def _order(value: Any) -> int | None:
    return None if value is None else whole_number(value, "design.order", at_least=0)


def _pattern(value: Any) -> Array | None:
    if value is None:
        return None
    pattern = real_matrix(without_flags(value), "design.pattern")
    if not np.isin(pattern, (0, 1)).all():
        raise InputError("design.pattern: needs entries that are 0 or 1")
    if not pattern.any():
        raise InputError("design.pattern: lets no measurement reach any input")
    return pattern


def without_flags(value: Any) -> Any:
    """True and False as 1 and 0."""
    if isinstance(value, np.ndarray | np.bool_ | bool) and np.asarray(value).dtype == bool:
        return np.asarray(value, float).tolist()
    return [without_flags(entry) for entry in value] if isinstance(value, list | tuple) else value


@final
@attrs.frozen(kw_only=True)
class Design:
    """The controller that `synthesize` looks for. By default, state feedback.

    Attributes
    ----------
    measurement
        ``"state"``, or ``"output"`` for a controller that sees only y.
    order
        The most states that the controller may have; 0 is a static gain. Without it the order is
        free, and is lowered as far as the objective's `slack` allows.
    structure
        ``"pi"`` or ``"pid"``: u = (Kp + Ki/s + Kd s/(Tf s + 1)) y, with one integrator and one
        derivative filter for each input.
    pattern
        A row for each input and a column for each measurement, with a 1 where that measurement
        may reach that input.
    """

    measurement: Literal["state", "output"] = "state"
    order: int | None = attrs.field(default=None, converter=_order)
    structure: Literal["pi", "pid"] | None = None
    pattern: Array | None = attrs.field(default=None, converter=_pattern, eq=SAME_ARRAY)

    def __attrs_post_init__(self) -> None:
        require_word(self.measurement, MEASURED, "design.measurement")
        if self.structure is not None:
            require_word(self.structure, _STATES_PER_INPUT, "design.structure")


def fit_design(plant: MatrixPlant, design: Design) -> Design:
    """The design, checked against the plant. A flat pattern takes its shape from there."""
    inputs = plant.size("u")
    measured = plant.size(MEASURED[design.measurement])
    if design.measurement == "output" and not measured:
        raise InputError("design.measurement: is 'output', and the plant has no Cy")
    states = inputs * _STATES_PER_INPUT.get(design.structure or "", 0)
    if design.order is not None and design.order < states:
        raise InputError(
            f"design.order: a {design.structure!s} controller for {inputs} input(s) has {states} "
            f"states, and only {design.order} are allowed; leave the order out"
        )
    pattern = design.pattern
    if pattern is None:
        return design
    if measured == 1 and pattern.shape == (1, inputs):
        pattern = pattern.T
    if pattern.shape != (inputs, measured):
        raise InputError(
            f"design.pattern: is {pattern.shape[0]} by {pattern.shape[1]}, and needs a row for "
            f"each of {inputs} input(s) and a column for each of {measured} measurement(s)"
        )
    if design.structure is not None and not pattern.any(axis=1).all():
        raise InputError(
            "design.pattern: has a row of zeros, which leaves that input's integrator unfed"
        )
    return attrs.evolve(design, pattern=pattern)
