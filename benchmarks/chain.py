"""Chains of unit masses between two walls, of any size, and a problem on them for each job."""

from __future__ import annotations

import attrs
import numpy as np

import iqcore
from iqcore_plugins.constant_scalar import ConstantScalar
from iqcore_plugins.time_varying import TimeVaryingScalar

SPRINGS = 4
_SPREAD = 0.04
_VARYING = [TimeVaryingScalar(size=1, bound=1.0)] * SPRINGS
_LIMITS = iqcore.Saturation([1.0, 1.0])
_ENDS, _NEXT_TO_ENDS = [0, -1], [1, -2]


def coordinates(states: int) -> list[np.ndarray]:
    """The masses' positions and velocities. They are dense, so no solver gains by sparsity."""
    turn = np.linalg.qr(np.random.default_rng(states).standard_normal((states, states)))[0]
    return np.split(turn, 2)


def matrices(
    states: int, springs: int = SPRINGS, pushed: list[int] | None = None, ends: float = 0.5
) -> dict[str, np.ndarray]:
    """Half as many masses as states, with an actuator at each end.

    Each mass is tied to the ground too, the outer two with the stiffness `ends`. The disturbance
    acts on the masses `pushed`, by default the middle one, and e is their position. Some springs,
    evenly spaced, may be off by 4%.
    """
    masses = states // 2
    pushed = pushed or [masses // 2]
    eye = np.eye(masses)
    stretch = np.eye(masses + 1, masses) - np.eye(masses + 1, masses, -1)
    stiffness = stretch.T @ stretch
    ground = np.diag([ends, *[0.5] * (masses - 2), ends])
    uncertain = stretch[np.linspace(1, masses - 1, springs).round().astype(int)]
    position, velocity = coordinates(states)
    force = -(ground + stiffness) @ position - (0.2 * eye + 0.05 * stiffness) @ velocity
    return {
        "A": position.T @ velocity + velocity.T @ force,
        "Bp": -_SPREAD * velocity.T @ uncertain.T,
        "Bd": velocity[pushed].T,
        "Bu": velocity[_ENDS].T,
        "Cq": uncertain @ position,
        "Ce": position[pushed],
    }


def _plant(given: dict[str, np.ndarray], *without: str) -> iqcore.MatrixPlant:
    return iqcore.MatrixPlant(**{name: M for name, M in given.items() if name not in without})


def analysis(states: int) -> iqcore.Problem:
    """The worst gain without control, while the springs vary at any rate."""
    return iqcore.Problem(_plant(matrices(states), "Bu"), _VARYING)


def parameters(count: int) -> iqcore.Problem:
    """The worst gain of 80 states without control, over `count` constant springs."""
    blocks = [ConstantScalar(size=1, bound=1.0)] * count
    return iqcore.Problem(_plant(matrices(80, count), "Bu"), blocks)


def design(states: int) -> iqcore.Problem:
    """The state feedback with the best gain for bounded disturbances."""
    goal = iqcore.Objective(disturbance_norm=0.3)
    return iqcore.Problem(_plant(matrices(states)), _VARYING, _LIMITS, objective=goal)


def pole_region(states: int) -> iqcore.Problem:
    """The same, with the slowest modes made to decay faster than their own rate of 0.1."""
    problem = design(states)
    goal = attrs.evolve(problem.objective, min_decay=0.1 + 0.3 / states, max_frequency=4.0)
    return attrs.evolve(problem, objective=goal)


def attraction_design(states: int) -> iqcore.Problem:
    """The state feedback with the largest region of attraction, if the outer masses topple."""
    position, velocity = coordinates(states)
    goal = iqcore.Objective(region_vertices=np.vstack([position[_ENDS], velocity[_ENDS]]))
    plant = _plant(matrices(states, ends=-2.5), "Bd", "Ce")
    return iqcore.Problem(plant, _VARYING, _LIMITS, objective=goal)


def attraction(states: int) -> iqcore.Problem:
    """That region, under a PD law at each end."""
    position, velocity = coordinates(states)
    law = iqcore.Controller(D=-(4 * position + 2 * velocity)[_ENDS])
    return attrs.evolve(attraction_design(states), controller=law)


def anti_windup(states: int) -> iqcore.Problem:
    """A PI loop on the position of each outer mass, which is also where d and e are."""
    given, eye = matrices(states, pushed=_ENDS), np.eye(2)
    law = iqcore.Controller(A=0 * eye, B=eye, C=-0.3 * eye, D=-3 * eye, measurement="output")
    return iqcore.Problem(_plant(given | {"Cy": given["Ce"]}), _VARYING, _LIMITS, law)


def regional_anti_windup(states: int) -> iqcore.Problem:
    """The same for bounded disturbances, which are large enough to saturate the actuators."""
    return attrs.evolve(anti_windup(states), objective=iqcore.Objective(disturbance_norm=1.0))


def _sensed(states: int) -> dict[str, np.ndarray]:
    """d and e are next to the ends, whose positions are measured. Noise joins d, and effort e."""
    given, eye = matrices(states, pushed=_NEXT_TO_ENDS), np.eye(2)
    return given | {
        "Bd": np.hstack([given["Bd"], 0 * given["Bd"]]),
        "Ce": np.vstack([given["Ce"], 0 * given["Ce"]]),
        "Deu": np.vstack([0 * eye, 0.1 * eye]),
        "Cy": coordinates(states)[0][_ENDS],
        "Dyd": np.hstack([0 * eye, 0.1 * eye]),
    }


def full_order(states: int) -> iqcore.Problem:
    """H∞ output feedback of any order, without uncertainty."""
    form = iqcore.Design(measurement="output")
    return iqcore.Problem(_plant(_sensed(states), "Bp", "Cq"), design=form)


def fixed_order(states: int) -> iqcore.Problem:
    """Output feedback of order 4, while the springs vary."""
    form = iqcore.Design(measurement="output", order=4)
    return iqcore.Problem(_plant(_sensed(states)), _VARYING, design=form)
