"""Draw time-varying gains for `Uncertainty.draw`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._model.operators import VaryingGain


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
