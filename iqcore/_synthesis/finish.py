"""From a finished search to the result that the user sees."""

from __future__ import annotations

import attrs

from iqcore._analysis.analyze import lower_bound
from iqcore._analysis.conclude import failure_message, impossible
from iqcore._analysis.gap import tight_result
from iqcore._analysis.lower_bounds.disproof import (
    against_any_controller,
    against_max_gamma,
    undamped_when_saturated,
)
from iqcore._analysis.lower_bounds.frozen import Frozen, has_floor, open_loop_floor
from iqcore._analysis.methods.regional.lmi import RegionalLMI
from iqcore._analysis.proof import Attempt, Failure, Proof
from iqcore._analysis.search import TOLERANCE
from iqcore._model.loop import SATURATION
from iqcore._model.problem import Problem, is_regional
from iqcore._model.result import Result
from iqcore._synthesis.incumbent import AFFORDABLE, Candidate, Incumbent

_REANALYSES = 5
"""The bases of a full analysis."""


def floor_of(problem: Problem) -> Frozen | None:
    return open_loop_floor(problem) if has_floor(problem) else None


def hopeless(problem: Problem) -> Result | None:
    """The result for a problem that no controller can solve, if that is plain at once."""
    if reason := against_any_controller(problem):
        return impossible(problem, reason)
    if has_floor(problem) and (
        mode := undamped_when_saturated(attrs.evolve(problem, controller=None))
    ):
        message = failure_message(Failure("winds_up", mode), problem, 0.0)
        return Result(status="not_certified", message=message, problem=problem)
    floor = None if problem.objective.max_gamma is None else floor_of(problem)
    reason = against_max_gamma(problem, floor)
    return impossible(problem, reason, floor) if reason else None


def finish(incumbent: Incumbent, note: str = "", advice: str = "") -> Result:
    """Analyse the chosen controller in full. `note` is for a success, `advice` for a failure."""
    chosen, problem, limit = (
        incumbent.choice(),
        incumbent.problem,
        incumbent.problem.objective.max_gamma,
    )
    if chosen is None:
        failure = Failure("out_of_time") if incumbent.budget.spent else incumbent.failure
        cause = failure_message(failure, problem, incumbent.budget.settings.memory_limit)
        return _not_found(incumbent, f"No controller was found. {cause}", advice)
    candidate, proof = chosen
    task, bound = candidate.task, lower_bound(candidate.task)
    final = _reanalysed(incumbent, candidate, proof, bound.value if bound else 0.0)
    result = tight_result(task, final, bound, f"{candidate.note} {note}".strip())
    if limit is not None and (gamma := result.gamma or final.cost) > limit:
        found = f"The best guarantee found is {gamma:.6g}, which is above max_gamma."
        return _not_found(incumbent, found, advice)
    return attrs.evolve(result, problem=problem)


def _reanalysed(incumbent: Incumbent, candidate: Candidate, proof: Proof, lowest: float) -> Attempt:
    """The proof with every basis, where that may pay; with the multipliers that the user named,
    and without other idle ones.
    """
    task, problem, gap = candidate.task, incumbent.problem, incumbent.budget.settings.gap
    dear = is_regional(problem) and _REANALYSES * RegionalLMI().cost(task, proof.iqcs) > AFFORDABLE
    if dear or candidate.searched or proof.certificate.cell or incumbent.budget.spent:
        return proof
    search, final = candidate.search(lowest), proof
    if problem._measure.has_gain:
        search = attrs.evolve(search, task=task.weighted(proof.certificate.decay))
    share = gap if gap and problem.saturation is None else TOLERANCE
    if incumbent.is_near_optimum(proof.cost):  # richer bases would serve the dead zone alone
        lowest, share = max(lowest, incumbent.optimum), max(TOLERANCE, problem.objective.slack / 2)
        search = attrs.evolve(search, rungs=1)
    used, named = [iqc.multiplier for iqc in proof.iqcs], task.selection.choices.get(SATURATION, ())
    lacks = any(x.requested and x.multiplier not in used for x in named)
    if lacks or proof.cost > lowest * (1 + share):
        found = attrs.evolve(search, known=None if lacks else proof).unpruned()
        limit = max(proof.cost, min(incumbent.limit(), proof.cost * (1 + TOLERANCE * lacks)))
        final = found if isinstance(found, Proof) and found.cost < limit else proof
    lean = search.pruned(final)
    return lean if lean.cost <= max(incumbent.limit(), final.cost) else final


def _not_found(incumbent: Incumbent, cause: str, advice: str) -> Result:
    floor = floor_of(incumbent.problem)
    return Result(
        status="not_certified",
        message=" ".join(filter(None, (cause, advice))),
        problem=incumbent.problem,
        lower_bound=floor.value if floor else None,
        lower_bound_witness=floor.witness if floor else None,
        skipped=incumbent.failure.skipped,
    )
