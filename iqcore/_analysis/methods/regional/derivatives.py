"""First and second derivatives of the least ellipsoid and of its barrier, in O(n³).

Everything is in the coordinates in which Q = I. A gradient takes one Lyapunov equation. A Hessian
needs the change of a Riccati solution in every direction, but only as applied to a few vectors,
and the modes of the worst-case loop give that by products of matrices.

The unknowns are the entries of K root, and then y.
"""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.methods.regional.ellipsoid import Ellipsoid, lower_inverse
from iqcore._linear.arrays import Array, combined
from iqcore._linear.lyapunov import from_schur

_NEAR_DIRECTIONS = 8


@attrs.frozen(eq=False)
class Slopes:
    """The derivatives of Σ pricesᵢ loadsᵢ + weight·barrier.

    Attributes
    ----------
    loads
        The gradient of each load.
    by_regularisation
        The gradient by the regularisation.
    closing
        Takes a step to the relative changes of P₊ - P₋, where that is narrow.
    bending
        What the Hessian gains if a step follows `Whitened.bent`.
    """

    gradient: Array
    hessian: Array
    loads: Array
    by_regularisation: Array
    closing: Array
    bending: Array


class Whitened:
    """The worst-case loop of a `Ellipsoid`, in the state for which Q = I.

    The Riccati equation in P has the greatest solution P₊ = I, and a least one P₋. They meet
    where it ceases to be solvable, and (P₊ - P₋)⁻¹ is I + `nearness`.
    """

    def __init__(self, ellipsoid: Ellipsoid) -> None:
        model, root = ellipsoid.model, ellipsoid.root
        self.ellipsoid, self.back = ellipsoid, lower_inverse(root)
        self.K, self.B, self.C = ellipsoid.K @ root, self.back @ ellipsoid.B, ellipsoid.C @ root
        self.driven = self.back @ model.split(model.rate, ellipsoid.K)[2]
        self.from_r = model.split(model.signals, ellipsoid.K)[2]
        self.feedback = np.eye(len(ellipsoid.M)) + ellipsoid.D @ ellipsoid.D.T @ ellipsoid.M
        seen = self.C.T @ ellipsoid.reduced @ self.C + root.T * model.padding @ root
        self._schur = linalg.schur(self.back @ ellipsoid.A @ root + seen, check_finite=False)
        self.nearness = self._lyapunov(seen)

    @cached_property
    def barrier(self) -> float:
        """log det P₊ - log det (P₊ - P₋)."""
        root = np.linalg.cholesky(np.eye(len(self.back)) + self.nearness)
        return float(2 * np.log(np.diag(root)).sum())

    def bent(self, by_gain: Array, by_y: Array) -> Array:
        """The change of K root along a line in Q and KQ, the unknowns in which design is convex."""
        z, pushes = self._worst_case(np.eye(len(self.back)))
        middle = combined(by_y, self.ellipsoid.model.shrunk_middles)
        half = by_gain.T @ pushes + z.T @ middle @ z / 2
        growths, axes = np.linalg.eigh(self._lyapunov(half + half.T, dual=True))
        return by_gain @ (axes / (1 + growths).clip(0.2)) @ axes.T

    def slopes(self, prices: Array, weight: float) -> Slopes:
        """Exact, but for the barrier's curvature in the directions that are far from the edge."""
        K, (k, n), bounds = self.K, self.K.shape, self.ellipsoid.model.bounds
        values, axes = np.linalg.eigh(self.nearness)
        order = np.argsort(-np.abs(values))
        values, axes = values[order], axes[:, order]
        count = min(_NEAR_DIRECTIONS, n, int((np.abs(values) > 0.01 * abs(values[0])).sum()) + 2)
        near, roots = axes[:, :count].T, np.abs(values[:count]) ** 0.5
        priced, gap = (prices / bounds)[:, None] * K, axes / (1 + values) @ axes.T
        outer, inner = self._branches(K.T @ priced, weight, gap)
        gradient = outer.gradient() + inner.gradient()
        gradient[: k * n] += 2 * priced.ravel()
        pushed, slope = outer.pushes @ outer.gramian + priced, gradient[: k * n].reshape(k, n)
        by_K, by_pushed, by_slope, by_C, dQ = outer.changes(K, pushed, slope, self.C, near)
        by_B, by_driven, dP = inner.changes(self.B.T, self.driven.T, near)
        half = self._outer_half(outer, by_C) + self._inner_half(inner, by_B, by_driven)
        half += 2 * _with_gain_changes(by_pushed)
        half[: k * n, : k * n] += np.diag(np.repeat(prices / bounds, n))
        loads = np.einsum("jin,in->ij", by_K, K)
        loads[np.repeat(np.arange(k), n), np.arange(k * n)] += 2 * K.ravel()
        bending, least = _with_gain_changes(by_slope), self.back - gap @ self.back
        return Slopes(
            gradient=gradient,
            hessian=half + half.T + weight * _log_curvature(values, dQ @ axes, dP @ axes),
            loads=loads / bounds[:, None],
            by_regularisation=outer.by_regularisation(self.back) + inner.by_regularisation(least),
            closing=((dQ + dP) @ near.T * np.outer(roots, roots)).reshape(len(dQ), -1).T,
            bending=-bending - bending.T,
        )

    def _branches(self, V: Array, weight: float, gap: Array) -> tuple[_Branch, _Branch]:
        """Q and P₋, for the cost tr(VQ) + weight·barrier. `gap` is P₊ - P₋.

        The barrier is -log det (I - Q P₋), and the two loops have the same poles.
        """
        eye, middles = np.eye(len(gap)), self.ellipsoid.model.shrunk_middles
        wide, (poles, modes) = eye + self.nearness, np.linalg.eig(self._schur[0])
        modes = self._schur[1] @ modes
        inverse, pairs = np.linalg.inv(modes), -1 / (poles + poles[:, None])
        on_Q = self._lyapunov(V + weight * self.nearness)
        on_P = weight * wide @ self._lyapunov(gap, dual=True) @ wide
        outer = _Branch(*self._worst_case(eye), middles, modes, inverse, pairs, on_Q)
        modes, inverse = gap @ inverse.T, modes.T @ wide
        return outer, _Branch(*self._worst_case(eye - gap), middles, modes, inverse, pairs, on_P)

    def _worst_case(self, P: Array) -> tuple[Array, Array]:
        """z under the worst input for the storage P, and half the inequality's slope in r."""
        z = self.feedback @ self.C + self.ellipsoid.D @ self.B.T @ P
        return z, self.driven.T @ P + self.from_r.T @ self.ellipsoid.M @ z

    def _outer_half(self, branch: _Branch, moved: Array) -> Array:
        """Half the second variation of the equation in Q. `moved` is the change of C Q."""
        ellipsoid, (k, n), forces = self.ellipsoid, self.K.shape, branch.forces
        _add_gain_changes(moved, self.from_r)
        weighed = branch.weighed(moved)
        half = _products(weighed, ellipsoid.reduced @ moved)
        crossed = _products(weighed, self.feedback.T @ forces)
        half[:, k * n :] += crossed
        half[k * n :] += crossed.T
        direct = ellipsoid.D.T @ forces
        half[k * n :, k * n :] += _products(branch.weighed(direct), direct)
        return half

    def _inner_half(self, branch: _Branch, inputs: Array, driven: Array) -> Array:
        """The same in P₋, but for the regularisation, from the changes of BᵀP and of drivenᵀP."""
        ellipsoid, (k, n), forces = self.ellipsoid, self.K.shape, branch.forces
        _add_gain_changes(inputs, ellipsoid.D.T @ ellipsoid.M @ self.from_r)
        inputs[k * n :] += ellipsoid.D.T @ forces
        half = _products(branch.weighed(inputs), inputs)
        _add_gain_changes(driven, self.from_r.T @ ellipsoid.M @ self.from_r / 2)
        driven[k * n :] += self.from_r.T @ forces
        return half + 2 * _with_gain_changes(branch.weighed(driven))

    def _lyapunov(self, constant: Array, *, dual: bool = False) -> Array:
        """The X with AᵀX + XA + constant = 0 for the worst-case loop's A, or for its transpose."""
        return from_schur(self._schur, constant, dual=dual)


