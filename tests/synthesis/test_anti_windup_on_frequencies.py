"""The frequency inequality of a compensator has the LMI's optimum, and alternation lowers it."""

import attrs
import numpy as np
import pytest
from scipy import linalg

from iqcore import Controller, MatrixPlant, Problem, Saturation, Settings, anti_windup, verify
from iqcore._synthesis.starts import convex
from iqcore_plugins.delay import Delay
from iqcore_plugins.sector import SectorBounded
from iqcore_plugins.time_varying import TimeVaryingScalar

SECTOR = {"saturation": ["sector"]}


def chain(masses, block=None, step=None):
    """A PI loop on the first mass of a chain, whose last spring may be uncertain."""
    eye = np.eye(masses)
    stiffness = 2.5 * eye - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * eye, eye], [-stiffness, -0.2 * eye - 0.05 * stiffness]])
    position, velocity = np.split(np.eye(2 * masses), 2)
    B = np.vstack([velocity[0], 0.1 * velocity[-1]]).T
    if step:
        held = linalg.expm(step * np.pad(np.hstack([A, B]), ((0, 2), (0, 0))))
        A, B = np.hsplit(held[:-2], [2 * masses])
    uncertain = {"Bp": B[:, 1:], "Cq": position[-1:]} if block else {}
    first = position[:1]
    plant = MatrixPlant(
        A, Bu=B[:, :1], Bd=B[:, :1], Ce=first, Cy=first, sample_time=step, **uncertain
    )
    law = Controller(A=1 if step else 0, B=step or 1, C=-0.3, D=-3, measurement="output")
    return Problem(plant, block or (), Saturation(1), law)


def two_pi_loops(units=(1.0, 1.0)):
    """The example of Mulder, Kothare and Morari, with the actuators in these units."""
    G, eye, T = np.array([[0.4, -0.5], [-0.3, 0.4]]), np.eye(2), np.diag(units)
    plant = MatrixPlant(-0.01 * eye, Bu=np.linalg.inv(T), Ce=-G, Cy=-G, Ded=eye, Dyd=eye)
    gain = T @ np.linalg.inv(G) / 20
    law = Controller(B=eye, C=gain / 100, D=gain, measurement="output")
    return Problem(plant, (), Saturation(list(units)), law)


def with_goal(problem, **fields):
    return attrs.evolve(problem, objective=attrs.evolve(problem.objective, **fields))


@pytest.mark.parametrize(
    "problem",
    [
        chain(2, TimeVaryingScalar(1, 1.0)),
        chain(2, SectorBounded(1, 0.5, 1.5, time_varying=True)),
        chain(2, step=0.02),
    ],
    ids=["uncertain", "off centre", "discrete"],
)
def test_the_optimum_is_that_of_the_lmi(problem):
    problem = with_goal(problem, slack=1e-3)
    by_lmi = anti_windup(problem, SECTOR, settings=Settings(route="lmi"))
    found = anti_windup(problem, SECTOR)
    assert found.gamma > 1.1 * found.lower_bound
    assert found.gamma == pytest.approx(by_lmi.gamma, rel=3e-3)
    assert verify(found)


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e3, 1e-2)])
def test_dynamic_multipliers_beat_the_published_sector_optimum_in_any_units(units):
    """The sector condition gives 1.554, and its compensator has 1.325 with these multipliers."""
    result = anti_windup(two_pi_loops(units))
    assert result.gamma < 1.318
    assert not result.controller.Dw.diagonal().any()
    assert verify(result)


def test_max_gamma_is_spent_on_a_better_posed_loop():
    """At the optimum, the determinant of I - Dw is below 0.002."""
    result = anti_windup(with_goal(two_pi_loops(), max_gamma=30))
    assert np.linalg.det(np.eye(2) - result.controller.Dw) > 0.005
    assert result.gamma <= 30


@pytest.mark.parametrize(
    ("order", "masses"), [("static", 20), pytest.param("plant", 10, marks=pytest.mark.slow)]
)
def test_a_large_plant_needs_no_lmi(order, masses, monkeypatch):
    monkeypatch.setattr(convex.ConvexDesign, "best_guarantee", None)
    problem = chain(masses, TimeVaryingScalar(1, 1.0))
    result = anti_windup(problem, order=order)
    assert result.gamma < 0.8 * anti_windup(problem, SECTOR).gamma
    assert result.controller.order == (1 if order == "static" else 1 + 2 * masses)
    assert verify(result)


def test_a_delay_gets_its_dynamic_multiplier():
    plant = MatrixPlant(
        [[0, 1], [-1, -0.6]], Bd=[0, 1], Bu=[0, 0], Bp=[0, 1], Cq=[0, 0], Dqu=1,
        Ce=[1, 0], Cy=[1, 0],
    )  # fmt: skip
    law = Controller(A=0, B=1, C=-0.15, D=-0.4, measurement="output")
    result = anti_windup(Problem(plant, Delay(1, 0.5), Saturation(1), law))
    assert result.gamma <= 1.011 * result.lower_bound
    assert verify(result)


def test_stability_alone_needs_and_gets_a_compensator():
    law = Controller(A=0, B=1, C=-2, D=-2, measurement="output")
    result = anti_windup(Problem(MatrixPlant(-0.5, Bu=1, Cy=1), (), Saturation(1), law))
    assert verify(result)
    assert result.controller.Bw @ law.C < 0  # the integrator leaks while the actuator is saturated
