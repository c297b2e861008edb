"""BFGS with a weak Wolfe line search, which also minimises functions that have kinks.

Lewis and Overton (2013), "Nonsmooth optimization via quasi-Newton methods".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from iqcore._linear.arrays import Array

Evaluation = tuple[float, Array]
"""A value and its gradient. Outside a function's domain, the value is infinite."""

OUTSIDE: Evaluation = (math.inf, np.zeros(0))
_DECREASE, _CURVATURE = 1e-4, 0.9
_TRIALS = 16
_FIRST_STEP, _GROWTH = 0.1, 3.0


@attrs.frozen
class Stopping:
    """When a descent ends.

    Attributes
    ----------
    evaluations
        How often the function may be called.
    tolerance
        A fall that is not worth further steps, if the last quarter of the steps brought no more.
    enough
        A value that is low enough.
    cancelled
        Asked before each evaluation.
    """

    evaluations: int
    tolerance: float = 1e-4
    enough: float = -math.inf
    cancelled: Callable[[], bool] = bool


@attrs.frozen(eq=False)
class Minimum:
    """The lowest point found, and the inverse Hessian that was learnt on the way."""

    x: Array
    value: float
    inverse_hessian: Array | None = None


def minimize(
    function: Callable[[Array], Evaluation],
    x: Array,
    inverse_metric: Callable[[Array], Array],
    stopping: Stopping,
    inverse_hessian: Array | None = None,
) -> Minimum:
    """Descend from x, and start afresh wherever a descent stalls after it has gained.

    `inverse_metric` gives a first inverse Hessian at a point. In that metric a step of length
    one should change the function by about one. The `inverse_hessian` of a descent that ended at
    x, on a like function, is tried before it.
    """
    descent, H = _Descent(function, x, stopping), inverse_hessian
    if H is not None and descent.value < math.inf:
        H = descent.run(H, fresh=False)
    while descent.value < math.inf and len(x) and descent.may_go_on:
        before = descent.value
        learnt = descent.run(inverse_metric(descent.x), fresh=True)
        gained = descent.value < before - 3 * stopping.tolerance
        H = learnt if gained or H is None else H
        if not gained:
            break
    return Minimum(descent.x, descent.value, H)


class _Descent:
    def __init__(
        self, function: Callable[[Array], Evaluation], x: Array, stopping: Stopping
    ) -> None:
        self.function, self.stopping, self.x, self.evaluations = function, stopping, x, 1
        self.value, self.gradient = function(x)

    @property
    def may_go_on(self) -> bool:
        limits = self.stopping
        wanted = self.value > limits.enough and self.evaluations < limits.evaluations
        return wanted and not limits.cancelled()

    def run(self, H: Array, *, fresh: bool) -> Array | None:
        """Gives the last inverse Hessian. A `fresh` one has no scale yet."""
        length = self.gradient @ H @ self.gradient
        if not 0 < length < math.inf:
            return None
        scale = _FIRST_STEP / math.sqrt(length) if fresh else min(_FIRST_STEP / length, 1.0)
        H, values = scale * H, [self.value]
        while self.may_go_on:
            x, gradient = self.x, self.gradient
            if not self._line_search(-H @ gradient):
                break
            s, y = self.x - x, self.gradient - gradient
            Hy, curvature = H @ y, s @ y
            half = np.outer(s, s * ((1 + y @ Hy / curvature) / 2) - Hy) / curvature
            H = H + half + half.T
            values.append(self.value)
            window = max(len(values) // 4, 4 + min(len(x), 20))
            if len(values) > window and values[-window] - self.value < self.stopping.tolerance:
                break
        return H if len(values) > 1 else None

    def _line_search(self, direction: Array) -> bool:
        """Move to the last point that is lower. Does it meet the curvature condition too?"""
        x, value, slope = self.x, self.value, float(self.gradient @ direction)
        low, high, step = _Trial(0.0, value, slope), _Trial(math.inf, math.inf, 0.0), 1.0
        for _ in range(_TRIALS if slope < 0 else 0):
            at_stake = -slope * (high.step - low.step)
            if not self.may_go_on or at_stake < 0.01 * self.stopping.tolerance:
                break
            self.evaluations += 1
            new, gradient = self.function(x + step * direction)
            trial = _Trial(step, new, float(gradient @ direction) if new < math.inf else 0.0)
            if new < min(value + _DECREASE * step * slope, self.value):
                self.x, self.value, self.gradient = x + step * direction, new, gradient
                if trial.slope > _CURVATURE * slope:
                    return True
                low = trial
            else:
                high = trial
            step = _between(low, high) if high.step < math.inf else _GROWTH * step
        return False


class _Trial(NamedTuple):
    step: float
    value: float
    slope: float


def _between(low: _Trial, high: _Trial) -> float:
    """The minimum of the cubic through two trials, kept well away from both."""
    width, share = high.step - low.step, 0.5 if low.step else 0.2
    bend = low.slope + high.slope - 3 * (high.value - low.value) / width
    if 0 < (square := bend**2 - low.slope * high.slope) < math.inf:
        root = math.sqrt(square)
        if (rise := high.slope - low.slope + 2 * root) > 0:
            share = min(max(1 - (high.slope + root - bend) / rise, 0.1), 0.7)
    return low.step + share * width
