"""The past of q, for the delays to read."""

from __future__ import annotations

import bisect
from collections.abc import Callable

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._simulation.signals import Signal

_POWERS = np.arange(6)
_NODES = np.cos(np.pi * (_POWERS + 0.5) / len(_POWERS))
_FIT = np.linalg.inv(_NODES[:, None] ** _POWERS)


class History:
    """One polynomial for each step of the integrator, after a given signal before time zero."""

    def __init__(self, before: Signal) -> None:
        self._before = before
        self._ends = [0.0]
        self._coefficients: list[Array] = []

    @property
    def end(self) -> float:
        return self._ends[-1]

    def read(self, t: float, lag: float, near: float) -> tuple[Array, float]:
        """q(t - lag) as a known part, and the share of the present q that is to be added.

        A lag that ends inside the current step is bridged by a straight line. `near` is an instant
        beside t - lag, which picks the side of a jump.
        """
        if lag and t - lag <= self.end + 1e-9 * lag:
            return self._at(t - lag, near), 0.0
        share = 1 - lag / (t - self.end) if lag else 1.0
        return (1 - share) * self._at(self.end, self.end), share

    def record(self, end: float, q: Callable[[float], Array]) -> None:
        """Add the step that ends at `end`. Only its inside is read, so q may jump at its ends."""
        start = self._ends[-1]
        instants = (start + end) / 2 + (end - start) / 2 * _NODES
        self._coefficients.append(_FIT @ np.array([q(t) for t in instants]))
        self._ends.append(end)

    def _at(self, t: float, near: float) -> Array:
        """q(t) on the piece that holds the instant `near`."""
        k = min(bisect.bisect_left(self._ends, near), len(self._coefficients))
        if k == 0:
            return self._before(t)
        start, end = self._ends[k - 1], self._ends[k]
        place = min(max((2 * t - start - end) / (end - start), -1.0), 1.0)
        return place**_POWERS @ self._coefficients[k - 1]


def whole_steps(delay: Array | float, step: float) -> Array:
    """Rounded down. A delay that misses a step by rounding reaches it."""
    return np.floor(np.asarray(delay) / step + 1e-6)


class StepHistory:
    """The same in discrete time, where a lag is rounded down to whole steps."""

    def __init__(self, before: Signal, step: float) -> None:
        self._before, self._step = before, step
        self.values: list[Array] = []

    def read(self, t: float, lag: float, near: float) -> tuple[Array, float]:
        k = len(self.values) - int(whole_steps(lag, self._step))
        if k == len(self.values):
            return 0 * self._before(t), 1.0
        return self.values[k] if k >= 0 else self._before(k * self._step), 0.0
