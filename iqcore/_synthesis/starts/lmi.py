"""State feedback by LMIs: the static sector design, and then mixes of multipliers behind a lag.

The lag gives u the derivative that some multipliers read, as in Zhang and Wu.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import final

import attrs

from iqcore._analysis.dual.dead_zone import Combination, Product
from iqcore._analysis.lower_bounds.frozen import open_loop_floor
from iqcore._model.augmented import is_augmented
from iqcore._model.loop import SATURATION
from iqcore._model.multiplier import Context
from iqcore._model.problem import asks_gain, is_regional
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.incumbent import AFFORDABLE, Candidate
from iqcore._synthesis.starts.augmentation import lagged_feedback, nominal_plant, static_feedback
from iqcore._synthesis.starts.convex import ConvexDesign, is_convex, lmi_cost
from iqcore._synthesis.starts.design import FeedbackDesign
from iqcore._synthesis.starts.high_gain import try_high_gain
from iqcore._synthesis.starts.lexicographic import Optimum, holding, relax_blocks
from iqcore._synthesis.starts.mixing import FIRST_SHARE, mix
from iqcore._synthesis.starts.multiplier_basis import MultiplierBasis
from iqcore._verifier.stability import has_pole_region

_TRIANGULAR_GAIN = 0.01


@final
@attrs.frozen(eq=False)
class LMIDesign(FeedbackDesign):
    """`alpha` is the pole of the lag."""

    routes = ("auto", "lmi")
    alpha: float

    def cost(self) -> float:
        problem = self.incumbent.problem
        return lmi_cost(problem) if is_convex(problem) else math.inf

    def run(self) -> None:
        incumbent, basis, goal = self.incumbent, self.basis, self.incumbent.problem.objective
        first = self._design(basis.fixed or basis.weights() or basis.one_of_each(1.0))
        if first is None:
            return
        optima = [Optimum.of(incumbent, first)]
        if not has_pole_region(goal):
            self._note_optimum(optima[0])
        # A richer multiplier buys a better guarantee only where the poles are prescribed.
        if has_pole_region(goal) and not self._at_floor(optima[0]):
            mixed = [self._mixed(first, extra, FIRST_SHARE) for extra in self._extras]
            optima += [Optimum.of(incumbent, design) for design in mixed]
        if found := list(filter(None, optima)):
            lowest = min(optimum.cost for optimum in found)
            optimum = next(x for x in found if x.cost <= lowest * 1.002)
            radius = self._settle(optimum)
            self._spend_slack(optimum, radius)
        relax_blocks(incumbent, first, self.bandwidth.radii)
        if goal.min_decay or goal.min_damping:
            self._relax_pole_region(first)

    def theorem1(self) -> None:
        """One program, with the lag and a triangular factor of each multiplier."""
        design = self._design(self.basis.fixed or self.basis.one_of_each(FIRST_SHARE))
        if design is not None:
            lagged = lagged_feedback(self.incumbent.problem, self.alpha)
            design = attrs.evolve(design, form=lagged, triangular=_TRIANGULAR_GAIN)
            if optimum := Optimum.of(self.incumbent, design):
                self._settle(optimum)

    @cached_property
    def basis(self) -> MultiplierBasis:
        problem, selection = self.incumbent.problem, self.incumbent.selection
        omega, whole = self.bandwidth.omega, not is_augmented(problem)
        form = lagged_feedback(problem, self.alpha) if whole else static_feedback(problem)
        iqcs, _ = form.iqcs(selection, Context([-omega * (problem._time.step or 1.0)]))
        basis = MultiplierBasis.of(iqcs, selection, omega)
        # Otherwise the filters of the extras would need signals that the controller does not have.
        return basis if whole else MultiplierBasis(basis.base, (), None)

    @property
    def _extras(self) -> tuple[Product, ...]:
        """The products that are left to mix in, if that is affordable."""
        problem = self.incumbent.problem
        order = problem.plant.size("x") + problem.plant.size("u")
        dear = lmi_cost(problem, order, programs=16) > AFFORDABLE
        return () if dear or self.basis.fixed or problem._measure.is_peak else self.basis.extras

    def _design(self, combination: Combination) -> ConvexDesign | None:
        problem = self.incumbent.problem
        form = static_feedback(problem)
        iqcs, skipped = form.iqcs(self.incumbent.selection, Context())
        if problem.saturation is not None and not combination:
            self.incumbent.record_uncovered(skipped)
            return None
        if any(product.needs_lag for product, _ in combination):
            form = lagged_feedback(problem, self.alpha)
        return ConvexDesign(form, [x for x in iqcs if x.port.key != SATURATION], combination)

    def _mixed(self, like: ConvexDesign, extra: Product, share: float) -> ConvexDesign:
        problem = self.incumbent.problem
        form = lagged_feedback(problem, self.alpha) if extra.needs_lag else static_feedback(problem)
        return attrs.evolve(like, form=form, combination=self.basis.weights({extra: share}))

    def _settle(self, optimum: Optimum) -> float | None:
        candidate = optimum.candidate()
        poles = candidate.task.response.poles if candidate else None
        return optimum.settle(Bandwidth.of(self.incumbent.problem, poles).radii)

    def _note_optimum(self, optimum: Optimum | None) -> None:
        """The sector condition loses nothing to a free gain, but the uncertainty's IQCs may."""
        incumbent, problem = self.incumbent, self.incumbent.problem
        if optimum is None or optimum.point.solution.status != "solved" or self.basis.fixed:
            return
        design = optimum.design
        whole = sum(x.whole for x in design.model.families) == len(problem.uncertainty)
        # A stable plant may have a proof that attracts every state, which beats any region.
        finite = asks_gain(problem) or not problem._time.is_stable(nominal_plant(problem).A)
        plain = finite and not (is_augmented(problem) or problem._measure.is_peak)
        if whole and plain and not design.form.dynamic_blocks(incumbent.selection):
            incumbent.optimum = optimum.cost

    def _spend_slack(self, optimum: Optimum, radius: float | None) -> None:
        """On a high gain in a region, where a mix only breaks G = F; and else on a mix."""
        incumbent, goal = self.incumbent, self.incumbent.problem.objective
        cost = optimum.cost_to_hold

        def design(extra: Product, share: float) -> Candidate | None:
            return holding(incumbent, self._mixed(optimum.design, extra, share), cost, radius)

        spends = asks_gain(incumbent.problem) and (goal.slack or goal.max_gamma)
        if not spends or math.isinf(incumbent.aim):
            return
        if not (self.basis.base and self.basis.base.regional):
            mix(incumbent, self._extras, design)
        elif chosen := incumbent.choice():
            try_high_gain(incumbent, *chosen, radius or self.bandwidth.radius)

    def _at_floor(self, optimum: Optimum | None) -> bool:
        if optimum is None or is_regional(self.incumbent.problem):
            return optimum is not None
        floor = open_loop_floor(self.incumbent.problem)
        return floor is None or optimum.cost <= floor.value * 1.002

    def _relax_pole_region(self, design: ConvexDesign) -> None:
        """One Q for the guarantee and for the poles can rule out an easy answer. So each half is
        also designed for alone, and a controller that happens to meet the other half is kept.
        """
        incumbent, problem = self.incumbent, design.form.problem
        anywhere = attrs.evolve(problem.objective, min_decay=None, min_damping=None)
        form = attrs.evolve(design.form, problem=attrs.evolve(problem, objective=anywhere))
        if optimum := Optimum.of(incumbent, attrs.evolve(design, form=form)):
            self._note_optimum(optimum)
            optimum.offer_gentler(self.bandwidth.radius)
        if incumbent.proven or problem.saturation is None:
            return
        linear = attrs.evolve(
            problem.objective,
            disturbance_norm=None,
            region_vertices=None,
            max_frequency=self.bandwidth.radius,
        )
        form = static_feedback(attrs.evolve(incumbent.problem, saturation=None, objective=linear))
        if optimum := Optimum.of(incumbent, ConvexDesign(form, design.iqcs, ())):
            optimum.offer_gentler(self.bandwidth.radius)
