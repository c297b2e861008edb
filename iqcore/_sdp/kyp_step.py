"""The linear system of an interior-point step on a `KYPProgram`, in O(n³m³) for m border rows.

In suitable coordinates, the scaled dissipation inequality has the leading block Ξ = AᵀX + XA + …,
and all else that it and the ellipsoid's border see of X is X times m vectors. With Ξ as the
unknown, the normal equations are the identity plus a term of rank about nm, whose Gram matrix has
a closed form in the modes of A.

That leaves out the ellipsoid's leading block X. The other conditions imply X > 0, so their
curvature bounds that block's, and a few conjugate gradients make up for it and for rounding.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import lapack

from iqcore._linear.arrays import Array
from iqcore._linear.modal_lyapunov import ModalLyapunov
from iqcore._sdp.kyp_program import Product

_SHIFTS = (1e-14, 1e-11, 1e-8, 1e-5)


@attrs.frozen(eq=False)
class Scaled:
    """A condition under a congruence. `on_small` is a stack over the small unknowns `used`."""

    on_X: Product
    on_Y: Product
    on_small: Array
    used: Array

    def rows(self, count: int) -> tuple[Array, Array]:
        """The border, and the packed corner, as rows on Y and on all `count` small unknowns."""
        (k, size), n = self.on_Y.left.shape, len(self.on_Y.right)
        left, right = self.on_Y.left.T, self.on_Y.right.T
        by_Y = left[n:, None, :, None] * right[:, None] + right[n:, None, None] * left[:, :, None]
        by_small = np.zeros((size - n, size, count))
        by_small[:, :, self.used] = self.on_small[:, n:].transpose(1, 2, 0)
        rows = np.concatenate([by_Y.reshape(size - n, size, k * n), by_small], axis=2)
        i, j, weights = _triangle(size - n)
        return 2**0.5 * rows[:, :n], weights[:, None] * rows[i, n + j]


class Preconditioner:
    """The normal equations without the ellipsoid's leading block, factored.

    The `dissipation` has no X in its corner, and the `ellipsoid` no Y in its leading block.
    `points` are the v of the terms -vᵀXv. `rows` are on the small unknowns: first those of the
    points, and then those of the conditions without X.
    """

    def __init__(self, dissipation: Scaled, ellipsoid: Scaled, points: Array, rows: Array) -> None:
        n, count = len(dissipation.on_X.left), rows.shape[1]
        self._back = np.linalg.inv(dissipation.on_X.right[:, :n])
        A, B = np.split(self._back @ dissipation.on_X.left, [n], axis=1)
        root, ends = np.split(self._back @ ellipsoid.on_X.right, [n], axis=1)
        # A change of A below the block that is left out does no harm, and parts repeated poles.
        from_root = np.linalg.inv(root)
        change = np.random.default_rng(0).uniform(-1, 1, A.shape) / n**0.5
        self._modes = ModalLyapunov(A + change / np.square(from_root).sum())
        self._columns = np.hstack([B, ends])
        self._on_Y = Product(dissipation.on_Y.left[:, :n], dissipation.on_Y.right[:, :n])
        self._entries = self._on_Y.left.size
        made = np.flatnonzero(dissipation.on_small[:, :n, :n].any(axis=(1, 2)))
        self._on_small = dissipation.on_small[made, :n, :n].reshape(-1, n * n)
        self._small = self._entries + dissipation.used[made]
        corners = self._modes.solve_adjoint(_corners(ends.T, points @ self._back.T))
        self._corners = corners.reshape(-1, n * n)
        # The borders' rows are taken to the modes, where their weights are no longer the identity.
        lifts = self._modes.basis.T / 2**0.5, (from_root @ self._modes.basis).T / 2**0.5
        (first, free), (second, corner) = dissipation.rows(count), ellipsoid.rows(count)
        rows = np.hstack([np.zeros((len(rows), self._entries)), rows])
        coupling = np.vstack([*lifts[0] @ first, *lifts[1] @ second, corner, rows[: len(points)]])
        resolvents = self._modes.resolvents(self._columns)
        self._remove_leading_share(coupling, resolvents)
        squares = [lifts[0] @ lifts[0].T] * len(first) + [lifts[1] @ lifts[1].T] * len(second)
        self._gram = _cholesky(self._gram_matrix(resolvents, squares))
        self._coupling = lapack.dtrtrs(self._gram, coupling, lower=1)[0]
        rows = np.vstack([self._coupling, free, rows[len(points) :]])
        self._schur = _cholesky(rows.T @ rows)

    def __call__(self, right: Array) -> Array:
        """The solution for a right side on X, Y and the small unknowns."""
        modes, back, n = self._modes, self._back, len(self._back)
        lead = modes.solve_adjoint(back @ right[: n * n].reshape(n, n) @ back.T)
        pull = lapack.dtrtrs(self._gram, self._seen(lead.reshape(1, -1))[:, 0], lower=1)[0]
        rest = right[n * n :] - pull @ self._coupling
        rest[: self._entries] -= self._on_Y.adjoint(lead).ravel()
        rest[self._small] -= self._on_small @ lead.ravel()
        rest = lapack.dpotrs(self._schur, rest, lower=1)[0]
        z = lapack.dtrtrs(self._gram, pull + self._coupling @ rest, lower=1, trans=1)[0]
        borders, corners = z[: self._columns.size].reshape(-1, n), z[self._columns.size :]
        half = self._columns @ (borders @ modes.basis.T)
        lead -= modes.solve_adjoint((half + half.T) / 2)
        lead -= self._on_Y(rest[: self._entries].reshape(-1, n))
        lead -= (corners @ self._corners + rest[self._small] @ self._on_small).reshape(n, n)
        X = back.T @ modes.solve(lead) @ back
        return np.concatenate([((X + X.T) / 2).ravel(), rest])

    def _seen(self, leads: Array) -> Array:
        """The borders in the modes, and the corners, with a column for each of these flat Ξ."""
        borders = self._modes.seen(leads.reshape(-1, *self._back.shape), self._columns)
        return np.vstack(
            [borders.reshape(len(leads), self._columns.size).T, self._corners @ leads.T]
        )

    def _remove_leading_share(self, coupling: Array, resolvents: Array) -> None:
        """Subtract what is `_seen` of the part of Ξ that Y and the small unknowns make."""
        left, right, size = self._on_Y.left, self._on_Y.right, self._columns.size
        corners = 2 * left @ self._corners.reshape(-1, *right.shape) @ right.T
        coupling[:size, : self._entries] -= self._modes.of_products(resolvents, left, right)
        coupling[size:, : self._entries] -= corners.reshape(len(corners), self._entries)
        coupling[:, self._small] -= self._seen(self._on_small)

    def _gram_matrix(self, resolvents: Array, squares: Sequence[Array]) -> Array:
        size, n, count = self._columns.size, len(self._back), len(self._corners)
        gram = np.zeros((size + count,) * 2)
        self._modes.fill_gram(gram, resolvents)
        gram[:, size:] = self._seen(self._corners)
        gram[size:, size:] += np.eye(count)
        for j, square in enumerate(squares):
            gram[j * n : (j + 1) * n, j * n : (j + 1) * n] += square
        return gram


def _triangle(size: int) -> tuple[Array, Array, Array]:
    i, j = np.triu_indices(size)
    return i, j, np.where(i == j, 1, 2**0.5)


def _corners(ends: Array, points: Array) -> Array:
    """The matrices whose inner products with X are the ellipsoid's corner and the points' terms."""
    i, j, weights = _triangle(len(ends))
    left, right = np.vstack([weights[:, None] * ends[i], -points]), np.vstack([ends[j], points])
    half = left[:, :, None] * right[:, None] / 2
    return half + half.swapaxes(1, 2)


def _cholesky(upper: Array) -> Array:
    """The lower factor of a matrix that rounding may have left slightly indefinite."""
    diagonal = upper.diagonal() + (upper.diagonal() == 0)
    for shift in _SHIFTS:
        np.fill_diagonal(upper, diagonal * (1 + shift))
        factor, failed = lapack.dpotrf(upper.T, lower=1, clean=0)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the normal equations are not positive definite")
