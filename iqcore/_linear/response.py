"""Frequency responses at many frequencies at once, and their peaks."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from iqcore._linear.arrays import EPS, Array, adjoint
from iqcore._linear.scaling import eigenvalue_scales, frequency_range, powers_of_two, rescaled
from iqcore._linear.statespace import StateSpace

_BEST_MODAL_CONDITION = 1e3
_POINTS_A_WIDTH = 8
_BLOCK = 32


class Modes(NamedTuple):
    """A = basis diag(poles) inverse. A pole above the real axis is followed by its conjugate."""

    poles: Array
    basis: Array
    inverse: Array


class Response:
    """The frequency response of a system, after one O(n³) decomposition.

    It uses the modes where they are well conditioned, and the Schur form otherwise.
    """

    def __init__(self, system: StateSpace) -> None:
        self.scales = eigenvalue_scales(system.A)
        balanced = rescaled(system, self.scales)
        self.poles, basis, inverse, self._coupling = _decomposed(balanced.A)
        self._B, self._C, self._D = inverse @ balanced.B, balanced.C @ basis, system.D
        self._basis, self._inverse = self.scales[:, None] * basis, inverse / self.scales
        self._system = system

    @property
    def modes(self) -> Modes | None:
        """None unless they are well conditioned."""
        return Modes(self.poles, self._basis, self._inverse) if self._coupling is None else None

    def seen_by(self, C: Array, D: Array) -> Response:
        """The response of the same dynamics with other outputs."""
        other = copy.copy(self)
        other._C, other._D = C @ self._basis, D
        return other

    def __call__(self, omegas: Array) -> Array:
        """One transfer matrix for each frequency. Infinity is allowed."""
        return self._through(self._C, omegas) + self._D

    def states(self, omegas: Array) -> Array:
        """The same, from the inputs to the states."""
        return self._through(self._basis, omegas)

    def term_sizes(self, omegas: Array) -> Array:
        """What the response would be if no term of it cancelled another, to first order."""
        system, x = self._system, np.abs(self.states(omegas))
        gaps = 1j * omegas[:, None, None] - self.poles
        if self._coupling is None:
            sight = np.abs(self._C / gaps @ self._inverse)
        else:
            shifted = gaps * np.eye(len(self.poles)) - np.triu(self._coupling, 1)
            sight = np.abs(
                np.linalg.solve(adjoint(shifted), adjoint(self._C)[None]).conj().swapaxes(1, 2)
                @ self._inverse
            )
        return np.abs(system.C) @ x + sight @ np.abs(system.B) + np.abs(system.D)

    def _through(self, C: Array, omegas: Array) -> Array:
        omegas = np.asarray(omegas, dtype=float)
        finite = np.isfinite(omegas)
        gaps = 1j * np.where(finite, omegas, 0) - self.poles[:, None]
        inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=finite & (gaps != 0))
        (n, inputs), count = self._B.shape, len(omegas)
        X = (inverse[:, :, None] * self._B[:, None, :]).reshape(n, count * inputs)
        if self._coupling is not None:
            spread = np.repeat(inverse, inputs, axis=1)
            for end in range(n, 0, -_BLOCK):
                at = slice(max(end - _BLOCK, 0), end)
                X[at] += spread[at] * (self._coupling[at, end:] @ X[end:])
                for i in range(end - 2, at.start - 1, -1):
                    X[i] += spread[i] * (self._coupling[i, i + 1 : end] @ X[i + 1 : end])
        return (C @ X).reshape(len(C), count, inputs).transpose(1, 0, 2)

    def grid(self, per_decade: int = 8) -> Array:
        """Rising frequencies from zero to infinity that resolve every resonance."""
        low, high = frequency_range(self.poles)
        count = int(per_decade * (np.log10(high / low) + 4))
        ringing = _distinct(self.poles[self.poles.imag > 3 * np.abs(self.poles.real)])
        sharp = ringing[ringing.imag > 30 * np.abs(ringing.real)]
        smooth = np.geomspace(low / 100, high * 100, count)
        flanks = np.r_[sharp.imag + sharp.real, sharp.imag - sharp.real]
        return np.unique(np.r_[0, smooth, ringing.imag, flanks, np.inf])


def _distinct(poles: Array) -> Array:
    """One pole for each crowd of resonances that lie within a small part of their own width."""
    widths = powers_of_two(np.maximum(np.abs(poles.real), EPS * poles.imag))
    cells = widths + 1j * np.floor(_POINTS_A_WIDTH * poles.imag / widths)
    return poles[np.unique(cells, return_index=True)[1]]


def _decomposed(A: Array) -> tuple[Array, Array, Array, Array | None]:
    """Poles, a basis, its inverse, and the triangular form of A unless that is diagonal."""
    if not len(A):
        return np.zeros(0, complex), A, A, None
    poles, modes = np.linalg.eig(A)
    try:
        inverse = _inverse_of_modes(modes, np.flatnonzero(poles.imag > 0))
        if np.abs(inverse).max() < _BEST_MODAL_CONDITION:
            return poles.astype(complex), modes, inverse, None
    except np.linalg.LinAlgError:
        pass  # a defective matrix, which the Schur form handles
    T, U = linalg.rsf2csf(*linalg.schur(A))
    return np.diag(T), U, adjoint(U), T


def _inverse_of_modes(modes: Array, upper: Array) -> Array:
    """From their real and imaginary parts. The conjugate follows each of the `upper` columns."""
    parts = modes.real.copy()
    parts[:, upper + 1] = modes[:, upper].imag
    inverse = np.linalg.inv(parts).astype(complex)
    with np.errstate(invalid="ignore"):
        inverse[upper] = (inverse[upper] - 1j * inverse[upper + 1]) / 2
    inverse[upper + 1] = inverse[upper].conj()
    return inverse


def highest_peaks(values: Array, count: int) -> Array:
    """The indices of the highest local maxima, the highest first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    tops = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return tops[np.argsort(-values[tops])[:count]]


