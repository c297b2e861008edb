"""Facial reduction with diagonal certificates (Permenter and Parrilo, 2018).

A semidefinite matrix with a zero on its diagonal has a zero row. Where that entry is zero for every
y, no y is strictly feasible. The row is then a set of linear equations, which eliminate some of the
variables, and what is left of the matrix can be definite.
"""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np
from scipy import linalg

from iqcore._linear.arrays import Array, adjoint, spans
from iqcore._sdp.program import Batch, Point, Program

_ROUNDING = 1e-13
"""The share of its terms below which a sum counts as zero."""


def solve_on_face(program: Program, solve: Callable[[Program], Point]) -> Point:
    """Hand `solve` an equilibrated program without the rows that must vanish.

    In such a row, a dual matrix holds the multipliers of the equations.
    """
    vanishing: list[Array] = [
        np.asarray(~batch.data.diagonal(0, 2, 3).any(axis=0)) for batch in program.batches
    ]
    if not any(rows.any() for rows in vanishing):
        return solve(program)
    pairs = list(zip(program.batches, vanishing, strict=True))
    count = len(program.objective)
    blocks = [_equations(batch, rows, count) for batch, rows in pairs]
    equations = np.vstack(blocks)
    basis = _solutions(equations)
    if basis is None:
        return Point("infeasible")
    batches = tuple(_restricted(batch, rows, basis) for batch, rows in pairs)
    costs = program.objective @ basis[1:]
    point = solve_on_face(Program(costs[1:], batches, program.floor - costs[0]), solve)
    if point.y is None:
        return point
    duals, residual = [], program.objective.copy()
    for (batch, rows), Z in zip(pairs, point.duals, strict=True):
        duals.append(Z * ~(rows[:, :, None] | rows[:, None, :]))
        residual[batch.variables] += np.tensordot(batch.data[1:], duals[-1].conj(), 3).real
    multipliers = np.linalg.lstsq(equations[:, 1:].T, -residual, rcond=_ROUNDING)[0]
    for Z, rows, at in zip(duals, vanishing, spans([len(b) for b in blocks]), strict=True):
        half = np.zeros_like(Z)
        half[rows] = (multipliers[at] / 2).view(Z.dtype).reshape(-1, Z.shape[2])
        Z += half + adjoint(half)
    return attrs.evolve(point, y=basis[1:] @ np.r_[1, point.y], duals=tuple(duals))


def _equations(batch: Batch, rows: Array, count: int) -> Array:
    """The real E for which these rows vanish where E (1, y) = 0."""
    entries = np.ascontiguousarray(batch.data[:, rows]).reshape(len(batch.data), -1).view(float)
    equations = np.zeros((entries.shape[1], 1 + count))
    equations[:, np.r_[0, 1 + batch.variables]] = entries.T
    return equations


def _solutions(equations: Array) -> Array | None:
    """The N for which (1, y) = N (1, z) are all the solutions, with z a part of y; or None."""
    # With its largest rows first, a pivoted QR factorization is accurate in every row.
    sizes = np.abs(equations).max(axis=1)
    equations = equations[np.argsort(-sizes)[: np.count_nonzero(sizes > _ROUNDING)]]
    basis = np.eye(equations.shape[1])
    if equations[:, 1:].any():
        Q, R, order = linalg.qr(equations[:, 1:], mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(R)) > _ROUNDING)
        bound = 1 + order[:rank]
        basis = np.delete(basis, bound, axis=1)
        solved = -np.linalg.solve(R[:rank, :rank], Q[:, :rank].T @ equations @ basis)
        basis[bound] = solved * (np.abs(solved) > _ROUNDING / 10 * np.abs(solved).max(0, initial=0))
    left = np.abs(equations @ basis[:, 0]).max(initial=0)
    return None if left > 1e3 * _ROUNDING * np.abs(basis[:, 0]).max() else basis


def _restricted(batch: Batch, rows: Array, basis: Array) -> Batch:
    """The batch in z. A row that has vanished becomes one of the identity, to keep the shapes."""
    own = basis[np.r_[0, 1 + batch.variables]]
    used = np.flatnonzero(own.any(axis=0))
    data = np.tensordot(own[:, used].T, batch.data, 1)
    data *= np.abs(data) > _ROUNDING * np.tensordot(np.abs(own[:, used].T), np.abs(batch.data), 1)
    data *= ~(rows[:, :, None] | rows[:, None, :])
    data[0] += rows[:, :, None] * np.eye(rows.shape[1])
    return Batch(data, used[1:] - 1)