@attrs.frozen(eq=False)
class _Branch:
    """How Q or P₋ changes: by the X with A X + X Aᵀ + dKᵀ pushes + pushesᵀ dK + zᵀ dM z = 0.

    A has these `modes`, and the equation multiplies each pair of them by `pairs`. `gramian` is
    the derivative of the cost by the equation's constant term.
    """

    z: Array
    pushes: Array
    middles: Array
    modes: Array
    inverse: Array
    pairs: Array
    gramian: Array

    @property
    def forces(self) -> Array:
        return self.middles @ self.z

    def gradient(self) -> Array:
        by_y = (self.middles * (self.z @ self.gramian @ self.z.T)).sum(axis=(1, 2))
        return np.concatenate([2 * (self.pushes @ self.gramian).ravel(), by_y])

    def by_regularisation(self, storage: Array) -> Array:
        """`storage` takes the model's state to P times the whitened one."""
        rows = np.vstack([storage.T, self.pushes])
        return (rows @ self.gramian * rows).sum(axis=1)

    def weighed(self, stack: Array) -> Array:
        return (stack.reshape(-1, len(self.gramian)) @ self.gramian).reshape(stack.shape)

    def changes(self, *groups: Array) -> list[Array]:
        """rows @ X for each group of rows, as a stack over the unknowns."""
        (k, n), rows, modes, pairs = self.pushes.shape, np.vstack(groups), self.modes, self.pairs
        changes = np.zeros((k * n + len(self.middles), len(rows), n))
        used = np.flatnonzero(rows.any(axis=1))
        seen, starts = rows[used] @ modes, _halves(self.inverse.T.conj())
        for i, push in enumerate(self.pushes @ self.inverse.T):
            through, spread = pairs * push @ modes.T, seen * push @ pairs
            for row, sight, other in zip(used, seen, spread, strict=True):
                both = through.T * sight + modes * other
                changes[i * n : (i + 1) * n, row] = starts @ _halves(both).T
        left = self.inverse @ self.z.T
        for j, middle in enumerate(self.middles):
            changes[k * n + j, used] = (seen @ (left @ middle @ left.T * pairs) @ modes.T).real
        return np.split(changes, np.cumsum([len(group) for group in groups[:-1]]), axis=1)


