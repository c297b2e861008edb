"""The design of state feedback: which routes to take, and in what order."""

from __future__ import annotations

import math

import attrs
import numpy as np

from iqcore._analysis.bounds import open_loop, open_loop_floor
from iqcore._analysis.claim import Failure, Proof
from iqcore._analysis.guarantee import has_cost
from iqcore._analysis.poles import critical_frequency
from iqcore._analysis.products import Ingredient, Recipe
from iqcore._analysis.survey import Survey
from iqcore._linear.balance import damped, frequency_range
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION, Loop
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._synthesis.convex import (
    Lead,
    alternated,
    cost_to_hold,
    holding,
    lead_of,
    nominal_lead,
    settle,
)
from iqcore._synthesis.damping import damping_drafts
from iqcore._synthesis.plan import Draft, Plan
from iqcore._synthesis.pool import Candidate, Pool
from iqcore._synthesis.recipes import Pantry, parts_for
from iqcore._synthesis.riccati_design import design_by_riccati
from iqcore._synthesis.structure import lagged_feedback, static_feedback
from iqcore._verifier.check import has_pole_region

_LARGEST_MIXED_ORDER = 10
_LARGEST_LMI_ORDER = 16
"""Above this order, the programs in Q run only if no cheaper route gives a proof."""
_TRIANGULAR_GAIN = 0.01
_FIRST_SHARE = 0.3
_WORTHWHILE = 0.97
"""What a controller with more states must bring the merit down to."""


@attrs.frozen
class Pace:
    """The frequency that matters most in a plant, and radii for its poles from moderate to none."""

    omega: float
    radii: tuple[float | None, ...]

    @classmethod
    def of(cls, problem: Problem, poles: np.ndarray | None = None) -> Pace:
        """`poles` stand in for the plant's own, where those are all zero."""
        loop, goal = open_loop(problem), problem.objective
        own = loop.nominal().poles()
        if own.any():
            omega = critical_frequency(Survey.of(Loop(damped(loop.system), loop.ports)))
            fastest = frequency_range(own)[1]
        else:
            omega = fastest = frequency_range(own if poles is None else poles)[0]
        if goal.max_frequency is not None:
            return cls(min(omega, goal.max_frequency / 4), (goal.max_frequency,))
        radius = max(min(8 * fastest, max(32 * omega, 2 * fastest)), 8 * (goal.min_decay or 0))
        return cls(max(omega, 2 * (goal.min_decay or 0)), (radius, 5 * radius, 50 * radius, None))


