"""Disturbances as functions of time: sampled, sinusoidal, or the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import SAME_ARRAY, Array, real_array
from iqcore._model.fields import ARRAY, NONNEGATIVE

Signal = Callable[[float], Array]


@final
@attrs.frozen
class Samples:
    """Straight lines through the rows of `values` at `times`, and zero before and after.

    An instant that is listed twice is a jump.
    """

    times: Array = attrs.field(validator=ARRAY, eq=SAME_ARRAY)
    values: Array = attrs.field(validator=ARRAY, eq=SAME_ARRAY)

    def __attrs_post_init__(self) -> None:
        times = self.times
        if times.ndim != 1 or len(times) < 2 or times[0] < 0 or (np.diff(times) < 0).any():
            raise InputError("times: needs at least two instants in order, none of them negative")
        if self.values.ndim != 2 or len(self.values) != len(times):
            raise InputError(f"values: needs {len(times)} rows, one for each instant")

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def __call__(self, t: float) -> Array:
        k = int(np.searchsorted(self.times, t, side="right"))
        if not 0 < k < len(self.times):
            return np.zeros(self.width)
        share = (t - self.times[k - 1]) / (self.times[k] - self.times[k - 1])
        return self.values[k - 1] + share * (self.values[k] - self.values[k - 1])

    def norm(self, step: float | None = None) -> float:
        """The exact L2 norm; or, for a signal without jumps, the plain sum at this step."""
        if step:
            t = step * np.arange(round(self.times[-1] / step) + 1)
            columns = [np.interp(t, self.times, column, 0, 0) for column in self.values.T]
            return float(np.linalg.norm(columns))
        a, b = self.values[:-1], self.values[1:]
        return float(np.sqrt(np.diff(self.times) @ (a * a + a * b + b * b).sum(axis=1) / 3))


@final
@attrs.frozen
class Sinusoid:
    """`cosine` cos(ωt) + `sine` sin(ωt), where ω is `frequency`."""

    frequency: float = attrs.field(validator=NONNEGATIVE)
    cosine: Array = attrs.field(validator=ARRAY, eq=SAME_ARRAY)
    sine: Array = attrs.field(validator=ARRAY, eq=SAME_ARRAY)

    def __attrs_post_init__(self) -> None:
        if self.cosine.ndim != 1 or self.sine.shape != self.cosine.shape:
            raise InputError("cosine, sine: need two lists of equal length")

    @classmethod
    def from_phasor(cls, frequency: float, phasor: Array) -> Sinusoid:
        """The real part of `phasor` exp(jωt)."""
        return cls(frequency, phasor.real, -phasor.imag)

    @property
    def width(self) -> int:
        return len(self.cosine)

    def __call__(self, t: float) -> Array:
        angle = self.frequency * t
        return self.cosine * np.cos(angle) + self.sine * np.sin(angle)


def as_signal(value: Any, width: int) -> Signal:
    """Read a disturbance: None, a constant, a function of time, or a pair (times, values)."""
    if value is None:
        value = np.zeros(width)
    elif not width:
        raise InputError("disturbance: the plant has no disturbance (no Bd)")
    if isinstance(value, tuple | list) and len(value) == 2 and hasattr(value[0], "__len__"):
        value = _samples(*value)
    if isinstance(value, Samples | Sinusoid):
        if value.width != width:
            raise InputError(f"disturbance: has {value.width} channels, and needs {width}")
        return value
    if callable(value):
        return lambda t: _entries(value(t), width, t)
    return Sinusoid(0, _entries(value, width, 0), np.zeros(width))


def _samples(times: Any, values: Any) -> Samples:
    rows = real_array(values, "disturbance.values")
    with located("disturbance."):
        return Samples(times, rows[:, None] if rows.ndim == 1 else rows)


def _entries(value: Any, width: int, t: float) -> Array:
    vector = real_array(value, f"disturbance at t = {t:g}").reshape(-1)
    if len(vector) != width:
        advice = "; give samples as a pair (times, values)" if len(vector) > width else ""
        raise InputError(f"disturbance: has {len(vector)} entries, and needs {width}{advice}")
    return vector


def straight_between(function: Signal, start: float, end: float) -> Signal:
    """A quick form of a function that is affine inside the interval, whatever its ends do."""
    quarter = (end - start) / 4
    early, late = function(start + quarter), function(end - quarter)
    if np.array_equal(early, late):
        return lambda t: early
    slope = (late - early) / (2 * quarter)
    return lambda t: early + (t - start - quarter) * slope
