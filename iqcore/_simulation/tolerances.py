"""How large each state of a run is likely to be, so that tolerances do not depend on units."""

from __future__ import annotations

import numpy as np

from iqcore._linear.arrays import EPS, Array, largest
from iqcore._model.saturation import Saturation
from iqcore._simulation.lft import PartlyClosedLft

_TINY = 1e-140


def _responsiveness(lft: PartlyClosedLft, start: Array, duration: float) -> tuple[Array, Array]:
    """Rough peaks of each state: for a unit of each input, and from the initial state.

    They are read off the resolvent at a few points between the slowest and the fastest rate.
    """
    G, slowest = lft.system, 1 / duration
    sources = np.column_stack([G.B, start])
    peaks = np.abs(sources) * np.r_[np.zeros(G.shape[1]), 1]
    A, step = G.A, lft.loop.time.step
    if step:
        A, sources[:, :-1] = (A - np.eye(G.order)) / step, G.B / step
    for s in np.geomspace(slowest, max(largest(np.linalg.eigvals(A)), slowest), 5) * np.exp(0.7j):
        response = np.abs(np.linalg.solve(s * np.eye(G.order) - A, sources))
        peaks = np.maximum(peaks, response * np.r_[np.ones(G.shape[1]), abs(s)])
    return peaks[:, :-1], peaks[:, -1]


def expected_sizes(
    lft: PartlyClosedLft, start: Array, inputs: Array, duration: float
) -> tuple[Array, float]:
    """A size for each state, and one that no state of a stable loop should exceed by much.

    `inputs` holds the sizes of (r, d), as far as they are known beforehand.
    """
    G = lft.system
    per_input, free = _responsiveness(lft, start, duration)
    sizes = free + per_input @ inputs
    for element in lft.elements:  # states that only an element drives
        q = np.abs(G.C) @ sizes + np.abs(G.D) @ inputs
        sizes = sizes + 1e-3 * per_input[:, element.port.p].sum(axis=1) * largest(q[element.port.q])
    reach = largest(sizes)
    for element in lft.elements:
        if isinstance(element.law, Saturation):
            span = element.law.upper - element.law.lower
            reach = max(reach, largest(per_input[:, element.port.p] @ span))
    if not sizes.any():
        return np.ones(G.order), max(reach, 1.0)
    return np.maximum(sizes, EPS**2 * largest(sizes)), reach


def absolute_tolerances(
    lft: PartlyClosedLft, sizes: Array, inputs: Array, duration: float, tolerance: float
) -> Array:
    """For the states and the energies of d and e; never below what rounding alone would cause."""
    G, loop = lft.system, lft.loop
    rounding = EPS * duration / 100 * (np.abs(G.A) @ sizes + np.abs(G.B) @ inputs)
    e = np.abs(G.C[loop.e]) @ sizes + np.abs(G.D[loop.e]) @ inputs
    energies = 1e-15 * duration * np.array([inputs[loop.d] @ inputs[loop.d], e @ e])
    return np.maximum(np.r_[1e-3 * tolerance * sizes + rounding, energies], _TINY)
