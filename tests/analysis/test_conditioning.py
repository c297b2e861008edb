"""The coordinates and time scales of a loop do not keep it from a tight certificate."""

import attrs
import numpy as np
import pytest
from claims import rejected
from scipy import linalg

import iqcore
from iqcore import Controller, MatrixPlant, Objective, Problem, Saturation, StateSpace, analyze
from iqcore_plugins.constant_scalar import ConstantScalar


def assert_tight(result, gain):
    assert result.status == "certified", result.message
    assert gain * (1 - 1e-5) <= result.gamma <= 1.02 * gain


def drawn(rng):
    """Modes over six decades in random coordinates, and their gain from the modal form."""
    sizes = 10 ** np.r_[-3, 3, rng.uniform(-3, 3, rng.integers(0, 5))]
    damping = 10 ** rng.uniform(-2, 0, len(sizes))
    pairs = zip(sizes, damping, strict=True)
    A = linalg.block_diag(*(-w if z > 0.4 else [[-z * w, w], [-w, -z * w]] for w, z in pairs))
    n, (outputs, inputs) = len(A), rng.integers(1, 3, 2)
    B = rng.standard_normal((n, inputs)) * -np.diag(A)[:, None]
    C, D = rng.standard_normal((outputs, n)), rng.standard_normal((outputs, inputs))
    near = sizes * (1 + damping * np.linspace(-3, 3, 241)[:, None])
    s = 1j * np.r_[0, np.geomspace(1e-5, 1e6, 600), near.ravel()]
    response = C @ np.linalg.solve(s[:, None, None] * np.eye(n) - A, B[None]) + D
    U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    T = 10 ** rng.uniform(-3, 3, (n, 1)) * (U * 10 ** rng.uniform(0, 2, n)) @ V
    back = np.linalg.inv(T)
    plant = MatrixPlant(T @ A @ back, Bd=T @ B, Ce=C @ back, Ded=D)
    return plant, np.linalg.norm(response, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("seed", range(30))
def test_a_random_stable_loop_certifies_within_two_percent_of_its_norm(seed):
    plant, gain = drawn(np.random.default_rng(seed))
    result = analyze(Problem(plant))
    assert result.status == "certified", result.message
    # Rounding the changed matrices moves the true gain by up to about 1e-4.
    assert 0.999 * gain <= result.gamma <= 1.02 * gain


@pytest.mark.parametrize("gap", [1e-4, 1e-8])
def test_the_difference_of_two_close_models(gap):
    a, b = 2.0, 2.0 + gap
    result = analyze(Problem(MatrixPlant(np.diag([-a, -b]), Bd=[1, 1], Ce=[1, -1])))
    assert_tight(result, (b - a) / (a * b))


def two_carts(**more):
    """Under -100 ((s + 1)/(0.001 s + 1))³, a force on the far cart moves it by 1/100 at most."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]]
    far, spring = [0, 1, 0, 0], {"Bp": [0, 0, -1, 1], "Cq": [1, -1, 0, 0]}
    plant = MatrixPlant(A, Bu=[0, 0, 1, 0], Bd=[0, 0, 0, 1], Ce=far, Cy=far, **spring)
    lead = StateSpace(-1000, 1000, -999, 1000)
    K = Controller.from_system(-100 * (lead @ lead @ lead))
    return Problem(plant, ConstantScalar(1, 0.2), controller=K, **more)


def test_a_lead_controller_is_certified_in_a_basis_that_the_file_keeps(tmp_path):
    result = analyze(two_carts(), settings=iqcore.Settings(route="riccati"))
    assert_tight(result, 0.01)
    iqcore.save_result(result, tmp_path / "lead.json")
    assert iqcore.verify(tmp_path / "lead.json")
    assert iqcore.verify(tmp_path / "lead.json", exact=True)
    saved = result.certificate
    assert saved.basis is not None
    rejected(result, "dissipation", gamma=0.0099, lower_bound=None, small_signal_gain=None)
    rejected(result, "P is not the matrix", certificate=attrs.evolve(saved, P=2 * saved.P))
    singular = attrs.evolve(saved, basis=0 * saved.basis, P=0 * saved.P, P_in_basis=0 * saved.P)
    assert not iqcore.verify(attrs.evolve(result, certificate=singular))


@pytest.mark.parametrize("goal", [{"disturbance_norm": 0.5}, {"region_vertices": [[1, 0]]}])
def test_a_regional_claim_does_not_depend_on_the_coordinates(goal):
    def result_in(T):
        back = np.linalg.inv(T)
        B, A = T @ [[0], [1]], T @ [[0, 1], [1, -1]] @ back
        plant = MatrixPlant(A, Bu=B, Bd=B, Ce=back[:1])
        moved = {k: v @ T.T if k == "region_vertices" else v for k, v in goal.items()}
        K = Controller(D=[[-3, -2]] @ back)
        return analyze(Problem(plant, (), Saturation(1), K, Objective(**moved)), "regional_sector")

    plain, skewed = result_in(np.eye(2)), result_in(np.array([[1, 1], [1, 1 + 1e-6]]))
    assert skewed.status == "certified", skewed.message
    assert (skewed.gamma or skewed.region_scale) == pytest.approx(
        plain.gamma or plain.region_scale, rel=0.02
    )


def test_a_measurement_that_depends_on_the_actuator():
    """With y = x + u and u = -3y, u is -3x/4."""
    plant = MatrixPlant(-1, Bd=1, Bu=1, Ce=1, Cy=1, Dyu=1)
    result = analyze(Problem(plant, controller=Controller(D=-3, measurement="output")))
    assert_tight(result, 1 / 1.75)
    assert iqcore.verify(result, exact=True)
    for gain, limits in ((1, None), (2, Saturation(1))):
        with pytest.raises(iqcore.InputError, match="algebraic loop"):
            Problem(plant, (), limits, Controller(D=gain, measurement="output"))
