"""A growing grid of frequencies, on which to find where an inequality z*Mz < 0 fails."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from iqcore._linear.arrays import Array, adjoint
from iqcore._linear.response import around, highest_peaks

_CUTS_A_ROUND, _ZOOMS = 8, 3


class FrequencyGrid:
    """The `samples` of z at the `omegas`, and the frequencies at which a program has `cuts`."""

    def __init__(self, z: Callable[[Array], Array], omegas: Array) -> None:
        self._z, self.omegas, self.samples = z, omegas, z(omegas)
        self.cuts: list[float] = []

    @property
    def is_cut(self) -> Array:
        return np.isin(self.omegas, self.cuts)

    def extend(self, omegas: Array) -> None:
        """Sample these frequencies too."""
        if len(new := np.setdiff1d(omegas, self.omegas)):
            order = np.argsort(every := np.r_[self.omegas, new])
            self.omegas = every[order]
            self.samples = np.concatenate([self.samples, self._z(new)])[order]

    def look_between(self, crossings: Array) -> None:
        """Sample the frequencies at which a Hamiltonian meets the axis, and the bands between."""
        self.extend(np.r_[crossings, (crossings[1:] + crossings[:-1]) / 2])

    def forms(self, M: Array) -> tuple[Array, Array]:
        """z*Mz on the grid, scaled by the sizes of its terms; and those scales."""
        Mz = M @ self.samples
        sizes = np.abs((self.samples.conj() * Mz).real).sum(axis=1)
        scales = np.where(sizes > 0, sizes, 1.0) ** -0.5
        return adjoint(self.samples) @ Mz * scales[:, :, None] * scales[:, None, :], scales

    def heights(self, M: Array) -> Array:
        """The largest eigenvalue of each of those forms."""
        return np.linalg.eigvalsh(self.forms(M)[0])[:, -1]

    def violated(self, M: Array, share: float = 0.0) -> Array:
        """The indices of the worst peaks, whose margin is below this share of that at the cuts."""
        for zoom in range(_ZOOMS + 1):
            heights, is_cut = self.heights(M), self.is_cut
            tops = highest_peaks(heights, 3 * _CUTS_A_ROUND)
            bad = tops[(heights[tops] > share * min(heights[is_cut].max(), 0)) & ~is_cut[tops]]
            if (len(bad) and zoom) or zoom == _ZOOMS:
                break
            self.extend(around(self.omegas, tops[:_CUTS_A_ROUND]))
        return bad[:_CUTS_A_ROUND]
