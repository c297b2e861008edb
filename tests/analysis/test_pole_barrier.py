"""The barrier of a pole region, and the Riccati design that uses it."""

import numpy as np
import pytest
from problems import nominal_poles, oscillator

from iqcore import MatrixPlant, Objective, Problem, Saturation, Settings, synthesize
from iqcore._analysis.methods.regional.pole_barrier import PoleBarrier
from iqcore._analysis.selection import select
from iqcore._search.budget import Budget
from iqcore._synthesis.starts.riccati import design_by_riccati

RICCATI = Settings(route="riccati")


@pytest.mark.parametrize(
    "limits", [{"min_decay": 2.0}, {"min_damping": 0.9}, {"max_frequency": 3.0, "min_decay": 1.0}]
)
def test_the_derivatives_are_those_of_the_value(limits):
    rng = np.random.default_rng(3)
    A, B = rng.normal(size=(5, 5)) - 3 * np.eye(5), rng.normal(size=(5, 2))
    barrier, step, h = PoleBarrier(Objective(**limits)), rng.normal(size=10), 1e-4
    low, now, high = (barrier.value(A + t * B @ step.reshape(2, 5), 1.0, 3.0) for t in (-h, 0, h))
    gradient, hessian, _ = barrier.slopes(A, B, 1.0, 3.0)
    assert gradient @ step == pytest.approx((high - low) / (2 * h), rel=1e-4)
    assert step @ hessian @ step == pytest.approx((high - 2 * now + low) / h**2, rel=1e-3)


@pytest.mark.parametrize(("limits", "k"), [({"min_decay": 4.0}, 3), ({"max_frequency": 1.5}, 0.5)])
def test_a_limit_on_one_pole_costs_what_it_must(limits, k):
    """u = -kx puts the pole at -1 - k, and has the gain √(1 + k²)/(1 + k), least at k = 1."""
    plant = MatrixPlant(-1, Bd=1, Bu=1, Ce=[[1], [0]], Deu=[[0], [1]])
    goal = Objective(disturbance_norm=0.1, **limits)
    result = synthesize(Problem(plant, (), Saturation(1), objective=goal), settings=RICCATI)
    best = (1 + k**2) ** 0.5 / (1 + k)
    assert best <= result.gamma <= 1.01 * best


def test_every_limit_holds_at_once():
    problem = oscillator(disturbance_norm=1.0, min_decay=0.6, min_damping=0.6, max_frequency=4.0)
    proof = design_by_riccati(problem, select(problem, None, None), Budget(RICCATI))
    poles = nominal_poles(proof.result)
    assert (-poles.real >= 0.6 * np.maximum(1, np.abs(poles))).all()
    assert (np.abs(poles) <= 4).all()


def test_the_entry_mirrors_the_slow_poles_and_leaves_the_others():
    A, B = np.diag([-0.2, -3.0]), np.array([[1e-3], [1.0]])
    K = PoleBarrier(Objective(min_decay=0.5)).entry(A, B)
    assert np.sort(np.linalg.eigvals(A + B @ K).real) == pytest.approx([-3.0, -0.8])
