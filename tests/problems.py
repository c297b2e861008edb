"""Small problems with known answers, shared by the tests of analysis and synthesis."""

import attrs
import numpy as np
from scipy import linalg

from iqcore import Controller, MatrixPlant, Objective, Problem, Saturation, load_example
from iqcore_plugins.time_varying import TimeVaryingScalar

CART_FLOOR = 181.1424


def with_goal(problem, **goal):
    return attrs.evolve(problem, objective=attrs.evolve(problem.objective, **goal))


def cart_under_lqr(weight):
    """The cart under the regulator that puts this weight on the pendulum's angle."""
    problem = load_example("cart")
    A, B, C = problem.plant.A, problem.plant.Bu, problem.plant.Ce
    X = linalg.solve_continuous_are(A, B, weight * C.T @ C, np.eye(1))
    return attrs.evolve(problem, controller=Controller(D=-B.T @ X))


def varying_pole(bound):
    """dx/dt = (δ - 1) x + d and e = x, whose gain is 1 / (1 - bound)."""
    return Problem(MatrixPlant(-1, Bp=1, Cq=1, Bd=1, Ce=1), TimeVaryingScalar(1, bound))


def unstable_scalar(gain=None, **goal):
    """dx/dt = x + d + sat(u) with |sat(u)| ≤ 1, which can be brought back only from |x| < 1."""
    plant = MatrixPlant(1, Bd=1, Bu=1, Ce=[[1], [0]], Deu=[[0], [0.1]])
    controller = None if gain is None else Controller(D=-gain)
    return Problem(plant, (), Saturation(1), controller, Objective(**goal))


def oscillator(bound=0.1, **goal):
    """A mass on a spring of varying stiffness, with a limited actuator whose effort is in e."""
    plant = MatrixPlant(
        [[0, 1], [-1, -0.4]], Bp=[0, 1], Cq=[1, 0], Bd=[0, 1], Bu=[0, 1],
        Ce=[[1, 0], [0, 0]], Deu=[[0], [0.3]],
    )  # fmt: skip
    return Problem(plant, TimeVaryingScalar(1, bound), Saturation(1), objective=Objective(**goal))


def in_units(problem, states, time, u, d, e, block):
    """The same problem with each signal divided by its unit. Its gain is d / e times the old one.

    `states` maps the new state to the old one, and time is counted in units of `time`.
    """
    plant, T = problem.plant, np.asarray(states, dtype=float)
    into, out_of = {"p": block, "d": d, "u": u}, {"q": block, "e": e}
    matrices = {"A": time * np.linalg.solve(T, plant.A @ T)}
    for i, unit in into.items():
        matrices[f"B{i}"] = time * unit * np.linalg.solve(T, getattr(plant, f"B{i}"))
    for o, unit in out_of.items():
        matrices[f"C{o}"] = getattr(plant, f"C{o}") @ T / unit
        matrices |= {f"D{o}{i}": getattr(plant, f"D{o}{i}") * into[i] / unit for i in into}
    norm, K, limits = problem.objective.disturbance_norm, problem.controller, problem.saturation
    return Problem(
        MatrixPlant(**matrices),
        problem.uncertainty,
        limits and Saturation(lower=limits.lower / u, upper=limits.upper / u),
        K and Controller(D=K.D @ T / u),
        Objective(disturbance_norm=norm and norm / d / time**0.5),
    )


def nominal_poles(result):
    """From the matrices alone, for a state feedback on a plant whose blocks are centred on zero."""
    plant, K = result.problem.plant, result.controller
    return np.linalg.eigvals(np.block([[plant.A + plant.Bu @ K.D, plant.Bu @ K.C], [K.B, K.A]]))
