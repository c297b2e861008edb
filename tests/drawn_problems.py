"""Seeded problems for the tests that set simulations against certificates."""

import numpy as np
from scipy.linalg import solve_continuous_are

from iqcore import Controller, MatrixPlant, Objective, Problem, Saturation, StateSpace
from iqcore_plugins.constant_scalar import ConstantScalar
from iqcore_plugins.delay import Delay
from iqcore_plugins.lti_dynamic import LtiDynamic
from iqcore_plugins.polytope import Polytope
from iqcore_plugins.rate_bounded import RateBoundedScalar
from iqcore_plugins.sector import SectorBounded
from iqcore_plugins.time_varying import TimeVaryingFull, TimeVaryingScalar
from iqcore_plugins.zames_falb import SlopeRestricted

# Each makes a block whose norm is about b.
KINDS = {
    "time_varying_scalar": lambda rng, b: TimeVaryingScalar(int(rng.integers(1, 3)), b),
    "time_varying_full": lambda rng, b: TimeVaryingFull(1, 2, b),
    "sector": lambda rng, b: SectorBounded(1, b * rng.uniform(-1, 0.3), b, rng.random() < 0.5),
    "slope": lambda rng, b: SlopeRestricted(1, b * rng.uniform(-1, 0.3), b, rng.random() < 0.5),
    "constant_scalar": lambda rng, b: ConstantScalar(int(rng.integers(1, 3)), b),
    "rate_bounded_scalar": lambda rng, b: RateBoundedScalar(1, b, b * 10 ** rng.uniform(-1.5, 0)),
    "lti_dynamic": lambda rng, b: LtiDynamic(2, 1, b),
    "polytope": lambda rng, b: Polytope(b * rng.uniform(-0.7, 0.7, (3, 1, 2))),
    "delay": lambda rng, b: Delay(1, rng.uniform(0.3, 1.5)),
}


def dynamics(rng, growth):
    """Two or three states, with an oscillating mode whose real part is `growth`."""
    order, turn = int(rng.integers(2, 4)), rng.uniform(0.7, 2)
    A = np.diag(np.r_[growth, growth, -rng.uniform(0.5, 3)][:order])
    A[0, 1], A[1, 0] = turn, -turn
    basis = np.linalg.qr(rng.standard_normal((order, order)))[0] * rng.uniform(0.5, 2, order)
    return basis @ A @ np.linalg.inv(basis)


def uncertain_plant(rng, A, blocks, *, actuators, loop_gain):
    """A plant whose gain from p to q is `loop_gain`, once A is shifted to be stable."""
    n, (p, q) = len(A), (sum(block.shape[axis] for block in blocks) for axis in (0, 1))
    shapes = {"Bd": (n, 1), "Ce": (1, n), "Bu": (n, actuators), "Bp": (n, p), "Cq": (q, n)}
    M = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    for name, shape in {"Ded": (1, 1), "Dep": (1, p), "Dqd": (q, 1)}.items():
        M[name] = 0.3 * rng.standard_normal(shape) * (rng.random() < 0.3)
    # e also weighs each actuator, so that no controller can cancel it altogether.
    for name in ("Ce", "Ded", "Dep"):
        M[name] = np.pad(M[name], ((0, actuators), (0, 0)))
    M["Deu"] = 0.3 * np.vstack([rng.standard_normal(actuators), np.eye(actuators)])
    if blocks:
        growth = np.linalg.eigvals(A).real.max()
        G = StateSpace(A - 2 * max(growth, 0) * np.eye(n), M["Bp"], M["Cq"], np.zeros((q, p)))
        M["Bp"] *= loop_gain / max(np.linalg.norm(G(1j * w), 2) for w in np.linspace(0, 3, 61))
    return MatrixPlant(A, **M)


def limits(rng, actuators):
    upper = rng.uniform(0.5, 2, actuators)
    return Saturation(lower=-upper * rng.choice([1, 1, 0.4]), upper=upper)


def regulator(plant, weight):
    """The linear-quadratic gain with this weight on u."""
    A, B = plant.A, plant.Bu
    X = solve_continuous_are(A, B, np.eye(len(A)), weight * np.eye(B.shape[1]))
    return Controller(D=-B.T @ X / weight)


def loop_to_analyse(kind, seed, *, saturated):
    """A stable plant near the small-gain limit; if `saturated`, under a limited regulator."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind), saturated])
    block = KINDS[kind](rng, 1.0)
    A, gain = dynamics(rng, -rng.uniform(0.15, 0.5)), rng.uniform(0.4, 0.7 if saturated else 0.95)
    plant = uncertain_plant(rng, A, [block], actuators=int(saturated), loop_gain=gain)
    if not saturated:
        return Problem(plant, block)
    objective = Objective(disturbance_norm=rng.uniform(1, 5) if seed % 2 else None)
    return Problem(plant, block, limits(rng, 1), regulator(plant, rng.uniform(1, 10)), objective)


def plant_to_control(seed, *, stable, claim):
    """`claim` is "global", "norm" or "region". Odd seeds bring an uncertainty."""
    rng = np.random.default_rng([seed, stable, len(claim)])
    kinds = ["time_varying_scalar", "time_varying_full", "sector", "slope"]
    blocks = [KINDS[rng.choice(kinds)](rng, 1.0)] if seed % 2 else []
    A, actuators = dynamics(rng, rng.uniform(0.1, 0.4) * (-1 if stable else 1)), rng.integers(1, 3)
    plant = uncertain_plant(rng, A, blocks, actuators=int(actuators), loop_gain=0.4)
    objective = {
        "global": Objective(),
        "norm": Objective(disturbance_norm=rng.uniform(1, 4) if stable else rng.uniform(0.2, 0.5)),
        "region": Objective(region_vertices=rng.standard_normal((2, len(A)))),
    }[claim]
    return Problem(plant, blocks, limits(rng, actuators), objective=objective)
