"""A barrier that keeps the poles of A + BK in a region, with two derivatives by K, in O(n³).

Every limit is Re f(λ) < 0 for an analytic f, so the perturbation series of simple eigenvalues
gives the derivatives: with E = V⁻¹ B dK V for the modes V, the pole λᵢ moves by
Eᵢᵢ + Σⱼ EᵢⱼEⱼᵢ/(λᵢ - λⱼ). Unlike the LMIs of a pole region, this ties the poles to no Lyapunov
function, so it asks for no more than the objective does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import attrs
import numpy as np

from iqcore._linear.arrays import Array
from iqcore._linear.riccati import solve_riccati
from iqcore._model.problem import Objective

INSIDE = 1e-4
"""The share by which a pole region is shrunk, so that rounding keeps the poles in it."""
_MIRRORINGS = 3


def elastic_barrier(excess: Array, weight: float, penalty: float) -> tuple[Array, Array, Array]:
    """The least over s of penalty·s - weight·log(s (s - excess)), and its two derivatives.

    It is a barrier for excess < 0 that may be passed at a price.
    """
    a = 2 * weight / penalty
    root = np.hypot(excess, a)
    large, small = (a + root + np.abs(excess)) / 2, (a + a**2 / (root + np.abs(excess))) / 2
    broken, room = np.where(excess > 0, large, small), np.where(excess > 0, small, large)
    value = penalty * broken - weight * np.log(large * small)
    return value, weight / room, weight / (room**2 + broken**2)


@attrs.frozen(eq=False)
class PoleBarrier:
    """The objective's limits on the poles of a stable A in continuous time.

    Few of the n poles are at a limit, so each gets the share 1/(2√n) of the barrier's weight.
    """

    goal: Objective

    def holds(self, A: Array) -> bool:
        return bool((self._excesses(np.linalg.eigvals(A)) < 0).all())

    def entry(self, A: Array, B: Array) -> Array:
        """The K of least effort that mirrors the slow poles in the line that they have to pass.

        A descent from outside can stall at a pole that is hard to move.
        """
        (n, k), goal = B.shape, self.goal
        K, effort = np.zeros((k, n)), np.diag(np.r_[np.zeros(n), np.ones(k)])
        for _ in range(_MIRRORINGS):
            poles = np.linalg.eigvals(closed := A + B @ K)
            needed = np.maximum(goal.min_decay or 0, (goal.min_damping or 0) * np.abs(poles))
            shift = needed[needed > -poles.real].max(initial=0.0)
            if not shift or (X := solve_riccati(closed + shift * np.eye(n), B, effort).X) is None:
                break
            K = K - B.T @ X
        return K

    def value(self, A: Array, weight: float, penalty: float) -> float:
        excesses = self._excesses(np.linalg.eigvals(A))
        return float(elastic_barrier(excesses, weight / (2 * len(A) ** 0.5), penalty)[0].sum())

    def slopes(
        self, A: Array, B: Array, weight: float, penalty: float
    ) -> tuple[Array, Array, Array]:
        """The gradient and the Hessian by the entries of K at zero, row after row; and the rows
        that take a step in K to the share of each pole's room that it uses.
        """
        (n, k), (poles, modes) = B.shape, np.linalg.eig(A)
        pushes, weight = np.linalg.solve(modes, B), weight / (2 * n**0.5)
        _, first, second = np.array([*self._functions(poles)]).swapaxes(0, 1)
        _, prices, bends = elastic_barrier(self._excesses(poles), weight, penalty)
        moves = (pushes[:, :, None] * modes.T[:, None, :]).reshape(n, k * n)
        rows = (first[:, :, None] * moves).real.reshape(-1, k * n)
        pulls, turns = ((prices.reshape(-1, n) * f).sum(axis=0) for f in (first, second))
        apart = poles[:, None] - poles
        pairs = np.divide(pulls[:, None] - pulls, apart, out=np.diag(turns), where=apart != 0)
        curvature = np.block(
            [[((modes * b) @ (pairs * a) @ modes.T).real for b in pushes.T] for a in pushes.T]
        )
        walls = np.sqrt(bends / weight)[:, None] * rows
        return prices @ rows, curvature + weight * walls.T @ walls, walls

    def _excesses(self, poles: Array) -> Array:
        """For each limit and each pole, the share by which the pole is outside."""
        return np.concatenate([f.real + INSIDE for f, *_ in self._functions(poles)])

    def _functions(self, poles: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each limit's f, f' and f''. One side of the sector is enough, as poles come in pairs."""
        goal, s = self.goal, poles.astype(complex)
        if goal.min_decay:
            yield 1 + s / goal.min_decay, np.full_like(s, 1 / goal.min_decay), np.zeros_like(s)
        if goal.min_damping:
            c = -1j / math.asin(goal.min_damping)
            yield 1 + c * (np.log(-s) - 0.5j * math.pi), c / s, -c / s**2
        if goal.max_frequency:
            yield np.log(s / goal.max_frequency), 1 / s, -1 / s**2
