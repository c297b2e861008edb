"""The H∞ norm of a linear loop as a cost (Apkarian and Noll, 2006), with its kinks rounded off.

Near an optimum many frequencies and singular values are equally high. A soft maximum lets each of
them into the gradient, and then a quasi-Newton method needs several times fewer steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from iqcore._linear.arrays import Array, adjoint
from iqcore._linear.response import highest_peaks
from iqcore._linear.scaling import frequency_range
from iqcore._search.bfgs import OUTSIDE, Evaluation
from iqcore._synthesis.costs.modal import ModalSystem

_PER_DECADE, _PEAKS = 6, 32
_ZOOM = np.linspace(0, 1, 9)
_NEGLIGIBLE = 1e-6
_UNSEEN = 0.6
"""The least share of a peak's height that the highest sample next to it has."""


def soft_maximum(values: Array, sharpness: float) -> tuple[float, Array]:
    """At most log(count)/sharpness above the largest value; and its gradient."""
    top = values.max()
    weights = np.exp(sharpness * (values - top))
    total = weights.sum()
    return float(top + math.log(total) / sharpness), weights / total


def frequencies_of(system: ModalSystem) -> Array:
    """A grid that reaches well past the poles on either side."""
    low, high = np.log10(frequency_range(system.image_poles))
    inner = np.logspace(low - 1, high + 1, int(_PER_DECADE * (high - low + 2)))
    return np.r_[inner[0] * np.array([1e-6, 0.1, 0.3]), inner, inner[-1] * np.array([3, 10, 1e6])]


@attrs.frozen(eq=False)
class SoftPeak:
    """The soft maximum of the logarithms of the singular values of a response.

    Its gradient is Σ Re trace(weightᴴ dG) over the `omegas`. `highest` is the true maximum.
    """

    value: float
    highest: float
    omegas: Array
    weights: Array

    @classmethod
    def of(
        cls, response: Callable[[Array], Array], poles: Array, grid: Array, sharpness: float
    ) -> SoftPeak:
        """Over the cells of a grid, each of which counts with its highest point.

        So the value is continuous: it does not jump when a peak comes or goes.
        """

        def height(omegas: Array) -> Array:
            return _heights(response(omegas), sharpness)

        ringing = poles[poles.imag > -poles.real]
        # Between two resonances there may be a peak that neither of them shows.
        flanks = ringing.imag + ringing.real, ringing.imag - ringing.real
        both, count = np.concatenate([grid, ringing.imag, *flanks]), len(grid)
        order, heights = both.argsort(), height(both)
        if not heights.max() < math.inf:
            raise np.linalg.LinAlgError("the response overflows")
        least = heights.max() * _NEGLIGIBLE ** (2 / sharpness)
        tops = highest_peaks(heights[order], _PEAKS)
        tops = tops[heights[order[tops]] > _UNSEEN * least]
        peaks, tops = _zoomed(height, np.log(both[order]), tops), order[tops]
        # A very sharp resonance is missed by the zoom, so the samples stay in the running.
        ends = np.arange(count - 1) + (heights[1:count] > heights[: count - 1])
        omegas = np.concatenate([grid[ends], both[tops], peaks])
        heights = np.concatenate([heights[ends], heights[tops], height(peaks)])
        cells = grid[1:-1].searchsorted(omegas)
        cells[: count - 1], winners = np.arange(count - 1), np.zeros(count - 1, int)
        rising = heights.argsort()
        winners[cells[rising]] = rising
        omegas = omegas[winners[heights[winners] >= least]]
        U, gains, Vh = np.linalg.svd(response(omegas), full_matrices=False)
        gains = np.maximum(gains, 1e-150)
        value, shares = soft_maximum(np.log(gains), sharpness)
        return cls(value, math.log(gains.max()), omegas, U * (shares / gains)[:, None] @ Vh)


def _heights(samples: Array, sharpness: float) -> Array:
    """The soft maxima of the squares of the singular values, which are never quite zero."""
    if min(samples.shape[1:]) == 1:
        return (samples.real**2 + samples.imag**2).sum(axis=(1, 2)) + 1e-300
    tall = samples if samples.shape[1] >= samples.shape[2] else adjoint(samples)
    gram = adjoint(tall) @ tall
    if gram.shape[1] > 2:
        squares = np.linalg.eigvalsh(gram).T
    else:
        a, b = gram[:, 0, 0].real, gram[:, 1, 1].real
        squares = (a + b) / 2 + [[-1], [1]] * np.hypot((a - b) / 2, np.abs(gram[:, 0, 1]))
    squares = np.maximum(squares, 1e-300)
    return squares[-1] * ((squares / squares[-1]) ** (sharpness / 2)).sum(axis=0) ** (2 / sharpness)


def _zoomed(height: Callable[[Array], Array], logs: Array, tops: Array) -> Array:
    """The frequency of the peak near each of these points, by a zoom and a parabola."""
    low, high = logs[np.maximum(tops - 1, 0)], logs[np.minimum(tops + 1, len(logs) - 1)]
    points = low[:, None] + (high - low)[:, None] * _ZOOM
    heights = height(np.exp(points).ravel()).reshape(points.shape)
    rows, best = np.arange(len(tops)), heights[:, 1:-1].argmax(axis=1) + 1
    # Near a resonance it is the reciprocal that is a parabola.
    at = heights[rows, best]
    before, after = at / heights[rows, best - 1] - 1, at / heights[rows, best + 1] - 1
    shift = (before - after) / np.maximum(2 * (before + after), np.abs(before - after) + 1e-300)
    return np.exp(points[rows, best] + shift * (high - low) * _ZOOM[1])


@attrs.frozen(eq=False)
class PeakGain:
    """The logarithm of the H∞ norm, softened over this grid."""

    grid: Array
    sharpness: float

    @classmethod
    def near(cls, system: ModalSystem, sharpness: float) -> PeakGain:
        """With a cell for each of this system's resonances, since two in one cell make a kink."""
        poles = system.image_poles
        ringing = np.sort(poles.imag[poles.imag > -3 * poles.real])
        return cls(np.union1d(frequencies_of(system), (ringing[1:] + ringing[:-1]) / 2), sharpness)

    def __call__(self, system: ModalSystem) -> Evaluation:
        if not system.decay > 0:
            return OUTSIDE
        peak = SoftPeak.of(system, system.image_poles, self.grid, self.sharpness)
        return peak.value, system.through_response(peak.omegas, peak.weights)
