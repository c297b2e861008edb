"""The search for the best proof about a given loop: refine the bases, then drop what is idle."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from iqcore._analysis.bases import ladder
from iqcore._analysis.lower_bounds.disproof import undamped_when_saturated
from iqcore._analysis.lower_bounds.frozen import open_loop, open_loop_floor, unstable_member
from iqcore._analysis.methods.extremal import Extremal
from iqcore._analysis.methods.kyp import KYP
from iqcore._analysis.methods.lmi import LMI
from iqcore._analysis.methods.method import Hint, Method, dimensions
from iqcore._analysis.methods.regional.lmi import RegionalLMI, Start
from iqcore._analysis.methods.regional.riccati import RegionalRiccati
from iqcore._analysis.methods.regional.structured import RegionalStructured
from iqcore._analysis.methods.sampled import RegionalSampledLMI, SampledLMI
from iqcore._analysis.proof import Attempt, Failure, Proof, better, left_out
from iqcore._analysis.task import Task
from iqcore._analysis.weighting import best_weighted
from iqcore._iqc.feedthrough import direct_path_fault
from iqcore._iqc.inequality import claimed_loop
from iqcore._iqc.terms import IQC
from iqcore._linear.arithmetic import nonzero
from iqcore._model.multiplier import Context
from iqcore._model.problem import is_regional, is_sampled
from iqcore._model.result import Skipped

TOLERANCE = 1e-3
"""A share of the bound that is not worth a larger certificate."""
METHODS: tuple[Method, ...] = (
    KYP(),
    Extremal(),
    LMI(),
    RegionalLMI(),
    RegionalRiccati(),
    RegionalStructured(),
    SampledLMI(),
    RegionalSampledLMI(),
)
_WORTH = {
    "a tighter proof": 1 / 2000,
    "a smaller proof": 1 / 150,
    "less than the gap": 1 / 150,
    "a richer basis": 1 / 30,
    "any proof": 1 / 4,
}
"""The share of the time limit that a further method may be expected to take, for each purpose."""


@attrs.frozen(eq=False)
class Search:
    """One way to look for a proof.

    Attributes
    ----------
    enough
        A cost that ends the search, such as a lower bound.
    ceiling
        A cost above which a proof is of no use.
    rungs
        How many of the ever richer bases to try; by default all.
    known
        A proof from an earlier search, whose bases need not be tried again.
    bases
        Ever richer bases, in place of those that the loop suggests.
    is_last_resort
        Whether a failure leaves no proof at all. Only then is an infeasible LMI given a second
        opinion, in case that it was badly scaled.
    """

    task: Task
    enough: float = 0.0
    start: Start | None = None
    ceiling: float = math.inf
    rungs: int | None = None
    known: Proof | None = None
    bases: Sequence[Context] = ()
    is_last_resort: bool = True

    def best(self) -> Attempt:
        """The best proof, without the multipliers that it does not need."""
        return self.pruned(self.unpruned())

    def unpruned(self) -> Attempt:
        problem = self.task.problem
        if fault := direct_path_fault(claimed_loop(problem, nonzero)):
            return Failure("feedthrough", fault)
        if self.task.lacks_weight:
            return self._weighted()
        if not is_regional(problem) or problem.controller is None:
            return self._climb(regional=False)
        if not problem._measure.has_gain and self._global_may_help(np.inf):
            attempt = self._climb(regional=False)
            if isinstance(attempt, Proof):
                return attempt
        attempt = self._climb(regional=True)
        # A global proof holds in any region, and may use soft multipliers.
        if (
            problem._measure.has_gain
            and not self._done(attempt)
            and self._global_may_help(attempt.cost)
        ):
            attempt = better(attempt, self._climb(regional=False))
        return attempt

    def at(self, context: Context, *, regional: bool, near: Attempt | None = None) -> Attempt:
        """The best proof with this one basis."""
        if self.task.lacks_weight:
            return self._over_weights(lambda search: search.at(context, regional=regional))
        context = attrs.evolve(context, decay=self.task.decay)
        iqcs, skipped = self.task.selection.iqcs(self.task.problem, context, regional=regional)
        return self._attempt(iqcs, skipped, regional, near)

    def _weighted(self) -> Attempt:
        """Regional programs are dear, so their richer bases are first put to one rate alone."""
        first: Attempt = Failure("uncovered")
        if is_regional(self.task.problem) and not self.bases:
            first = attrs.evolve(self, rungs=1)._over_weights(Search.unpruned)
        if isinstance(first, Proof):
            if self.rungs == 1 or first.cost <= self.enough * (1 + TOLERANCE):
                return first
            decay = first.certificate.decay * (1 if first.result.gamma else 1.02)
            rich = attrs.evolve(self, task=self.task.weighted(decay), known=None).unpruned()
            if rich.cost > 0.99 * first.cost:
                return better(first, rich)
        return better(first, self._over_weights(Search.unpruned))

    def _over_weights(self, attempt: Callable[[Search], Attempt]) -> Attempt:
        def attempt_at(task: Task) -> Attempt:
            return attempt(attrs.evolve(self, task=task, known=None))

        return best_weighted(self.task, attempt_at, self.enough, self.ceiling)

    def _global_may_help(self, cost: float) -> bool:
        problem = self.task.problem
        loop = open_loop(problem)
        if not problem._time.is_stable(loop.nominal().A) or unstable_member(loop, effort=8):
            return False
        floor = open_loop_floor(problem)
        return floor is None or floor.value * (1 + TOLERANCE) < cost

    def _done(self, attempt: Attempt) -> bool:
        goal = self.task.problem.objective
        if isinstance(attempt, Proof) and attempt.result.gamma is None:
            fixed = goal.region_vertices is None or attempt.result.decay_rate is not None
            return fixed or attempt.certificate.level is None
        return attempt.cost <= self.enough * (1 + TOLERANCE)

    def _climb(self, *, regional: bool) -> Attempt:
        task = self.task
        if not regional and (mode := undamped_when_saturated(task.problem)):
            return Failure("winds_up", mode)
        best: Attempt = Failure("uncovered")
        size, idle, passed, started = None, 0, 0, task.budget.work
        if self.known and regional == (self.known.certificate.level is not None):
            passed = max((len(iqc.context.poles) for iqc in self.known.iqcs), default=0)
            best = self.known if passed else best
        for context in self.bases or ladder(task.response)[: self.rungs]:
            context = attrs.evolve(context, decay=task.decay)
            iqcs, skipped = task.selection.essential_iqcs(task.problem, context, regional=regional)
            before, size = size, dimensions(task, iqcs)
            if size == before or (passed and len(context.poles) <= passed):
                continue
            cost = self.cost(iqcs, regional=regional)
            if before is not None and not self._affordable(cost, "a richer basis"):
                break
            close = best.cost <= self.enough * (1 + (task.budget.settings.gap or 0))
            done = task.budget.work - started
            if close and not self._affordable(done + max(cost, done), "less than the gap"):
                break
            attempt = self._attempt(iqcs, skipped, regional, best)
            if isinstance(best, Failure) and getattr(attempt, "cause", "").endswith("infeasible"):
                best = attempt  # it holds the poorer bases, so their breakdowns had the same cause
            gained = attempt.cost < best.cost * (1 - TOLERANCE)
            idle = 0 if gained or isinstance(best, Failure) else idle + 1
            best = attempt if gained else best if idle else better(best, attempt)
            gamma = best.result.gamma if isinstance(best, Proof) else None
            task.budget.report(f"analysis with {len(context.poles)} filter poles", gamma)
            if self._done(best) or idle == 2 or task.budget.spent:
                break
        return best

    def cost(self, iqcs: Sequence[IQC], *, regional: bool) -> float:
        """The nominal seconds of the cheapest method, with these multipliers."""
        return self._methods(iqcs, regional=regional)[0][0]

    def _affordable(self, cost: float, purpose: str) -> bool:
        return cost <= _WORTH[purpose] * self.task.budget.settings.time_limit

    def _methods(self, iqcs: Sequence[IQC], *, regional: bool) -> list[tuple[float, Method]]:
        """Those that apply, the cheapest first. The settings' route is kept to, if it applies."""
        settings = self.task.budget.settings
        route = "lmi" if settings.solver else settings.route
        kind = (regional, is_sampled(self.task.problem))
        priced = [(m.cost(self.task, iqcs), m) for m in METHODS if (m.regional, m.sampled) == kind]
        usable = sorted((x for x in priced if x[0] < math.inf), key=lambda x: x[0])
        return [x for x in usable if x[1].route == route] or usable

    def _attempt(
        self,
        iqcs: Sequence[IQC],
        skipped: Sequence[Skipped],
        regional: bool,
        near: Attempt | None,
    ) -> Attempt:
        bare = [
            p.title for p in self.task.response.loop.ports if all(x.port.key != p.key for x in iqcs)
        ]
        if bare:
            return Failure("uncovered", " or ".join(bare), tuple(skipped))
        ceiling = min(self.ceiling, near.cost * (1 + TOLERANCE) if near else math.inf)
        hint = Hint(ceiling, near if isinstance(near, Proof) else self.start, self.enough)
        attempt = self._by_methods(iqcs, hint, regional=regional)
        if isinstance(attempt, Proof):
            return attempt.skipping((*skipped, *attempt.result.skipped))
        return attrs.evolve(attempt, skipped=tuple(skipped))

    def _by_methods(self, iqcs: Sequence[IQC], hint: Hint, *, regional: bool) -> Attempt:
        """The cheapest method, and the next for as long as that is of use and affordable."""
        (cost, method), *others = self._methods(iqcs, regional=regional)
        self.task.budget.charges.append(cost)
        best = attempt = method.prove(self.task, iqcs, hint)
        for cost, other in others:
            if isinstance(attempt, Proof):
                settled = attempt.tight or attempt.cost <= self.enough * (1 + TOLERANCE)
            else:
                final = self.is_last_resort and hint.ceiling == math.inf
                believed = method.decisive or (method.route == "lmi" and not final)
                refuted = believed and attempt.cause in ("infeasible", "almost_infeasible")
                settled = refuted or self.task.budget.spent
            purpose = "a tighter proof" if isinstance(best, Proof) else "any proof"
            if settled or not self._affordable(cost, purpose):
                break
            self.task.budget.charges.append(cost)
            method, attempt = other, other.prove(self.task, iqcs, hint)
            best = attempt if isinstance(best, Failure) else better(best, attempt)
        return best

    def pruned(self, attempt: Attempt) -> Attempt:
        """Try without each multiplier that nobody asked for, the largest first.

        A multiplier leaves all its blocks at once if it can, and else one at a time. The bound
        gains nothing by this, so it ends once it has cost more than a smaller proof is worth.
        A proof that is not tight is kept, since rounding would decide each trial.
        """
        if isinstance(attempt, Failure) or not attempt.tight:
            return attempt
        proof, task = attempt, self.task.weighted(attempt.certificate.decay)
        limit, regional = proof.cost * (1 + TOLERANCE / 2), proof.certificate.level is not None
        quick = attrs.evolve(self, task=task, enough=limit / (1 + TOLERANCE), ceiling=limit)
        families: dict[str, list[IQC]] = {}
        for iqc in sorted(proof.iqcs, key=lambda iqc: len(iqc.middle))[::-1]:
            if not task.selection.choice(iqc).requested:
                families.setdefault(iqc.multiplier.name, []).append(iqc)
        waiting, started = list(families.values()), task.budget.work
        for family in waiting:
            covered = {iqc.port.key for iqc in proof.iqcs if iqc not in family}
            if not (idle := [iqc for iqc in family if iqc.port.key in covered]):
                continue
            rest = [iqc for iqc in proof.iqcs if iqc not in idle]
            cost = task.budget.work - started + quick.cost(rest, regional=regional)
            if task.budget.spent or not self._affordable(cost, "a smaller proof"):
                break
            trial = quick._attempt(rest, (*proof.result.skipped, *left_out(idle)), regional, proof)
            if isinstance(trial, Proof) and trial.cost <= limit:
                proof = trial
            elif len(idle) > 1:
                waiting += [[iqc] for iqc in idle]
        return proof
