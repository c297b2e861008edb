"""Turn a proof, a failure or a disproof into the result that the user sees."""

from __future__ import annotations

import attrs

from iqcore._analysis.lower_bounds.frozen import Frozen, small_signal_gain
from iqcore._analysis.proof import Attempt, Failure, Proof
from iqcore._analysis.task import Task
from iqcore._iqc.hypotheses import assumptions
from iqcore._iqc.inequality import claimed_loop
from iqcore._linear.arithmetic import nonzero
from iqcore._model.measures import MEASURES
from iqcore._model.plant import stability_note
from iqcore._model.problem import Problem, is_regional
from iqcore._model.result import Result, cells_of
from iqcore._model.summary import rounded_down, rounded_up
from iqcore._verifier import check_result

_NEAR = 0.02
_CAUSES = {
    "infeasible": "No proof exists with these multipliers, as far as the solver can tell: the "
    "inequality is infeasible. That says nothing about the system. {advice}",
    "almost_infeasible": "The inequality is almost infeasible: with these multipliers, any proof "
    "would have next to no margin. That says nothing about the system. {advice}",
    "stalled": "The solver stalled, so a proof may or may not exist. Try fewer multipliers, "
    "another route or solver, or a model with a smaller spread of time scales.",
    "uncovered": "None of the multipliers applies to {detail}; `skipped` gives each reason.",
    "winds_up": "While the actuators are saturated, {detail}",
    "marginal": "{detail}",
    "feedthrough": "There is no proof, because {detail}. Put a filter on that path.",
    "coarse": "A proof may exist, but it needs a finer storage function between the samples than "
    "the time limit pays for. Raise time_limit, sample faster, or reduce the model.",
    "out_of_time": "The time limit ran out before a proof was found. Raise time_limit.",
    "too_large": "The program would need more than the memory limit of {gigabytes:g} GB. "
    "Raise memory_limit, leave route and solver at their defaults, or reduce the model.",
    "broke_down": "The solver broke down, which is not infeasibility. Try fewer multipliers, "
    "another route or solver, or a model with a smaller spread of time scales.",
    "rejected": "The solver gave a point, and the verifier rejected it: {detail}. This is a "
    "numerical breakdown, not infeasibility. Try a model with a smaller spread of time scales.",
}


def impossible(problem: Problem, reason: str, bound: Frozen | None = None) -> Result:
    return Result(
        status="impossible",
        message=reason,
        problem=problem,
        controller=problem.controller,
        lower_bound=bound.lower_bound if bound else None,
        lower_bound_witness=bound.witness if bound else None,
    )


def failure_message(failure: Failure, problem: Problem, gigabytes: float) -> str:
    advice = "Try more multipliers or a smaller uncertainty."
    if problem.objective.disturbance_norm is not None and is_regional(problem):
        advice = "Try a smaller uncertainty or disturbance_norm; largest_disturbance finds one."
    elif problem.saturation is not None and not is_regional(problem):
        advice = "Try more multipliers, or a regional guarantee with disturbance_norm."
    text = _CAUSES.get(failure.cause, _CAUSES["broke_down"])
    return text.format(detail=failure.detail, advice=advice, gigabytes=gigabytes)


def conclude(task: Task, attempt: Attempt, bound: Frozen | None, note: str = "") -> Result:
    """The whole result. It is certified only if the verifier accepts it as it stands."""
    problem, marginal = task.problem, isinstance(attempt, Failure) and attempt.cause == "marginal"
    small_signal = None if marginal else small_signal_gain(problem, task.response, bound)
    plain = Result(
        status="not_certified",
        message="",
        problem=problem,
        controller=problem.controller,
        lower_bound=bound.lower_bound if bound else None,
        lower_bound_witness=bound.witness if bound else None,
        small_signal_gain=small_signal,
    )
    if isinstance(attempt, Failure):
        message = failure_message(attempt, problem, task.budget.settings.memory_limit)
        return attrs.evolve(plain, message=f"{message} {note}".strip(), skipped=attempt.skipped)
    result = attrs.evolve(
        attempt.result,
        message=" ".join(filter(None, (*_findings(task, attempt, bound), note))),
        problem=problem,
        lower_bound=plain.lower_bound,
        lower_bound_witness=plain.lower_bound_witness,
        small_signal_gain=small_signal,
        assumptions=(
            *assumptions(problem, claimed_loop(problem, nonzero)),
            *_on_trust(task, attempt),
        ),
    )
    verdict = check_result(result, registry=task.selection.registry, memo=task.memo)
    if not verdict:
        message = f"A proof was found, but the verifier rejects the claim: {verdict.reason}."
        return attrs.evolve(plain, message=message, skipped=result.skipped)
    return result


def _on_trust(task: Task, proof: Proof) -> list[str]:
    """The multipliers for which nothing but the caller vouches."""
    registered = {type(known) for known in task.selection.registry.multipliers.values()}
    said = []
    terms = [term for cell in cells_of(proof.certificate) for term in cell.terms]
    for multiplier in filter(None, (term.multiplier for term in terms)):
        if multiplier._on_trust:
            said.append(f"The multiplier {multiplier.name!r} is assumed, and was not proved.")
        elif type(multiplier) not in registered:
            said.append(f"The multiplier {multiplier.name!r}, which is not registered, is sound.")
    return list(dict.fromkeys(said))


def _findings(task: Task, proof: Proof, bound: Frozen | None) -> list[str]:
    goal, gamma = task.problem.objective, proof.result.gamma
    everywhere = all(cell.level is None for cell in cells_of(proof.certificate))
    said = []
    measure, size = task.problem._measure, MEASURES[goal.measure].disturbance
    if rate := proof.result.decay_rate:
        said.append(f"The state decays at least as fast as exp(-{rounded_down(rate)} t).")
    elif gamma is not None:
        scope = " for every disturbance" * (size is not None)
        if not everywhere:
            scope = f" for disturbances of {size} up to {goal.disturbance_norm:g}"
        said.append(
            f"The loop is stable, and its {measure.title} is below {rounded_up(gamma)}{scope}."
        )
    elif everywhere:
        said += ["The loop is globally stable.", stability_note(task.problem.plant)]
    elif goal.disturbance_norm is not None:
        said.append(
            f"The loop returns to rest after disturbances of norm up to {goal.disturbance_norm:g}."
        )
    if goal.region_vertices is not None and everywhere:
        said.append("Every multiple of the vertices is attracted; region_scale holds a cap.")
    elif goal.region_vertices is not None:
        scale = rounded_down(proof.result.region_scale or 0.0)
        said.append(f"{scale} times the vertices is attracted to rest.")
    if gamma and bound and bound.open_loop and gamma <= bound.value * (1 + _NEAR):
        said.append(
            "The open-loop floor limits it: a large disturbance swamps the actuators, so no "
            "controller does better globally. Set disturbance_norm for a lower, regional bound."
        )
    if bound:
        said.append(bound.remark)
    if task.budget.spent:
        said.append("The time limit ended the search, so a better bound may exist.")
    return said
