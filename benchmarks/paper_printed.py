"""The paper's recipe as printed. Its figures are NOT guarantees; they explain the paper's own.

The recipe takes a J-spectral factor Ψ from (v, w) to (z1, z2), turns it into a triangular one
from (v, z2) to (z1, z2), and then feeds that one w. It is kept out of the library on purpose.
"""

from __future__ import annotations

import warnings

import cvxpy as cp
import numpy as np

import iqcore
from iqcore import Controller, Problem, StateSpace

POPOV_AS_PRINTED = StateSpace([[-1]], [[1, 0]], [[0.0198 - 1.98]], [[1.98, -0.9802]])
"""z1 = (1.98 s + 0.0198)/(s + 1) v - 0.9802 w, from the paper's appendix."""


def popov_factor() -> iqcore.SpectralFactor:
    """The J-spectral factor of (7) at α = 1, from the appendix's stable part with Cs corrected."""
    state_and_inputs = StateSpace([[-1]], [[-1, 0]], np.eye(3, 1), np.eye(3, 2, -1))
    middle = [[0, -0.005, 1], [-0.005, 0, 1], [1, 1, -0.01]]
    return iqcore.spectral_factor(state_and_inputs, middle)


def zames_falb_factor(alpha: float, epsilon: float) -> StateSpace:
    """The J-spectral factor of (9) with H = 1/(s + 1), and Remark 2's ε added on v."""
    signals = StateSpace(  # from (v, w) to u, H(u - w), v and w
        [[-alpha, 0], [1, -1]], [[1, 0], [0, -1]], np.eye(4, 2), np.eye(4, 2, -2)
    )
    middle = [[0.01, 0, 0, 1], [0, 0, 0, 1], [0, 0, epsilon, 0], [1, 1, 0, -2.01]]
    return iqcore.spectral_factor(signals, middle, epsilon=0).filter


def triangular(Psi: StateSpace) -> StateSpace:
    """The map from (v, z2) to z1, which is [Ψ11 - Ψ12 Ψ22⁻¹ Ψ21, Ψ12 Ψ22⁻¹]."""
    n = Psi.order
    state, v, z2 = np.split(np.eye(n + 2), [n, n + 1])
    w = (z2 - Psi.C[1:] @ state - Psi.D[1, 0] * v) / Psi.D[1, 1]
    rate = Psi.A @ state + Psi.B @ np.vstack([v, w])
    z1 = Psi.C[:1] @ state + Psi.D[:1] @ np.vstack([v, w])
    return StateSpace(rate[:, :n], rate[:, n:], z1[:, :n], z1[:, n:])


def optimum(problem: Problem, factor: StateSpace, alpha: float) -> float:
    """The least γ in the inequality (25)."""
    gamma = cp.Variable()
    matrix, *_ = _inequality(problem, factor, alpha, gamma)
    _minimize(gamma, [matrix << 0])
    return float(gamma.value)


def design(problem: Problem, factor: StateSpace, alpha: float, gamma: float) -> Controller:
    """A controller with moderate gains, for which the inequality (25) holds strictly at γ."""
    matrix, Q, F, H, inverse_weight = _inequality(problem, factor, alpha, gamma)
    room = cp.Variable()
    strict = [matrix << -room * np.eye(matrix.shape[0]), Q >> room * np.eye(Q.shape[0])]
    bounded = [cp.norm(cp.hstack([F, H])) <= 1e5, cp.trace(Q) + inverse_weight <= 1e6]
    _minimize(-room, strict + bounded)
    if np.linalg.eigvalsh(matrix.value)[-1] >= 0 or np.linalg.eigvalsh(Q.value)[0] <= 0:
        raise RuntimeError(f"the solver's answer does not satisfy (25) at γ = {gamma}")
    gains = np.linalg.solve(Q.value, F.value.T).T, H.value / inverse_weight.value
    return _controller(factor, alpha, *gains)


def _minimize(cost: cp.Expression, constraints: list[cp.Constraint]) -> None:
    with warnings.catch_warnings():  # the infimum is approached only as the gains grow
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")


def _inequality(
    problem: Problem, factor: StateSpace, alpha: float, gamma: float | cp.Variable
) -> tuple[cp.Expression, ...]:
    """The matrix of (25) for one factor, and its unknowns Q, F̂, Ĥ and λ̂.

    The plant has one actuator, one disturbance, one error, no feedthrough and no uncertainty.
    With one factor λ̂₁ = λ̂ is best, so block (3, 3) is -λ̂.
    """
    plant, n = problem.plant, problem.plant.size("x")
    order = n + 1 + factor.order
    Q, F, H = cp.Variable((order, order), PSD=True), cp.Variable((1, order)), cp.Variable((1, 1))
    inverse_weight = cp.Variable()
    xi, unit_w, d, unit_z, unit_e = np.split(np.eye(order + 4), order + np.arange(4))
    x, u, psi = Q[:n] @ xi, Q[n : n + 1] @ xi, Q[n + 1 :] @ xi
    v, w = F @ xi + H @ unit_w, inverse_weight * unit_w
    rate = cp.vstack(
        [
            plant.A @ x + plant.Bu @ (u - w) + plant.Bd @ d,
            v - alpha * u,
            factor.A @ psi + factor.B @ cp.vstack([v, w]),
        ]
    )
    z1 = factor.C @ psi + factor.D @ cp.vstack([v, w])
    half = xi.T @ rate + unit_z.T @ z1 + unit_e.T @ plant.Ce @ x
    weights = inverse_weight * (unit_w.T @ unit_w + unit_z.T @ unit_z)
    weights += gamma * (d.T @ d + unit_e.T @ unit_e)
    return half + half.T - weights, Q, F, H, inverse_weight


def _controller(factor: StateSpace, alpha: float, F: np.ndarray, H: np.ndarray) -> Controller:
    """v = F (x, u, ψ) + H w, with the lag's state u and the factor's state ψ inside."""
    m = 1 + factor.order
    from_v, from_w = np.vstack([1, factor.B[:, :1]]), np.vstack([0, factor.B[:, 1:]])
    own = np.block([[-alpha, np.zeros((1, m - 1))], [np.zeros((m - 1, 1)), factor.A]])
    return Controller(
        A=own + from_v @ F[:, -m:], B=from_v @ F[:, :-m], Bw=from_v @ H + from_w, C=np.eye(1, m)
    )
