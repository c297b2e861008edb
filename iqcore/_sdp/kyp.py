"""The interior-point method on a `KYPProgram`, with products in place of its dense data."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from iqcore._linear.affine import coefficients_of, unknowns_of
from iqcore._linear.arrays import Array, spans
from iqcore._sdp.cones import Cones, Semidefinite
from iqcore._sdp.interior import CentralPath
from iqcore._sdp.kyp_program import KYPProgram
from iqcore._sdp.kyp_scaling import row_scales
from iqcore._sdp.kyp_step import Preconditioner, Scaled
from iqcore._sdp.program import Program, Solution, batches_of
from iqcore._sdp.solve import Effort

_FINE, _COARSE = 0.01, 0.1
"""Conjugate gradients end once they change a step by less than such a share of it. The embedding
needs the first until most of the primal residual is gone."""
_MOST_GRADIENTS = 30
_ELLIPSOID_START = 0.2
"""Its first scaling. That keeps the block which the preconditioner leaves out slight."""


def kyp_size(order: int, borders: int, unknowns: int) -> tuple[float, float]:
    """The nominal seconds and the bytes of a step, for so many borders and unknowns beside X."""
    rows = order * borders
    gram = rows**3 / 3 + rows**2 * unknowns + rows * unknowns**2 + 20 * borders**2 * order**3
    memory = 8.0 * (4 * (rows + unknowns) ** 2 + 200 * order**2)
    return 1.5e-2 + (gram + 600 * order**3) / 1e10, memory


def maximize_kyp(program: KYPProgram, effort: Effort) -> tuple[Solution, Array, Array]:
    """The small unknowns, X and Y. If the solution is true, they are feasible up to rounding."""
    k, n = program.shape
    points = np.zeros((0, n)) if program.points is None else program.points
    reaches = [1.0 * program.reach for _ in points if program.reach is not None]
    groups = [[program.dissipation.rest], [program.ellipsoid.rest], reaches, program.conditions]
    unknowns = unknowns_of(program.goal, *(c for group in groups for c in group))
    sizes = [len(x) for x in unknowns]
    borders = sum(group[0].shape[0] - n for group in groups[:2])
    step_cost, memory = kyp_size(n, borders, k * n + sum(sizes))
    if memory > 1e9 * effort.gigabytes:
        return Solution("too_large"), np.zeros((n, n)), np.zeros((k, n))
    batches = [batch for group in groups[:2] for batch in batches_of(group, unknowns)]
    if reaches:
        (one,) = batches_of(reaches[:1], unknowns)
        batches.append(attrs.evolve(one, data=np.repeat(one.data, len(points), axis=1)))
    batches += batches_of(program.conditions, unknowns)
    small = Program(coefficients_of(program.goal, unknowns)[1:, 0, 0], tuple(batches))
    path = _KYPPath(program, small, points, effort.gap)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            status = path.follow(effort.deadline)
    except (np.linalg.LinAlgError, FloatingPointError):
        status = "broke_down"
    effort.charges.append(path.steps * step_cost)
    if not path.visits:
        return Solution(status), np.zeros((n, n)), np.zeros((k, n))
    visit = path.visits[-1] if status == "solved" else max(path.visits, key=lambda v: v.value)
    X, Y, y = _split(visit.y, k, n)
    values = {x: y[at] for x, at in zip(unknowns, spans(sizes), strict=True)}
    return Solution("solved" if status == "solved" else "feasible", values), X, Y


def _split(y: Array, k: int, n: int) -> tuple[Array, Array, Array]:
    """The path's unknown lists all of X, then Y, and then the small unknowns."""
    return y[: n * n].reshape(n, n), y[n * n : (n + k) * n].reshape(k, n), y[(n + k) * n :]


