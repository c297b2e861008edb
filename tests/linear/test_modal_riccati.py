"""The Riccati equation in modal coordinates, and the modes and grid of a large system."""

import numpy as np
import pytest
from scipy import linalg

import iqcore
from iqcore._analysis.methods import kyp
from iqcore._linear.modal_riccati import solve_modal_riccati
from iqcore._linear.response import Response, peak_gain


def resonant(damping, n=40, inputs=3):
    """Resonances and real poles in dense coordinates."""
    rng = np.random.default_rng(0)
    pairs = [w * np.array([[-damping, 1], [-1, -damping]]) for w in np.geomspace(1, 3, n // 2 - 2)]
    turn = np.eye(n) + rng.standard_normal((n, n)) / n
    A = turn @ linalg.block_diag(*pairs, -0.1, -1, -2, -30) @ np.linalg.inv(turn)
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((2, n))
    return iqcore.StateSpace(A, B, C, rng.standard_normal((2, inputs)))


def bounded_real(G, share):
    rows, weights = np.hstack([G.C, G.D]), np.r_[np.zeros(G.order), np.ones(G.shape[1])]
    return rows.T @ rows - np.diag(weights) * (share * peak_gain(G)[0]) ** 2


@pytest.mark.parametrize("share", [2, 1.0001])
@pytest.mark.parametrize("damping", [0.2, 1e-4])
def test_it_solves_the_equation_close_to_the_norm(damping, share):
    G = resonant(damping)
    supply, n = bounded_real(G, share), G.order
    X = solve_modal_riccati(Response(G).modes, G.B, supply)
    K = X @ G.B + supply[:n, n:]
    residual = G.A.T @ X + X @ G.A + supply[:n, :n] - K @ np.linalg.solve(supply[n:, n:], K.T)
    assert np.abs(residual).max() < 1e-9 * np.abs(X).max()


def test_there_is_no_solution_below_the_norm():
    G = resonant(0.01)
    assert solve_modal_riccati(Response(G).modes, G.B, bounded_real(G, 0.99)) is None


def test_a_large_loop_is_proved_without_the_hamiltonian(monkeypatch):
    monkeypatch.delattr(kyp, "solve_riccati")
    G = resonant(0.01, n=60)
    result = iqcore.analyze(iqcore.Problem(iqcore.MatrixPlant(G.A, Bd=G.B, Ce=G.C, Ded=G.D)))
    assert result.lower_bound < result.gamma < 1.001 * result.lower_bound


def test_the_hamiltonian_takes_over_from_a_wrong_solution(monkeypatch):
    monkeypatch.setattr(kyp, "solve_modal_riccati", lambda modes, B, supply: np.eye(len(B)))
    G = resonant(0.01)
    result = iqcore.analyze(iqcore.Problem(iqcore.MatrixPlant(G.A, Bd=G.B, Ce=G.C, Ded=G.D)))
    assert result.gamma < 1.001 * result.lower_bound


@pytest.mark.parametrize("damping", [0.2, 1e-4])
def test_the_grid_has_a_point_well_within_every_resonance(damping):
    response = Response(resonant(damping, n=120))
    poles = response.poles[response.poles.imag > 0]
    distances = np.abs(response.grid()[:, None] - poles.imag).min(axis=0)
    assert (distances < -poles.real / 5).all()


def test_a_large_defective_system_has_its_response_from_the_schur_form():
    G = resonant(0.1, n=70)
    G = iqcore.StateSpace(np.triu(G.A, 1) - np.eye(70), G.B, G.C, G.D)
    response = Response(G)
    assert response.modes is None
    assert response(np.array([2.0]))[0] == pytest.approx(G(2j), rel=1e-9)
