"""First and second derivatives of a linear function of the least ellipsoid, in O(n³).

Everything is in the coordinates in which Q = I. The gradient takes one Lyapunov equation. The
Hessian needs the change of Q in every direction, but only as applied to a few vectors, and the
modes of the worst-case loop give that by products of matrices.
"""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.reach import Reach
from iqcore._linear.arrays import Array
from iqcore._linear.balance import lyapunov


@attrs.frozen(eq=False)
class Slopes:
    """The derivatives of Σ pricesᵢ loadsᵢ + tr(VQ) by the entries of K root, and then by y.

    `costate` is the derivative by the Riccati equation's constant term, and `loads` holds the
    gradient of each load.
    """

    gradient: Array
    hessian: Array
    loads: Array
    costate: Array


class Whitened:
    """The worst-case loop of a `Reach`, in the state for which Q = I."""

    def __init__(self, reach: Reach) -> None:
        model, root = reach.model, reach.root
        self.reach, self.back = reach, linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        self.K, self.C = reach.K @ root, reach.C @ root
        self.from_r = model.split(model.signals, reach.K)[2]
        self.feedback = np.eye(len(reach.M)) + reach.D @ reach.D.T @ reach.M
        self.z = self.feedback @ self.C + reach.D @ (self.back @ reach.B).T
        self.seen = self.C.T @ reach.reduced @ self.C
        self.A = self.back @ reach.A @ root + self.seen
        driven = self.back @ model.split(model.rate, reach.K)[2]
        self.pushes = driven.T + self.from_r.T @ reach.M @ self.z

    def nearness(self) -> Array:
        """The inverse of the gap between the Riccati equation's least and greatest solutions.

        It grows without bound as the equation becomes unsolvable.
        """
        values, vectors = np.linalg.eigh(lyapunov(self.A, self.seen))
        return (vectors * values.clip(0)) @ vectors.T

    def slopes(self, prices: Array, V: Array) -> Slopes:
        K, reach = self.K, self.reach
        (k, n), bounds = K.shape, reach.model.bounds
        weights = prices / bounds
        L = lyapunov(self.A, K.T * weights @ K + V)
        by_gain = self.pushes @ L + weights[:, None] * K
        forces = reach.model.eased_middles @ self.z
        gradient = np.r_[2 * by_gain.ravel(), np.tensordot(forces, self.z @ L, 2)]
        moved = self._changes(np.vstack([K, by_gain, self.C]), forces)
        hessian = self._through_signals(moved[:, 2 * k :], forces, L)
        crossed = moved[:, k : 2 * k].reshape(len(moved), k * n)
        hessian[:, : k * n] += crossed
        hessian[: k * n] += crossed.T
        hessian[: k * n, : k * n] += np.diag(np.repeat(weights, n))
        loads = np.einsum("jin,in->ij", moved[:, :k], K)
        loads[:, : k * n] += 2 * linalg.block_diag(*K[:, None]) if k else 0
        return Slopes(gradient, hessian + hessian.T, loads / bounds[:, None], L)

    def _through_signals(self, moved: Array, forces: Array, L: Array) -> Array:
        """Half the Hessian's part that comes from the changes of z and of the Mⱼ."""
        reach, (k, n), count = self.reach, self.K.shape, len(moved)
        for i in range(k):
            moved[i * n + np.arange(n), :, np.arange(n)] += self.from_r[:, i]
        used = moved.any(axis=(0, 2))
        moved = moved[:, used]
        weighed = (moved.reshape(-1, n) @ L).reshape(count, -1)
        half = weighed @ (reach.reduced[np.ix_(used, used)] @ moved).reshape(count, -1).T
        crossed = weighed @ (self.feedback.T[used] @ forces).reshape(len(forces), -1).T
        half[:, k * n :] += crossed
        half[k * n :] += crossed.T
        direct = reach.D.T @ forces
        half[k * n :, k * n :] += np.tensordot(direct @ L, direct, ((1, 2), (1, 2)))
        return half

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """The modes, their inverse, and what a Lyapunov equation multiplies each pair by."""
        poles, modes = np.linalg.eig(self.A)
        return modes, np.linalg.inv(modes), -1 / (poles + poles[:, None])

    def _changes(self, rows: Array, forces: Array) -> Array:
        """rows @ dQ, for a change of each entry of K and then of each parameter."""
        (k, n), (modes, inverse, pairs) = self.K.shape, self._modes
        changes = np.zeros((k * n + len(forces), len(rows), n))
        used = np.flatnonzero(rows.any(axis=1))
        seen = rows[used] @ modes
        for i, push in enumerate(self.pushes @ inverse.T):
            through = pairs * push @ modes.T
            for row, sight in zip(used, seen, strict=True):
                both = sight[:, None] * through + (pairs @ (sight * push))[:, None] * modes.T
                changes[i * n : (i + 1) * n, row] = _real_product(inverse.T, both)
        left = inverse @ self.z.T
        for j, force in enumerate(forces):
            modal = left @ (force @ inverse.T) * pairs
            changes[k * n + j, used] = _real_product(seen @ modal, modes.T)
        return changes


def _real_product(left: Array, right: Array) -> Array:
    return np.hstack([left.real, -left.imag]) @ np.vstack([right.real, right.imag])
