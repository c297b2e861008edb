"""The chain's two problems as one would type them into cvxpy. Nothing here is verified."""

from __future__ import annotations

import math

import chain
import cvxpy as cp
import numpy as np


def analysis(states: int, solver: str) -> float:
    """The bounded real lemma, with a scaling for each spring."""
    m = chain.matrices(states)
    A, Bp, Bd, Cq, Ce = (m[name] for name in ("A", "Bp", "Bd", "Cq", "Ce"))
    P, square = cp.Variable(A.shape, symmetric=True), cp.Variable((1, 1))
    scaling, apart = cp.diag(cp.Variable(len(Cq), nonneg=True)), np.zeros((len(Cq), 1))
    form = cp.bmat(
        [
            [A.T @ P + P @ A + Cq.T @ scaling @ Cq + Ce.T @ Ce, P @ Bp, P @ Bd],
            [Bp.T @ P, -scaling, apart],
            [Bd.T @ P, apart.T, -square],
        ]
    )
    # A is stable, so the inequality implies P > 0, and leaving that out is faster.
    return _root_of_least(square, [form << 0], solver)


def design(states: int, solver: str) -> float:
    """The regional sector design in Q and Y = FQ, at G = F, which loses nothing and is smaller."""
    m = chain.matrices(states)
    A, Bp, Bd, Bu, Cq, Ce = (m[name] for name in ("A", "Bp", "Bd", "Bu", "Cq", "Ce"))
    Q, Y = cp.Variable(A.shape, symmetric=True), cp.Variable(Bu.T.shape)
    square, peaks = cp.Variable((1, 1)), cp.Variable((len(Bu.T),) * 2, symmetric=True)
    scaling, apart = cp.diag(cp.Variable(len(Cq), nonneg=True)), np.zeros((len(Cq), 1))
    rate = A @ Q + Bu @ Y
    form = cp.bmat(
        [
            [rate + rate.T + Bp @ scaling @ Bp.T + Bd @ Bd.T, Q @ Cq.T, Q @ Ce.T],
            [Cq @ Q, -scaling, apart],
            [Ce @ Q, apart.T, -square],
        ]
    )
    region = [cp.bmat([[Q, Y.T], [Y, peaks]]) >> 0, cp.diag(peaks) <= chain.DISTURBANCE_NORM**-2]
    return _root_of_least(square, [form << 0, *region], solver)


def _root_of_least(square: cp.Variable, conditions: list[cp.Constraint], solver: str) -> float:
    value = cp.Problem(cp.Minimize(square[0, 0]), conditions).solve(solver=solver)
    return math.sqrt(value) if 0 <= value < math.inf else math.nan
