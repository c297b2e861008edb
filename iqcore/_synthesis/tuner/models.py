"""Smaller plants to tune on, so that the cost of a step does not depend on the plant's order.

They are LQG-balanced truncations: balanced as by Moore (1981), with the solutions of two Riccati
equations for Gramians. That keeps what matters under feedback, unstable and lightly damped modes
first. A design is certified on the plant itself.
"""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from iqcore._linear.arrays import Array, block_diagonal
from iqcore._linear.reduction import balancing
from iqcore._linear.riccati import solve_riccati
from iqcore._linear.scaling import eigenvalue_scales, rescaled
from iqcore._linear.statespace import StateSpace
from iqcore._model.design import Design
from iqcore._model.measures import DecayRate
from iqcore._model.plant import PLANT_LAYOUT, MatrixPlant, matrices_of
from iqcore._model.problem import Problem
from iqcore._synthesis.starts.generalized import damped_gains

_LEAST_ORDER = 32
"""Below this order, the time of a step is the interpreter's."""
_TOLERANCES = (1e-3, 1e-5)
"""On the characteristic value of a state that is left out, when every channel has a gain of one."""
_MOST_KEPT = 0.7


def models_of(problem: Problem) -> Iterator[Problem]:
    """The problem on ever more faithful plants, and last on its own."""
    plant = problem.plant
    if len(plant.A) >= _LEAST_ORDER and _may_use_a_model(problem):
        (left, right, values), last = _lqg_balancing(problem), 0
        for tolerance in _TOLERANCES:
            if last < (order := int((values > tolerance).sum())) <= _MOST_KEPT * len(plant.A):
                last = order
                yield attrs.evolve(problem, plant=_projected(plant, left[:order], right[:, :order]))
    yield problem


def _may_use_a_model(problem: Problem) -> bool:
    """Not if states or poles are spoken of, nor if Riccati equations leave nothing to tune."""
    goal, design = problem.objective, problem.design
    names_states = design.measurement == "state" or goal.region_vertices is not None
    names_poles = goal.min_decay or goal.min_damping or isinstance(problem._measure, DecayRate)
    has_blocks = problem.uncertainty or problem.saturation is not None
    exact = design == Design(measurement="output") and not has_blocks
    return not (names_states or names_poles or exact)


def _lqg_balancing(problem: Problem) -> tuple[Array, Array, Array]:
    """As `balancing` gives it. No state is kept if a Riccati equation has no solution."""
    P = problem.plant
    B, C = np.hstack([P.Bp, P.Bd, P.Bu]), np.vstack([P.Cq, P.Ce, P.Cy])
    image = problem._time.continuous(StateSpace(P.A, B, C, np.zeros((len(C), len(B.T)))))
    scales = eigenvalue_scales(image.A)
    G = _of_unit_gain(rescaled(image, scales))
    sight, reach = _cost_to_go(G.A, G.B, G.C), _cost_to_go(G.A.T, G.C.T, G.B.T)
    if sight is None or reach is None:
        return P.A[:0], P.A[:, :0], np.zeros(0)
    left, right, values = balancing(reach, sight)
    return left / scales, scales[:, None] * right, values


def _cost_to_go(A: Array, B: Array, C: Array) -> Array | None:
    return solve_riccati(A, B, block_diagonal(C.T @ C, np.eye(len(B.T)))).X


def _of_unit_gain(system: StateSpace) -> StateSpace:
    """With each input and output in units of its gain, where no resonance decides that."""
    _, sizes = damped_gains(attrs.evolve(system, D=0 * system.D))
    outputs = sizes.max(axis=1)
    outputs[outputs == 0] = 1
    inputs = (sizes / outputs[:, None]).max(axis=0)
    inputs[inputs == 0] = 1
    return np.diag(1 / outputs) @ system @ np.diag(1 / inputs)


def _projected(plant: MatrixPlant, left: Array, right: Array) -> MatrixPlant:
    """Every feedthrough stays as it is, in discrete time too."""
    matrices = matrices_of(plant)
    for name, (rows, columns) in PLANT_LAYOUT.items():
        matrices[name] = left @ matrices[name] if rows == "x" else matrices[name]
        matrices[name] = matrices[name] @ right if columns == "x" else matrices[name]
    return MatrixPlant(**matrices, labels=None, sample_time=plant.sample_time)
