"""Regional state feedback without Q among the unknowns, in O(n³) a step.

When the gain F is free, the regional sector condition loses nothing by G = F: no actuator
saturates inside the ellipsoid. What is left is a robust linear design with a bound on each
Fᵢ Q Fᵢᵀ, which is the search of `iqcore._analysis.reach_search`.
"""

from __future__ import annotations

import attrs
import numpy as np

from iqcore._analysis.budget import Budget
from iqcore._analysis.claim import Attempt, Failure, certify
from iqcore._analysis.parameters import Parameters
from iqcore._analysis.products import Ingredient, base_of, ingredients_of, region_weights
from iqcore._analysis.reach import Reach, ReachModel, level_and_bounds
from iqcore._analysis.reach_search import best_proof
from iqcore._analysis.selection import Selection
from iqcore._analysis.static_forms import is_static
from iqcore._analysis.survey import Survey, centred
from iqcore._linear.arrays import Array
from iqcore._linear.statespace import StateSpace
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION, Loop, build_loop
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._synthesis.riccati_start import first_gain, moderate_bounds
from iqcore._verifier.check import has_pole_region
from iqcore._verifier.inequality import compose

SMALLEST_UNSATURATED_ORDER = 29


def design_by_riccati(problem: Problem, selection: Selection, budget: Budget) -> Attempt | None:
    """A gain u = Fx with its proof, or None for a problem that this route does not cover.

    It covers a gain without a pole region, if every uncertainty has a static multiplier. A
    saturation needs a regional multiplier and disturbances of bounded norm. Without one the best
    gain may be infinite, so a moderate effort is imposed, and only where an LMI would be slow.
    """
    goal, plant, limited = problem.objective, problem.plant, problem.saturation is not None
    covered = is_regional(problem) if limited else plant.size("x") >= SMALLEST_UNSATURATED_ORDER
    if not (covered and asks_gain(problem)) or has_pole_region(goal):
        return None
    idle = _with_gain(problem, np.zeros(plant.Bu.T.shape))
    parts, skipped = selection.parts(idle, Context(()), regional=limited)
    base = base_of(ingredients_of([part for part in parts if part.port.key == SATURATION], 1.0))
    static = [part for part in parts if part.port.key != SATURATION and is_static(part)]
    if limited and (base is None or not base.regional):
        return None
    if len({part.port.key for part in static}) < len(problem.uncertainty):
        return None
    space = Parameters.of(static, [selection.choice(part).weight for part in static])
    signals = centred(compose(_open_at_controls(problem), static))
    model = ReachModel.of(signals, space, (), np.ones(plant.size("u")))
    level, bounds = level_and_bounds(problem, base.part) if base else (None, moderate_bounds(model))
    model = attrs.evolve(model, bounds=bounds)
    F = first_gain(model)
    if F is None:
        return Failure("infeasible", skipped=tuple(skipped))
    linear = attrs.evolve(_with_gain(problem, F), saturation=None, objective=None)

    def prove(reach: Reach) -> Attempt:
        used, thetas = list(static), space.thetas(reach.y[:-1])
        if base is not None:
            used.append(base.part)
            thetas.append(_dead_zone_weights(base, reach))
            thetas[-1][0] = thetas[-1][0] or 1.0  # a scale that multiplies nothing
        return certify(
            _with_gain(problem, reach.gain), used, thetas, reach.P, reach.gamma, selection.registry,
            gains=[None if part in static else reach.gain for part in used], level=level,
        )  # fmt: skip

    gap = float(np.clip(goal.slack / 4, 2e-4, 0.05))
    attempt = best_proof(model, F, Survey.of(build_loop(linear)).units[0], prove, budget, gap)
    if isinstance(attempt, Failure):
        return attrs.evolve(attempt, skipped=tuple(skipped))
    return attempt.skipping(skipped)


def _with_gain(problem: Problem, F: Array) -> Problem:
    return attrs.evolve(problem, controller=Controller(D=F))


def _open_at_controls(problem: Problem) -> Loop:
    """The plant from (p, d, u) to (q, e)."""
    plant, loop = problem.plant, build_loop(attrs.evolve(problem, controller=None))
    system = loop.system
    B, D = np.hstack([system.B, plant.Bu]), np.hstack([system.D, np.vstack([plant.Dqu, plant.Deu])])
    return Loop(StateSpace(system.A, B, system.C, D), loop.ports)


def _dead_zone_weights(base: Ingredient, reach: Reach) -> Array:
    """With r = u the dead zone's term is -2 Σ λᵢ wᵢ², so w is no worse than the stirring of r."""
    needed = 1 / reach.model.stirring[reach.model.order :]
    weights = region_weights(base.part)
    if ((weights != 0).sum(axis=1) <= 1).all() and not base.part.factorization.constraints:
        ratios = needed / (base.theta @ weights)
        return np.where(weights.any(axis=1), base.theta * ((weights != 0) @ ratios), base.theta)
    return base.theta * (needed / (base.theta @ weights)).max()
