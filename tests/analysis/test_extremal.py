"""Claims with conditions on P, proved from the extremal solutions of the Riccati equation."""

import numpy as np
import pytest
from kit_cases import kinked
from scipy import linalg

import iqcore
from iqcore import MatrixPlant, Objective, Problem, Settings, analyze
from iqcore._analysis import search
from iqcore._analysis.methods.extremal import Extremal
from iqcore_plugins.time_varying import TimeVaryingScalar


def drawn(seed, states, step=None, without=()):
    """A stable plant in skewed units, with two channels each in p, q, d and e."""
    rng = np.random.default_rng(seed)
    units, normal = 10 ** rng.uniform(-2, 2, states), rng.standard_normal
    A = normal((states, states)) / states**0.5
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(states)
    A = linalg.expm(step * A) if step else A
    inputs = normal((states, 4)) * units[:, None] * (step or 1) / states**0.5
    outputs = normal((4, states)) / units
    given = {"Bp": 0.1 * inputs[:, :2], "Bd": inputs[:, 2:], "Cq": outputs[:2], "Ce": outputs[2:]}
    given["Dep"] = 0.2 * normal((2, 2))
    given = {name: M for name, M in given.items() if name not in without}
    return MatrixPlant(A * units[:, None] / units, sample_time=step, **given)


@pytest.fixture
def without_lmi(monkeypatch):
    """An analysis that has no other method to fall back on."""

    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(search, "METHODS", (Extremal(),))
            return analyze(*arguments, settings=Settings(gap=None))

    return run


@pytest.mark.parametrize(
    ("measure", "step", "block"),
    [
        ("h2", None, TimeVaryingScalar(1, 1.0)),
        ("h2", 0.3, TimeVaryingScalar(1, 1.0)),
        ("energy_to_peak", 0.3, TimeVaryingScalar(1, 1.0)),
        ("energy_to_peak", None, TimeVaryingScalar(1, 1.0)),
        ("peak_to_peak", None, TimeVaryingScalar(1, 1.0)),
    ],
)
def test_the_gain_is_that_of_the_lmi(measure, step, block, without_lmi):
    problem = Problem(drawn(1, 3, step), [block] * 2, objective=Objective(measure=measure))
    multiplier = "time_varying"
    reference = analyze(problem, multiplier, settings=Settings(route="lmi", gap=None))
    result = without_lmi(problem, multiplier)
    assert result.gamma == pytest.approx(reference.gamma, rel=2e-3)
    assert iqcore.verify(result)


@pytest.mark.parametrize("measure", ["h2", "energy_to_peak"])
def test_seventy_states_get_the_norm_that_the_gramian_gives(measure):
    plant = drawn(2, 70, without=("Bp", "Cq", "Dep"))
    gramian = linalg.solve_continuous_lyapunov(plant.A, -plant.Bd @ plant.Bd.T)
    variances = np.linalg.eigvalsh(plant.Ce @ gramian @ plant.Ce.T)
    norm = np.sqrt(variances.sum() if measure == "h2" else variances.max())
    result = analyze(Problem(plant, objective=Objective(measure=measure)))
    assert norm <= result.gamma <= 1.002 * norm


@pytest.mark.parametrize(("pole", "gain"), [(-1, 0.5), (0.5, 2.0), (5.0, None)])
def test_a_block_without_a_centre_needs_a_positive_storage(pole, gain, without_lmi):
    """The last loop meets the frequency inequality too, and is unstable."""
    plant = MatrixPlant(pole, Bp=-1, Bd=1, Cq=1, Ce=1)
    result = without_lmi(Problem(plant, kinked()))
    assert result.gamma == (gain and pytest.approx(gain, rel=2e-3))
