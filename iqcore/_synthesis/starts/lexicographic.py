"""A convex design in two stages: find the best guarantee, and then spend the slack."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.dual.guarantee import DualPoint, has_cost
from iqcore._analysis.proof import Failure
from iqcore._analysis.weighting import lowest_over_rates
from iqcore._model.problem import is_regional
from iqcore._search.back_off import back_off
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.incumbent import SPENT, Candidate, Incumbent
from iqcore._synthesis.starts.convex import ConvexDesign

_BACK_OFF = (1.008, 1.2, 2.0, 5.0)
_SHRINK, _SHRINKINGS = 2.5, 8


@attrs.frozen(eq=False)
class Optimum:
    """A design, and the solution with its best guarantee."""

    incumbent: Incumbent
    design: ConvexDesign
    point: DualPoint

    @classmethod
    def of(cls, incumbent: Incumbent, design: ConvexDesign) -> Optimum | None:
        incumbent.budget.report("design for the best guarantee")

        def trial(decay: float) -> Optimum | Failure:
            form = attrs.evolve(design.form, decay=decay)
            weighted = attrs.evolve(design, form=form) if decay else design
            point = weighted.best_guarantee(incumbent.budget.effort(5e-4))
            if isinstance(point, DualPoint):
                return cls(incumbent, weighted.around(point), point)
            return Failure(point.status)

        if incumbent.problem._measure.weighted:
            found = lowest_over_rates(trial, _fastest_decay(incumbent, design), incumbent.budget)
        else:
            found = trial(0.0)
        if isinstance(found, Failure):
            incumbent.record(None, found)
            return None
        return found

    @property
    def cost(self) -> float:
        return self.point.cost

    @property
    def cost_to_hold(self) -> float:
        """The incumbent's limit, unless that is out of this design's reach."""
        problem, limit = self.incumbent.problem, self.incumbent.limit(SPENT)
        if not has_cost(problem):
            return 1.0
        own = self.cost * (1 + SPENT * problem.objective.slack)
        return limit if limit > self.cost * 1.001 else own

    def candidate(self) -> Candidate | None:
        return self.design.candidate(self.incumbent, self.point)

    def settle(self, radii: Sequence[float | None]) -> float | None:
        """Offer the best controller at the first radius that allows one, and give that radius.

        If none is within the limit, the controller with the best guarantee is offered as it is.
        """
        incumbent, goal = self.incumbent, self.incumbent.problem.objective
        if len(self.design.model.families) < len(incumbent.problem.uncertainty):
            self.offer_gentler(radii[0])
            return radii[0]
        incumbent.aim = min(incumbent.aim, self.cost)
        cost = self.cost_to_hold
        if goal.slack or goal.max_gamma or not has_cost(incumbent.problem):
            for radius in radii:
                before = len(incumbent.proven)
                candidate = holding(incumbent, self.design, cost, radius)
                if incumbent.offer(candidate) or (candidate and incumbent.cost <= cost * 1.001):
                    return radius
                if len(incumbent.proven) > before:
                    break
        if not incumbent.cost <= incumbent.limit() < math.inf:
            incumbent.offer(self.candidate())
        return radii[0]

    def offer_gentler(self, radius: float | None) -> None:
        """For a design that leaves out a part of the problem: offer ever gentler controllers."""
        incumbent = self.incumbent
        first, slack = incumbent.cost, incumbent.problem.objective.slack
        rungs = 2 if is_regional(incumbent.problem) else 3  # a regional analysis is slow to fail
        incumbent.relaxed = max(incumbent.relaxed, self.cost)

        def best_after(cost: float) -> float:
            incumbent.offer(self._gentlest(cost, radius), cost, rungs)
            return incumbent.cost

        def has_stalled(best: list[float]) -> bool:
            return len(best) > 1 and best[-2] < first and best[-1] > 0.99 * best[-2]

        costs = (self.cost * factor for factor in _BACK_OFF)
        back_off(best_after, (x for x in costs if x * (1 + slack) < incumbent.cost), has_stalled)

    def _gentlest(self, cost: float, radius: float | None) -> Candidate | None:
        """The admissible controller with the slowest poles that holds this cost."""
        found, effort = None, self.incumbent.budget.effort(1e-2)
        for step in range(_SHRINKINGS if radius else 1):
            point = self.design.best_controller(cost, radius and radius / _SHRINK**step, effort)
            if point is None:
                break
            found = self.design.candidate(self.incumbent, point) or found
        return found


def _fastest_decay(incumbent: Incumbent, design: ConvexDesign) -> float:
    """That of the poles which the design cannot move, or else the radius for the others."""
    problem, hidden = incumbent.problem, design.form.hidden
    fixed = np.linalg.eigvals(design.form.loop.nominal().A[:hidden, :hidden])
    fastest = min(problem._time.decay(fixed), Bandwidth.of(problem).radius)
    return min(fastest, 1 / problem._time.step) if problem._time.step else fastest


def holding(
    incumbent: Incumbent, design: ConvexDesign, cost: float, radius: float | None
) -> Candidate | None:
    """The design's best controller at this cost and radius."""
    if incumbent.budget.spent:
        return None
    incumbent.budget.report("design for the unsaturated loop")
    point = design.best_controller(cost, radius, incumbent.budget.effort(1e-2))
    candidate = None if point is None else design.candidate(incumbent, point)
    if candidate is None or design.form.compensates or not has_cost(incumbent.problem):
        return candidate
    return attrs.evolve(candidate, needs=tuple(x.iqc.multiplier for x, _ in design.combination))


def relax_blocks(incumbent: Incumbent, design: ConvexDesign, radii: Sequence[float | None]) -> None:
    """Where static multipliers serve some blocks badly, design for their nominal values."""
    dynamic = design.form.dynamic_blocks(incumbent.selection)
    families = [x for x in design.model.families if x.lopsided or not incumbent.proven]
    if keys := dynamic & {family.port.key for family in families}:
        kept = [iqc for iqc in design.iqcs if iqc.port.key not in keys]
        if optimum := Optimum.of(incumbent, attrs.evolve(design, iqcs=kept)):
            optimum.offer_gentler(radii[0])
