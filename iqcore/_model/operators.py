"""Single members p = Δ(q) of an uncertainty set, in the forms that can be simulated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import SAME_ARRAY, Array, real_array
from iqcore._linear.statespace import StateSpace
from iqcore._model.fields import NONNEGATIVE


def _times(value: Any) -> Array:
    return real_array(value, "times")


def _knots(value: Any) -> Array:
    return real_array(value, "knots")


def _values(value: Any) -> Array:
    return real_array(value, "values")


def _delays(value: Any) -> Array:
    return real_array(value, "delays")


@final
@attrs.frozen
class VaryingGain:
    """p(t) = Δ(t) q(t), where Δ passes through the matrices `values` at the instants `times`.

    Between instants Δ is interpolated linearly, or held if `hold` is set. After the last it stays
    constant; or, if `periodic`, the stretch from zero to the last instant repeats.
    """

    times: Array = attrs.field(converter=_times, eq=SAME_ARRAY)
    values: Array = attrs.field(converter=_values, eq=SAME_ARRAY)
    hold: bool = False
    periodic: bool = False

    def __attrs_post_init__(self) -> None:
        times = self.times
        if times.ndim != 1 or len(times) < 2 or times[0] != 0 or (np.diff(times) <= 0).any():
            raise InputError("times: needs at least two increasing instants, starting at zero")
        if self.values.ndim != 3 or len(self.values) != len(times):
            raise InputError(f"values: needs {len(times)} matrices, one for each instant")

    def __call__(self, t: Any) -> Array:
        """Δ(t), or a stack of matrices for an array of instants."""
        end = self.times[-1]
        t = np.mod(t, end) if self.periodic else np.minimum(t, end)
        k = np.searchsorted(self.times, t, side="right") - 1
        if self.hold:
            return self.values[k]
        k = np.minimum(k, len(self.times) - 2)
        share = np.asarray((t - self.times[k]) / (self.times[k + 1] - self.times[k]))
        return self.values[k] + share[..., None, None] * (self.values[k + 1] - self.values[k])


@final
@attrs.frozen
class Nonlinearity:
    """p(t) = function(q(t)), memoryless and time-invariant.

    The function takes channels along the last axis, and must accept any leading axes.
    """

    function: Callable[[Array], Array]


@final
@attrs.frozen
class PiecewiseLinear:
    """A function for `Nonlinearity`: channel i passes through (knots[i], values[i]).

    The first and last segments go on for ever.
    """

    knots: Array = attrs.field(converter=_knots, eq=SAME_ARRAY)
    values: Array = attrs.field(converter=_values, eq=SAME_ARRAY)

    def __attrs_post_init__(self) -> None:
        if self.knots.ndim != 2 or self.knots.shape[1] < 2 or (np.diff(self.knots) <= 0).any():
            raise InputError("knots: needs a row of increasing numbers for each channel")
        if self.values.shape != self.knots.shape:
            raise InputError(f"values: has shape {self.values.shape}, needs {self.knots.shape}")

    def __call__(self, q: Array) -> Array:
        p = np.empty(np.shape(q))
        for i, (x, y) in enumerate(zip(self.knots, self.values, strict=True)):
            k = np.searchsorted(x[1:-1], q[..., i])
            near = k + (np.abs(x[k + 1]) < np.abs(x[k]))  # exact through a knot at the origin
            p[..., i] = y[near] + (y[k + 1] - y[k]) / (x[k + 1] - x[k]) * (q[..., i] - x[near])
        return p


@final
@attrs.frozen
class PureDelay:
    """p(t) = q(t - delay) on every channel, with q zero before the start."""

    delay: float = attrs.field(validator=NONNEGATIVE)


@final
@attrs.frozen
class VaryingDelay:
    """p(t) = q(t - τ(t)) on every channel, where τ passes through `delays` at the `times`.

    `hold` and `periodic` are as in `VaryingGain`, and q is zero before the start.
    """

    times: Array = attrs.field(converter=_times, eq=SAME_ARRAY)
    delays: Array = attrs.field(converter=_delays, eq=SAME_ARRAY)
    hold: bool = False
    periodic: bool = False
    _schedule: VaryingGain = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        if self.delays.shape != self.times.shape or (self.delays < 0).any():
            raise InputError("delays: needs a number that is not negative for each instant")
        schedule = VaryingGain(self.times, self.delays.reshape(-1, 1, 1), self.hold, self.periodic)
        object.__setattr__(self, "_schedule", schedule)

    def __call__(self, t: Any) -> Array:
        """τ(t), for an instant or an array of them."""
        return self._schedule(t)[..., 0, 0]


Operator = StateSpace | VaryingGain | Nonlinearity | PureDelay | VaryingDelay


def draw_gain(
    rng: np.random.Generator, time_scale: float, value: Callable[[], Array]
) -> VaryingGain:
    """A periodic gain that switches or ramps between matrices that `value` draws.

    Ramps pass between the matrices, so these must come from a convex set.
    """
    count = int(rng.choice([2, 2, 4, 9]))
    dwell = time_scale * 10 ** rng.uniform(-1, 0.7) * rng.uniform(0.5, 1.5, count)
    values = [value() for _ in range(count)]
    times = np.r_[0, np.cumsum(dwell)]
    return VaryingGain(times, [*values, values[0]], hold=bool(rng.random() < 0.7), periodic=True)
