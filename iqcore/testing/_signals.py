"""Test inputs."""

from __future__ import annotations

from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import SAME_ARRAY, Array
from iqcore._model.fields import ARRAY


@final
@attrs.frozen
class Signal:
    """An input that starts at zero and ramps to each row of `values`, in the given `durations`.

    With `hold`, it jumps to each row and stays there instead. After the last row it returns to
    zero in the same way, and remains there.
    """

    durations: Array = attrs.field(validator=ARRAY, eq=SAME_ARRAY)
    values: Array = attrs.field(validator=ARRAY, eq=SAME_ARRAY)
    hold: bool = False

    def __attrs_post_init__(self) -> None:
        if self.durations.ndim != 1 or not len(self.durations) or (self.durations <= 0).any():
            raise InputError("durations: needs a list of positive numbers")
        if self.values.ndim != 2 or len(self.values) != len(self.durations):
            raise InputError(f"values: needs {len(self.durations)} rows, one for each duration")

    def __call__(self, t: Any) -> Array:
        """The value at an instant, or a row for each of an array of instants."""
        return weights(self.durations, self.hold, np.asarray(t, dtype=float)) @ self.values


@final
@attrs.frozen
class Sinusoid:
    """The input Re(amplitudes · exp(j omega t)), in steady state."""

    omega: float
    amplitudes: Array = attrs.field(eq=SAME_ARRAY)


def corners(durations: Array) -> Array:
    """The instants at which a signal bends or jumps, up to the end of its return to zero."""
    return np.cumsum(np.concatenate([[0], durations, durations[-1:]]))


def weights(durations: Array, hold: bool, t: Array) -> Array:
    """The share of each row of a signal's values at each instant, along a new last axis."""
    at, t = corners(durations), t[..., None]
    if hold:
        return ((at[:-2] <= t) & (t < at[1:-1])).astype(float)
    lengths = np.diff(at)
    return np.minimum((t - at[:-2]) / lengths[:-1], (at[2:] - t) / lengths[1:]).clip(0)
