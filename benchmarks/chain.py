"""Chains of unit masses between two walls, of any size."""

from __future__ import annotations

import numpy as np

import iqcore
from iqcore_plugins.time_varying import TimeVaryingScalar

UNCERTAIN_SPRINGS = 4
DISTURBANCE_NORM = 0.3
_SPREAD = 0.04


def matrices(states: int) -> dict[str, np.ndarray]:
    """Half as many masses as states, in dense coordinates so that no solver gains by sparsity.

    Each mass is tied to the ground too, and each end has an actuator. The disturbance pushes the
    middle mass, and e is its position. Four springs, evenly spaced, may vary by 4% at any rate.
    """
    masses = states // 2
    eye = np.eye(masses)
    stretch = np.eye(masses + 1, masses) - np.eye(masses + 1, masses, -1)
    stiffness = stretch.T @ stretch
    uncertain = stretch[np.linspace(1, masses - 1, UNCERTAIN_SPRINGS).round().astype(int)]
    turn = np.linalg.qr(np.random.default_rng(states).standard_normal((2 * masses,) * 2))[0]
    position, velocity = turn[:masses], turn[masses:]
    force = -(0.5 * eye + stiffness) @ position - (0.2 * eye + 0.05 * stiffness) @ velocity
    return {
        "A": position.T @ velocity + velocity.T @ force,
        "Bp": -_SPREAD * velocity.T @ uncertain.T,
        "Bd": velocity[[masses // 2]].T,
        "Bu": velocity[[0, -1]].T,
        "Cq": uncertain @ position,
        "Ce": position[[masses // 2]],
    }


def analysis(states: int) -> iqcore.Problem:
    """The worst gain of the chain without control."""
    blocks = [TimeVaryingScalar(size=1, bound=1.0)] * UNCERTAIN_SPRINGS
    plant = {name: matrix for name, matrix in matrices(states).items() if name != "Bu"}
    return iqcore.Problem(iqcore.MatrixPlant(**plant), uncertainty=blocks)


def design(states: int, slack: float = 0.01) -> iqcore.Problem:
    """The best gain for bounded disturbances, with forces of at most one."""
    return iqcore.Problem(
        iqcore.MatrixPlant(**matrices(states)),
        uncertainty=[TimeVaryingScalar(size=1, bound=1.0)] * UNCERTAIN_SPRINGS,
        saturation=iqcore.Saturation([1.0, 1.0]),
        objective=iqcore.Objective(disturbance_norm=DISTURBANCE_NORM, slack=slack),
    )
