"""Regional state feedback without Q among the unknowns, in O(n³) a step.

When the gain F is free, the regional sector condition loses nothing by G = F: no actuator
saturates inside the ellipsoid. What is left is a robust linear design with a bound on each
Fᵢ Q Fᵢᵀ, which is the search of `iqcore._analysis.methods.regional.path_following`.
"""

from __future__ import annotations

import math
from typing import final

import attrs
import numpy as np

from iqcore._analysis.dual.dead_zone import regional_gains, regional_sector_of, with_region_weights
from iqcore._analysis.dual.inverse_multipliers import is_static
from iqcore._analysis.methods.regional.ellipsoid import Ellipsoid, EllipsoidModel, level_and_bounds
from iqcore._analysis.methods.regional.lmi import Start
from iqcore._analysis.methods.regional.path_following import best_proof, has_riccati_form
from iqcore._analysis.methods.regional.pole_barrier import PoleBarrier
from iqcore._analysis.proof import Attempt, Failure, Proof, certify
from iqcore._analysis.selection import Selection
from iqcore._iqc.frequency_response import FrequencyResponse, centred
from iqcore._iqc.inequality import compose
from iqcore._iqc.parameters import Parameters
from iqcore._linear.arrays import Array
from iqcore._model.augmented import is_augmented
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION, build_loop
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, is_regional
from iqcore._search.budget import Budget
from iqcore._synthesis.incumbent import AFFORDABLE, Candidate
from iqcore._synthesis.starts.augmentation import static_feedback
from iqcore._synthesis.starts.convex import lmi_cost
from iqcore._synthesis.starts.design import FeedbackDesign
from iqcore._synthesis.starts.high_gain import try_high_gain
from iqcore._synthesis.starts.low_gain import first_gain, moderate_bounds
from iqcore._synthesis.starts.structured import design_by_kyp, prefers_kyp
from iqcore._verifier.stability import has_pole_region

_BOUNDED_EFFORT = "A design this large bounds the control effort, so a higher gain may do better."


@final
class RiccatiDesign(FeedbackDesign):
    """The LMI solved by its structure, or else the search, which also takes a pole region."""

    routes = ("auto", "riccati")

    def cost(self) -> float:
        """Without a saturation the best gain may be infinite, and a moderate effort has to be
        imposed. That is a loss, which is taken only where the LMI is dear.
        """
        problem, route = self.incumbent.problem, self.incumbent.budget.settings.route
        wanted = route == "riccati" or lmi_cost(problem) > AFFORDABLE
        if has_riccati_form(problem):
            covered = wanted if problem.saturation is None else is_regional(problem)
        else:
            covered = wanted and prefers_kyp(problem)
        return 0.0 if covered and not is_augmented(problem) else math.inf

    def run(self) -> None:
        incumbent = self.incumbent
        problem, goal = incumbent.problem, incumbent.problem.objective
        found = design_by_kyp(incumbent) if prefers_kyp(problem) else None
        if found is None and has_riccati_form(problem):
            found = self._by_newton()
        if found is not None:
            incumbent.record(*found)
            if problem.saturation is not None and (goal.slack or goal.max_gamma):
                try_high_gain(incumbent, *found, self.bandwidth.radius)

    def _by_newton(self) -> tuple[Candidate, Proof] | None:
        incumbent = self.incumbent
        attempt = design_by_riccati(incumbent.problem, incumbent.selection, incumbent.budget)
        if not isinstance(attempt, Proof) or attempt.result.controller is None:
            if attempt is not None:
                incumbent.record(None, attempt)
            return None
        candidate = incumbent.candidate(attempt.result.controller, Start.of(attempt))
        if candidate and incumbent.problem.saturation is None:
            candidate = attrs.evolve(candidate, note=_BOUNDED_EFFORT)
        return None if candidate is None else (candidate, attempt)


def design_by_riccati(problem: Problem, selection: Selection, budget: Budget) -> Attempt | None:
    """A gain u = Fx with its proof; None unless every uncertainty has a static multiplier, and a
    saturation a regional one.
    """
    goal, plant, limited = problem.objective, problem.plant, problem.saturation is not None
    idle = _with_gain(problem, np.zeros(plant.Bu.T.shape))
    iqcs, skipped = selection.iqcs(idle, Context(()), regional=limited)
    base = regional_sector_of(iqcs)
    static = [iqc for iqc in iqcs if iqc.port.key != SATURATION and is_static(iqc)]
    if limited and base is None:
        return None
    if len({iqc.port.key for iqc in static}) < len(problem.uncertainty):
        return None
    space = Parameters.of(static, [selection.choice(iqc).weight for iqc in static])
    linear = attrs.evolve(problem, saturation=None, objective=None)
    signals = centred(compose(static_feedback(linear).loop, static))
    model = EllipsoidModel.of(signals, space, (), np.ones(plant.size("u")))
    level, bounds = level_and_bounds(problem, base.iqc) if base else (None, moderate_bounds(model))
    model = attrs.evolve(
        model, bounds=bounds, poles=PoleBarrier(goal) if has_pole_region(goal) else None
    )
    F = first_gain(model)
    if F is None:
        return Failure("infeasible", skipped=tuple(skipped))
    if model.poles:
        (A, _, B), reach = model.split(model.rate, F), np.sqrt(bounds)
        F = F + reach[:, None] * model.poles.entry(A, B * reach)

    def prove(ellipsoid: Ellipsoid) -> Attempt:
        used, thetas = list(static), space.thetas(ellipsoid.y[:-1])
        if base is not None:
            used.append(base.iqc)
            # With r = u the term is -2 Σ λᵢ wᵢ², and the regularisation of r covers w.
            needed = 1 / ellipsoid.model.regularisation[ellipsoid.model.order :]
            thetas.append(with_region_weights(base.iqc, base.theta, needed))
            thetas[-1][0] = thetas[-1][0] or 1.0  # a scale that multiplies nothing
        closed, gains = _with_gain(problem, ellipsoid.gain), regional_gains(used, ellipsoid.gain)
        P, gamma = ellipsoid.P, ellipsoid.gamma
        return certify(closed, used, thetas, P, gamma, selection.registry, gains=gains, level=level)

    gap = float(np.clip(goal.slack / 4, 2e-4, 0.05))
    units = FrequencyResponse.of(build_loop(_with_gain(linear, F))).units[0]
    attempt = best_proof(model, F, units, prove, budget, gap)
    if isinstance(attempt, Failure):
        return attrs.evolve(attempt, skipped=tuple(skipped))
    return attempt.skipping(skipped)


def _with_gain(problem: Problem, F: Array) -> Problem:
    return attrs.evolve(problem, controller=Controller(D=F))
