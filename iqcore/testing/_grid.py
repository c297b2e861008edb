"""The instants between which an experiment's q and p are polynomials."""

from __future__ import annotations

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._model.operators import Operator, PureDelay, VaryingDelay, VaryingGain
from iqcore._simulation.history import whole_steps
from iqcore.testing._signals import corners

Delay = PureDelay | VaryingDelay


def longest_delay(operator: Operator) -> float:
    if isinstance(operator, VaryingDelay):
        return float(operator.delays.max())
    return operator.delay if isinstance(operator, PureDelay) else 0.0


def switching_times(schedule: VaryingGain | VaryingDelay, end: float) -> Array:
    """The operator's instants, repeated up to `end` if it is periodic."""
    laps = np.arange(np.ceil(end / schedule.times[-1]) if schedule.periodic else 1)
    return np.append(0, laps[:, None] * schedule.times[-1] + schedule.times[1:])


def source(delay: Delay, t: Array, step: float | None) -> Array:
    """The instant whose q comes out at t. In discrete time, the middle of its step."""
    if step is None:
        return t - (delay.delay if isinstance(delay, PureDelay) else delay(t))
    k = whole_steps(t, step)
    lag = delay.delay if isinstance(delay, PureDelay) else delay((k + 1e-8) * step)
    return (k - whole_steps(lag, step) + 0.5) * step


def grid(operator: Operator, durations: Array, step: float | None, *, soft: bool) -> Array:
    """Where q or p bends or jumps, up to the end of the signal or, if `soft`, until both are zero.

    In discrete time the durations are whole steps, and so are the instants.
    """
    bends = corners(durations)
    end = bends[-1] + longest_delay(operator) if soft else bends[-2]
    own = np.zeros(0)
    if isinstance(operator, VaryingGain):
        own = switching_times(operator, end)
    elif isinstance(operator, Delay):
        own = _arrivals(operator, bends, end, step)
    if step is not None:
        own, bends, end = np.ceil(own / step), np.round(bends / step), np.round(end / step)
    times = np.append(bends, own)
    times = np.unique(np.append(times[times < end], end))
    return times[np.append(True, np.diff(times) > 1e-13 * times[1:])] * (step or 1.0)


def _arrivals(delay: Delay, bends: Array, end: float, step: float | None) -> Array:
    """When the bends of q come out of a delay, and when the delay itself bends or jumps."""
    if step is not None:
        t = np.arange(np.round(end / step)) * step
        rows = np.searchsorted(bends, source(delay, t, step))
        return t[1:][np.diff(rows) != 0] - step / 2
    if isinstance(delay, PureDelay):
        return bends + delay.delay
    knots = np.union1d(switching_times(delay, end), end)
    lengths = np.diff(knots)[:, None]
    early, late = (source(delay, knots[:-1, None] + lengths * x, None) for x in (0.25, 0.75))
    shares = 0.25 + (bends - early) / np.where(late == early, np.nan, 2 * (late - early))
    return np.append(knots, (knots[:-1, None] + lengths * shares)[(shares > 0) & (shares < 1)])