class Designer:
    """Plans for one problem, and the search among them."""

    def __init__(self, pool: Pool, alpha: float | None) -> None:
        self.pool, self.problem = pool, pool.problem
        self.pace = Pace.of(self.problem)
        self.static = static_feedback(self.problem)
        self.lagged = lagged_feedback(self.problem, alpha or self.pace.omega)
        self.context = Context([-self.pace.omega])
        parts, self.skipped = parts_for(self.static, pool.selection, Context())
        self.parts = [part for part in parts if part.port.key != SATURATION]
        dynamic, _ = parts_for(self.lagged, pool.selection, self.context)
        self.pantry = Pantry.of(dynamic, pool.selection, self.pace.omega)

    def plan(self, recipe: Recipe, like: Plan | None = None) -> Plan:
        structure = self.lagged if any(x.needs_lag for x, _ in recipe) else self.static
        if like is None:
            return Plan(structure, self.parts, recipe)
        return attrs.evolve(like, structure=structure, recipe=recipe)

    def by_theorem1(self) -> None:
        """One program, with the lag and a triangular factor of each multiplier."""
        recipe = self.pantry.fixed or self.pantry.one_of_each(_FIRST_SHARE)
        if self._covered(recipe):
            plan = Plan(self.lagged, self.parts, recipe, triangular=_TRIANGULAR_GAIN)
            if lead := lead_of(self.pool, plan):
                self._settle(lead)

    def by_alternation(self) -> None:
        pool, limits = self.pool, self.pool.budget.settings
        by_lmi = limits.route == "lmi" or limits.solver is not None
        small = self.problem.plant.size("x") <= _LARGEST_LMI_ORDER and limits.route != "riccati"
        if not by_lmi:
            self._by_riccati()
        if small or by_lmi:
            self._by_programs()
        self._by_damping()
        if not (small or by_lmi or pool.proven or limits.route == "riccati"):
            self._by_programs()

    def _covered(self, recipe: Recipe) -> bool:
        if recipe or self.problem.saturation is None:
            return True
        detail = "the saturation in a form that a design can use"
        self.pool.record(None, Failure("uncovered", detail, tuple(self.skipped)))
        return False

    def _by_riccati(self) -> None:
        attempt = design_by_riccati(self.problem, self.pool.selection, self.pool.budget)
        if isinstance(attempt, Proof) and attempt.result.controller is not None:
            draft = Draft.of(attempt, attempt.result.controller)
            self.pool.record(self.pool.candidate(draft), attempt)
        elif attempt is not None:
            self.pool.record(None, attempt)

    def _by_damping(self) -> None:
        """Where doing nothing may have the best guarantee, hold that one with a useful gain."""
        pool, problem = self.pool, self.problem
        idle = pool.candidate(Draft(Controller(D=np.zeros(problem.plant.Bu.T.shape))))
        floor = open_loop_floor(problem) if idle else None
        lowest = floor.value if floor else 0.0 if has_cost(problem) else 1.0
        spare = (problem.objective.max_gamma or lowest * (1 + problem.objective.slack)) >= pool.cost
        if idle is None or spare:
            return
        attempt = idle.search(lowest, pool.cost).unpruned()
        pool.record(idle, attempt)
        chosen = pool.choice()
        if isinstance(attempt, Failure) or chosen is None or chosen[0] is not idle:
            return
        drafts = damping_drafts(problem, attempt, self.pace.radii[0] or self.pace.omega)
        gentler = [c for c in map(pool.candidate, drafts) if c and c.merit < idle.merit]
        for candidate in sorted(gentler, key=lambda candidate: candidate.merit):
            if pool.offer(candidate, pool.limit() / 1.001):
                break

    def _by_programs(self) -> None:
        pool, pantry = self.pool, self.pantry
        recipe = pantry.fixed or pantry.recipe() or pantry.one_of_each(1.0)
        if not self._covered(recipe):
            return
        first = self.plan(recipe)
        mixing = not pantry.fixed and self.problem.plant.size("x") <= _LARGEST_MIXED_ORDER
        leads = [lead_of(pool, first)]
        # A richer multiplier buys a better guarantee only where the poles are prescribed.
        if mixing and has_pole_region(self.problem.objective) and not self._at_floor(leads[0]):
            plans = [self.plan(pantry.recipe({x: _FIRST_SHARE})) for x in pantry.extras]
            leads += [lead_of(pool, plan) for plan in plans]
        if not any(leads) and not pool.proven:
            leads = [nominal_lead(pool, first)]
        found = [lead for lead in leads if lead]
        if not found:
            return
        lowest = min(lead.point.cost for lead in found)
        lead = alternated(pool, next(x for x in found if x.point.cost <= lowest * 1.002))
        radius = self._settle(lead)
        goal = self.problem.objective
        if mixing and asks_gain(self.problem) and (goal.slack or goal.max_gamma):
            if math.isfinite(pool.aim):
                _Mixer(self, lead, radius).improve()

    def _at_floor(self, lead: Lead | None) -> bool:
        if lead is None or is_regional(self.problem):
            return lead is not None
        floor = open_loop_floor(self.problem)
        return floor is None or lead.point.cost <= floor.value * 1.002

    def _settle(self, lead: Lead) -> float | None:
        if not self.problem.plant.A.trace() and (draft := lead.plan.draft(lead.point)):
            if candidate := self.pool.candidate(draft):
                self.pace = Pace.of(self.problem, candidate.task.survey.response.poles)
        return settle(self.pool, lead, self.pace.radii)


class _Mixer:
    """The search for the ratios at which extra multipliers allow the lowest unsaturated gain."""

    def __init__(self, designer: Designer, lead: Lead, radius: float | None) -> None:
        self.designer, self.lead, self.radius = designer, lead, radius
        self.pool, self.pantry = designer.pool, designer.pantry
        self.cost = cost_to_hold(self.pool, lead)
        self.tried: list[tuple[Candidate, dict[Ingredient, float]]] = []

    def improve(self) -> None:
        chosen = self.pool.choice()
        bar = chosen[0].merit * _WORTHWHILE if chosen else math.inf
        for extra in self.pantry.extras:
            self._try({extra: _FIRST_SHARE})
        if not self.tried or self._best()[0].merit > bar / _WORTHWHILE**2:
            return
        for step in (3.0, 1.7):
            for factor in (step, 1 / step):
                moved = 0
                while moved < 3 and self._try({x: s * factor for x, s in self._best()[1].items()}):
                    moved += 1
                if moved:
                    break
        while self._offer_best(bar):
            bar = self._best()[0].merit * _WORTHWHILE
            shares = self.pantry.shares_in(self.pool.proven[-1][1])
            if not (shares and self._try(shares)):
                break

    def _best(self) -> tuple[Candidate, dict[Ingredient, float]]:
        return min(self.tried, key=lambda entry: entry[0].merit)

    def _try(self, shares: dict[Ingredient, float]) -> bool:
        """Design with these shares, and say whether that is the best so far."""
        plan = self.designer.plan(self.pantry.recipe(shares), self.lead.plan)
        candidate = holding(self.pool, plan, self.cost, self.radius)
        if candidate is None:
            return False
        gained = not self.tried or candidate.merit < self._best()[0].merit * 0.995
        self.tried.append((candidate, shares))
        return gained

    def _offer_best(self, bar: float) -> bool:
        for _ in range(3):
            if not self.tried or (best := self._best())[0].merit >= bar:
                break
            if self.pool.offer(best[0]):
                return True
            self.tried.remove(best)
        return False
