"""The controllers that analysis has certified, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.disproof import has_centre
from iqcore._analysis.lower_bounds.frozen import nominal_gain
from iqcore._analysis.methods.regional.lmi import Start
from iqcore._analysis.proof import Attempt, Failure, Proof, better, left_out
from iqcore._analysis.search import TOLERANCE, Search
from iqcore._analysis.selection import Selection
from iqcore._analysis.task import Task
from iqcore._errors import InputError
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION
from iqcore._model.multiplier import Multiplier
from iqcore._model.problem import Problem
from iqcore._model.result import Skipped
from iqcore._search.budget import Budget
from iqcore._verifier.stability import pole_fault

AFFORDABLE = 5.0
"""The nominal seconds that a step of a design may cost, unless nothing is proven without it."""
RUNGS = 3
"""The bases that a controller is analysed with. Only the chosen controller gets them all."""
SPENT = 0.85
"""The share of the slack that a design program spends. The analysis needs the rest."""


@attrs.frozen(eq=False)
class Candidate:
    """A controller whose nominal loop is stable and has its poles in the region.

    `merit` is the measure's value for that loop, without saturation. `needs` has the dead
    zone's multipliers that a design program has used, if they are expected to be enough.
    It is `searched` if its proof has had every basis that pays.
    """

    task: Task
    start: Start | None
    merit: float
    note: str = ""
    needs: tuple[Multiplier, ...] = ()
    searched: bool = False

    @property
    def fastest_pole(self) -> float:
        return float(np.abs(self.task.response.poles).max(initial=0.0))

    def search(self, enough: float, ceiling: float = math.inf) -> Search:
        return Search(self.task, enough, start=self.start, ceiling=ceiling)

    def lean_proof(self, enough: float, ceiling: float) -> Attempt:
        """One analysis with no more than it `needs`, which leaves little to prune."""
        task, every = self.task, self.task.selection
        kept = [x for x in every.choices[SATURATION] if x.multiplier in self.needs]
        lean = attrs.evolve(every, choices={**every.choices, SATURATION: tuple(kept)})
        search = Search(attrs.evolve(task, selection=lean), enough, self.start, ceiling, rungs=1)
        if isinstance(proof := search.unpruned(), Failure):
            return proof
        regional = proof.certificate.level is not None
        iqcs, skipped = every.essential_iqcs(task.problem, proof.iqcs[0].context, regional=regional)
        used = [(iqc.port.key, iqc.multiplier) for iqc in proof.iqcs]
        idle = (iqc for iqc in iqcs if (iqc.port.key, iqc.multiplier) not in used)
        return proof.skipping(skipped + left_out(idle, "the design does not need it"))


@attrs.define(eq=False)
class Incumbent:
    """The state of one design.

    `aim` is the lowest cost that a design program has promised; a proof may still beat it.
    `relaxed` is the optimum of a program that left a part of the problem out, and `optimum` that of
    one that lost nothing, which no controller and no multiplier is expected to beat.
    """

    problem: Problem
    selection: Selection
    budget: Budget
    aim: float = math.inf
    relaxed: float = 0.0
    optimum: float = 0.0
    proven: list[tuple[Candidate, Proof]] = attrs.field(factory=list)
    failure: Failure = attrs.field(factory=lambda: Failure("infeasible"))

    @property
    def cost(self) -> float:
        """The best guarantee that is proven."""
        return min((proof.cost for _, proof in self.proven), default=math.inf)

    @property
    def is_near_relaxed(self) -> bool:
        """Whether what a program left out has cost no more than the slack."""
        return self.cost <= self.relaxed * (1 + self.problem.objective.slack)

    def is_near_optimum(self, cost: float) -> bool:
        """Whether no more than the slack is left to gain. A lower cost shows a false optimum."""
        most = max(self.problem.objective.slack, TOLERANCE)
        return self.optimum * (1 - TOLERANCE) <= cost <= self.optimum * (1 + most)

    def limit(self, share: float = 1.0) -> float:
        """The cost that a controller may have, if it spends this share of what it may."""
        goal, best = self.problem.objective, min(self.aim, self.cost)
        if goal.max_gamma is None:
            return best * (1 + share * goal.slack)
        spare = max(goal.max_gamma - best, 0.0)
        return goal.max_gamma - (1 - share) * min(spare, 0.02 * goal.max_gamma)

    def candidate(self, controller: Controller, start: Start | None = None) -> Candidate | None:
        """`start` tells a regional analysis where to look."""
        problem = attrs.evolve(self.problem, controller=controller)
        try:
            task = Task.of(problem, self.selection, self.budget)
        except (InputError, np.linalg.LinAlgError):
            return None
        if has_centre(problem) and ((task.response.poles.real >= 0).any() or pole_fault(problem)):
            return None
        if problem._measure.has_gain:
            return Candidate(task, start, nominal_gain(task.response))
        nominal = task.response.loop.nominal()
        return Candidate(task, start, problem._measure.value(nominal, problem._time))

    def offer(
        self, candidate: Candidate | None, enough: float | None = None, rungs: int = RUNGS
    ) -> bool:
        """Analyse a candidate until its cost is low enough. Is it then within the limit?"""
        if candidate is None or self.budget.spent:
            return False
        if enough is None:
            enough = self.limit() / 1.001 if math.isfinite(self.aim) else 0.0
        ceiling = max(self.limit(), self.cost)
        if (
            self.problem._measure.has_gain
            and has_centre(self.problem)
            and candidate.merit > ceiling
        ):
            return False
        attempt = candidate.lean_proof(enough, ceiling) if candidate.needs else Failure("uncovered")
        if attempt.cost > enough * (1 + TOLERANCE):
            search = attrs.evolve(candidate.search(enough, ceiling), rungs=rungs)
            attempt = min(search.unpruned(), attempt, key=lambda found: found.cost)
        self.record(candidate, attempt)
        return isinstance(attempt, Proof) and attempt.cost <= self.limit()

    def record(self, candidate: Candidate | None, attempt: Attempt) -> None:
        if isinstance(attempt, Failure):
            worse = better(self.failure, attempt)
            self.failure = worse if isinstance(worse, Failure) else attempt
        elif candidate is not None:
            self.proven.append((candidate, attempt))
            self.budget.report("design", attempt.result.gamma)

    def record_uncovered(self, skipped: Sequence[Skipped]) -> None:
        detail = "the saturation in a form that a design can use"
        self.record(None, Failure("uncovered", detail, tuple(skipped)))

    def choice(self) -> tuple[Candidate, Proof] | None:
        """The best merit among the proofs within the slack of the best one; the first of equals."""
        goal = self.problem.objective
        limit = max(self.cost, goal.max_gamma or self.cost * (1 + goal.slack))
        if self.cost <= self.limit():
            limit = self.limit()
        within = [entry for entry in self.proven if entry[1].cost <= limit]
        lowest = min((candidate.merit for candidate, _ in within), default=0.0)
        return next((entry for entry in within if entry[0].merit <= lowest * 1.001), None)
