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
from iqcore._analysis.products import base_of, ingredients_of, with_region_weights
from iqcore._analysis.reach import Reach, ReachModel, level_and_bounds
from iqcore._analysis.reach_search import best_proof
from iqcore._analysis.selection import Selection
from iqcore._analysis.static_forms import is_static
from iqcore._analysis.survey import Survey, centred
from iqcore._linear.arrays import Array
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION, build_loop
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._synthesis.riccati_start import first_gain, moderate_bounds
from iqcore._synthesis.structure import static_feedback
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
    linear = attrs.evolve(problem, saturation=None, objective=None)
    signals = centred(compose(static_feedback(linear).loop(), static))
    model = ReachModel.of(signals, space, (), np.ones(plant.size("u")))
    level, bounds = level_and_bounds(problem, base.part) if base else (None, moderate_bounds(model))
    model = attrs.evolve(model, bounds=bounds)
    F = first_gain(model)
    if F is None:
        return Failure("infeasible", skipped=tuple(skipped))

    def prove(reach: Reach) -> Attempt:
        used, thetas = list(static), space.thetas(reach.y[:-1])
        if base is not None:
            used.append(base.part)
            # With r = u the term is -2 Σ λᵢ wᵢ², so w is no worse than the stirring of r.
            needed = 1 / reach.model.stirring[reach.model.order :]
            thetas.append(with_region_weights(base.part, base.theta, needed))
            thetas[-1][0] = thetas[-1][0] or 1.0  # a scale that multiplies nothing
        return certify(
            _with_gain(problem, reach.gain), used, thetas, reach.P, reach.gamma, selection.registry,
            gains=[None if part in static else reach.gain for part in used], level=level,
        )  # fmt: skip

    gap = float(np.clip(goal.slack / 4, 2e-4, 0.05))
    units = Survey.of(build_loop(_with_gain(linear, F))).units[0]
    attempt = best_proof(model, F, units, prove, budget, gap)
    if isinstance(attempt, Failure):
        return attrs.evolve(attempt, skipped=tuple(skipped))
    return attempt.skipping(skipped)


def _with_gain(problem: Problem, F: Array) -> Problem:
    return attrs.evolve(problem, controller=Controller(D=F))