def around(omegas: Array, indices: Array, points: int = 3) -> Array:
    """New frequencies between each of these points of a grid and its finite neighbours."""
    finite = omegas[np.isfinite(omegas)]
    centres = np.minimum(indices, len(finite) - 1)
    sides = (centres + np.array([[-1], [1]])).clip(0, len(finite) - 1)
    steps = (finite[sides] - finite[centres]) / (points + 1)
    new = np.unique(finite[centres] + np.arange(1, points + 1)[:, None, None] * steps)
    return new[(new[:, None] != finite).all(axis=1)]


def highest(height: Callable[[Array], Array], omegas: Array, zooms: int = 5) -> tuple[float, float]:
    """The largest height found on a grid and by zooming in on its peaks, and its frequency."""
    values = height(omegas)
    for _ in range(zooms):
        new = around(omegas, highest_peaks(values, 3))
        omegas, values = np.concatenate([omegas, new]), np.concatenate([values, height(new)])
        order = np.argsort(omegas)
        omegas, values = omegas[order], values[order]
    best = int(np.argmax(values))
    return float(values[best]), float(omegas[best])


def spectral_norms(matrices: Array) -> Array:
    """The largest singular value of each matrix in a stack."""
    if min(matrices.shape[1:]) <= 1:
        return np.sqrt((np.abs(matrices) ** 2).sum(axis=(1, 2)))
    tall = matrices if matrices.shape[1] >= matrices.shape[2] else adjoint(matrices)
    return np.sqrt(np.linalg.eigvalsh(adjoint(tall) @ tall)[:, -1].clip(0))


def worst_direction(matrix: Array) -> Array:
    """The unit input that the matrix amplifies most."""
    return np.linalg.svd(matrix)[2][0].conj()


def peak_gain(system: StateSpace) -> tuple[float, float]:
    """The H∞ norm of a stable system as a gain that is attained, and its frequency."""
    response = Response(system)
    return highest(lambda omegas: spectral_norms(response(omegas)), response.grid())


def is_stable(A: Array) -> bool:
    """Whether every computed eigenvalue has a negative real part."""
    return bool((np.linalg.eigvals(A).real < 0).all())
