"""The chain's problems as one would type them into cvxpy. Nothing here is verified.

Each function takes the problem of its name in chain.py and a solver, and returns the figure.
"""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np

from iqcore import Problem


def analysis(problem: Problem, solver: str) -> float:
    """The bounded real lemma, with a scaling for each spring."""
    m = problem.plant
    P, square = cp.Variable(m.A.shape, symmetric=True), cp.Variable()
    S = _diagonal(len(m.Cq))
    rate = m.A.T @ P + P @ m.A + m.Cq.T @ S @ m.Cq + m.Ce.T @ m.Ce
    # A is stable, so the inequality implies P > 0, and leaving that out is faster.
    form = _arrow(rate, (m.Bp.T @ P, S), (m.Bd.T @ P, square * np.eye(m.Bd.shape[1])))
    return _root_of_least(square, [form << 0], solver)


def design(problem: Problem, solver: str) -> float:
    """The regional sector design in Q and Y = FQ, at G = F, which loses nothing and is smaller."""
    m, goal = problem.plant, problem.objective
    Q, Y, square = cp.Variable(m.A.shape, symmetric=True), cp.Variable(m.Bu.T.shape), cp.Variable()
    S, rate = _diagonal(len(m.Cq)), m.A @ Q + m.Bu @ Y
    corner = rate + rate.T + m.Bp @ S @ m.Bp.T + m.Bd @ m.Bd.T
    form = _arrow(corner, (m.Cq @ Q, S), (m.Ce @ Q, square * np.eye(len(m.Ce))))
    conditions = [form << 0, *_within(Q, Y, goal.disturbance_norm**-2)]
    if goal.min_decay:
        conditions.append(rate + rate.T + 2 * goal.min_decay * Q << 0)
    if radius := goal.max_frequency:
        conditions.append(cp.bmat([[radius * Q, rate], [rate.T, radius * Q]]) >> 0)
    return _root_of_least(square, conditions, solver)


pole_region = design


def attraction(problem: Problem, solver: str) -> float:
    """The largest ellipsoid under the regional sector condition; a design again sets G = F."""
    m, vertices = problem.plant, problem.objective.region_vertices
    Q, Y, square = cp.Variable(m.A.shape, symmetric=True), cp.Variable(m.Bu.T.shape), cp.Variable()
    S = _diagonal(len(m.Cq))
    rate, borders = m.A @ Q + m.Bu @ Y, [(m.Cq @ Q, S)]
    if problem.controller:
        F, U = problem.controller.D, _diagonal(len(m.Bu.T))
        rate = (m.A + m.Bu @ F) @ Q
        borders.append((F @ Q - Y - U @ m.Bu.T, 2 * U))
    form = _arrow(rate + rate.T + m.Bp @ S @ m.Bp.T, *borders)
    conditions = [form << 0, *_within(Q, Y, 1), *_within(Q, vertices, square)]
    return 1 / _root_of_least(square, conditions, solver)


attraction_design = attraction


def anti_windup(problem: Problem, solver: str) -> float:
    """The static design of Grimm and others, in Q, U and the compensator times U."""
    m, K = problem.plant, problem.controller
    A = np.block([[m.A + m.Bu @ K.D @ m.Cy, m.Bu @ K.C], [K.B @ m.Cy, K.A]])
    plant, own = np.split(np.eye(len(A)), [len(m.A)], axis=1)
    Bu, Bp, Bd = plant @ m.Bu, plant @ m.Bp, plant @ m.Bd
    Q, square = cp.Variable(A.shape, symmetric=True), cp.Variable()
    S, U = _diagonal(len(m.Cq)), _diagonal(len(K.D))
    Bw, Dw = cp.Variable(K.Bw.shape), cp.Variable(K.Dw.shape)
    form = _arrow(
        A @ Q + Q @ A.T + Bp @ S @ Bp.T + Bd @ Bd.T,
        (np.hstack([K.D @ m.Cy, K.C]) @ Q + (Bu @ (Dw - U) + own @ Bw).T, 2 * U - Dw - Dw.T),
        (m.Cq @ plant.T @ Q, S),
        (m.Ce @ plant.T @ Q, square * np.eye(len(m.Ce))),
    )
    return _root_of_least(square, [form << 0], solver)


def full_order(problem: Problem, solver: str) -> float:
    """python-control's `hinfsyn`, which needs slycot. It has no solver to choose."""
    import control

    m = problem.plant
    D = np.block([[m.Ded, m.Deu], [m.Dyd, m.Dyu]])
    plant = control.ss(m.A, np.hstack([m.Bd, m.Bu]), np.vstack([m.Ce, m.Cy]), D)
    return float(control.hinfsyn(plant, len(m.Cy), len(m.Bu.T))[2])


def _diagonal(size: int) -> Any:
    return cp.diag(cp.Variable(size, nonneg=True))


def _arrow(corner: Any, *borders: tuple[Any, Any]) -> Any:
    """The matrix whose Schur complement is corner + Σ Xᵀ S⁻¹ X, for the borders (X, S)."""
    rows = [[corner, *(X.T for X, _ in borders)]]
    for i, (X, S) in enumerate(borders):
        rows.append([X, *(np.zeros((X.shape[0], Z.shape[0])) for Z, _ in borders)])
        rows[-1][i + 1] = -S
    return cp.bmat(rows)


def _within(Q: Any, rows: Any, bound: Any) -> list[Any]:
    """y Q⁻¹ yᵀ ≤ bound for each row y, as one LMI."""
    peaks = cp.Variable((rows.shape[0],) * 2, symmetric=True)
    return [cp.bmat([[Q, rows.T], [rows, peaks]]) >> 0, cp.diag(peaks) <= bound]


def _root_of_least(square: cp.Variable, conditions: list[Any], solver: str) -> float:
    value = cp.Problem(cp.Minimize(square), conditions).solve(solver=solver)
    return math.sqrt(value) if 0 < value < math.inf else math.nan