def _halves(matrix: Array) -> Array:
    """A complex matrix as a real one, with each entry's two parts side by side."""
    return np.ascontiguousarray(matrix, dtype=complex).view(float)


def _add_gain_changes(stack: Array, factor: Array) -> None:
    """Add factor @ dK to the stack's matrix for each entry of K."""
    each = np.arange(stack.shape[2])
    for i, column in enumerate(factor.T):
        stack[i * len(each) + each, :, each] += column


def _with_gain_changes(stack: Array) -> Array:
    """The product of each matrix in the stack with the dK of each unknown."""
    flat = stack.reshape(len(stack), -1)
    return np.hstack([flat, np.zeros((len(flat), len(flat) - flat.shape[1]))])


def _products(left: Array, right: Array) -> Array:
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def _log_curvature(values: Array, dQ: Array, dP: Array) -> Array:
    """The curvature of -log det (I - Q P₋) itself, from the leading rows of the changes.

    All are along the axes of the nearness. An entry beyond the leading columns counts twice.
    """
    count = dQ.shape[1]
    twice = 1 + (np.arange(len(values)) >= count)
    wide = np.outer(1 + values[:count], 1 + values) * twice
    both = dQ + dP
    narrow = (1 + values[:count, None] + values) * twice
    return _products(both * wide, both) - _products(dQ * narrow, dQ)