class _KYPCones(Cones):
    """The cones of the small unknowns' program, which is itself the operator A of the whole."""

    __array_ufunc__ = None

    def __init__(self, program: KYPProgram, small: Program, points: Array, start: float) -> None:
        super().__init__(small, start)
        self._cones[0] = Semidefinite(small.batches[0], start)  # even if its size is one
        self.parts[0] = self._cones[0], self.parts[0][1]
        self._shape, self._small, self._unscaled_points = program.shape, small, points
        self._large = program.dissipation, program.ellipsoid
        self._at_points = slice(self.parts[1][1].stop, self.parts[1][1].stop + len(points))

    def scaled_data(self) -> tuple[Array, Any]:
        F0, self._dense = super().scaled_data()
        self._products = [
            (condition.on_X.scaled(cone.W[0]), condition.on_Y.scaled(cone.W[0]), cone, at)
            for condition, (cone, at) in zip(self._large, self.parts, strict=False)
            if isinstance(cone, Semidefinite)
        ]
        points = self._unscaled_points
        self._points = points * self.parts[2][0].W[:, 0] if len(points) else points
        return F0, self

    def __matmul__(self, y: Array) -> Array:
        X, Y, small = _split(y, *self._shape)
        packed = self._dense @ small
        for on_X, on_Y, cone, at in self._products:
            packed[at] += cone.packed((on_X(X) + on_Y(Y))[None, :, :, None])[:, 0]
        packed[self._at_points] -= (self._points @ X * self._points).sum(axis=1)
        return packed

    def __rmatmul__(self, packed: Array) -> Array:
        X, Y = -self._points.T * packed[self._at_points] @ self._points, np.zeros(self._shape)
        for on_X, on_Y, cone, at in self._products:
            Z = cone.matrices(packed[at])[0]
            X, Y = X + on_X.adjoint(Z), Y + on_Y.adjoint(Z)
        return np.concatenate([((X + X.T) / 2).ravel(), Y.ravel(), packed @ self._dense])

    def preconditioner(self) -> Preconditioner:
        """Each scaling is rotated, which changes no norm, to the blocks that it expects."""
        n, (first, second) = self._shape[1], (cone.W[0] for cone, _ in self.parts[:2])
        first = np.linalg.qr(first @ self._large[0].on_X.right.T, mode="complete")[0].T @ first
        second = np.roll(np.linalg.qr(second[:, n:], mode="complete")[0].T, n, axis=0) @ second
        dissipation, ellipsoid = (
            Scaled(c.on_X.scaled(W), c.on_Y.scaled(W), W @ b.data[1:, 0] @ W.T, b.variables)
            for W, c, b in zip((first, second), self._large, self._small.batches, strict=False)
        )
        rows = self._dense[self._at_points.start :]
        return Preconditioner(dissipation, ellipsoid, self._points, rows)


class _Gradients:
    """The normal equations AᵀA dy = Aᵀu + r, by preconditioned conjugate gradients."""

    def __init__(self, A: _KYPCones, accuracy: float) -> None:
        self._A, self._approximate, self._accuracy = A, A.preconditioner(), accuracy

    def solve(self, u: Array, r: Array) -> tuple[Array, Array]:
        """dy and A dy, for each column of u and r."""
        ys, moves = zip(*map(self._solved, u.T, r.T), strict=True)
        return np.array(ys).T, np.array(moves).T

    def _solved(self, u: Array, r: Array) -> tuple[Array, Array]:
        A, residual = self._A, u @ self._A + r
        y, move, direction, before = np.zeros(len(r)), np.zeros(len(u)), np.zeros(len(r)), 1.0
        for _ in range(_MOST_GRADIENTS):
            guess = self._approximate(residual)
            if not (size := guess @ residual):
                break
            direction, before = guess + size / before * direction, size
            change = A @ direction
            length = direction @ residual / (change @ change)
            y, move = y + length * direction, move + length * change
            if length**2 * (change @ change) < self._accuracy**2 * (move @ move):
                break
            residual = residual - length * (change @ A)
        return y, move


class _KYPPath(CentralPath):
    """It starts in the scaling that takes the units out of the rows."""

    cones: _KYPCones

    def __init__(self, program: KYPProgram, small: Program, points: Array, gap: float) -> None:
        super().__init__(small, gap)
        scales, unit = row_scales(small, (program.dissipation, program.ellipsoid), points)
        self.cones = _KYPCones(program, small, points, math.sqrt(self.kappa))
        scales[1] = scales[1] * _ELLIPSOID_START
        for (cone, _), rows in zip(self.cones.parts, scales, strict=True):
            cone.W = cone.W * rows[:, :, None] / 2
        k, n = program.shape
        self.c = np.r_[np.zeros((n + k) * n), self.c / (unit or 1.0)]
        self.y = np.zeros(len(self.c))

    def _factor(self) -> Any:
        return _Gradients(self.cones, _FINE if self.infeasibility > _FINE else _COARSE)
