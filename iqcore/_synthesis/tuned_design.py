"""A tuned design from end to end: its starts, the tuning, and what the slack is spent on."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs

from iqcore._analysis.analyze import lower_bound
from iqcore._analysis.gap import tightened
from iqcore._analysis.lower_bounds.frozen import has_floor, open_loop_floor, worst_gain
from iqcore._analysis.proof import Proof
from iqcore._analysis.search import TOLERANCE
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._iqc.inequality import claimed_loop
from iqcore._linear.arrays import Array
from iqcore._model.controller import Controller
from iqcore._model.measures import STABILITY, DecayRate
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._search.bfgs import Minimum
from iqcore._synthesis.incumbent import RUNGS, Incumbent
from iqcore._synthesis.starts.state_feedback import has_cheap_lmi
from iqcore._synthesis.structures import Structure, system_of, tunable
from iqcore._synthesis.tuner.bound import BoundTuner, DecayTuner
from iqcore._synthesis.tuner.descent import Descent
from iqcore._synthesis.tuner.gentle import gentler_starts
from iqcore._synthesis.tuner.members import MemberTuner
from iqcore._synthesis.tuner.models import models_of
from iqcore._synthesis.tuner.signals import with_stand_in_gain
from iqcore._synthesis.tuner.slack import simpler_controllers
from iqcore._synthesis.tuner.starts import Starts, has_figure

_RANDOM_STARTS, _DRAWS, _ROUNDS = 6, 4, 4
_SLACK_SHARE = 0.8
_CLOSE = 1.005


def design_by_tuning(incumbent: Incumbent, given: Controller | None) -> bool:
    """Offer controllers of the form that the problem's design asks for.

    Returns whether any was found that stabilises the linear members of the uncertainty.
    """
    random = _RANDOM_STARTS
    for model in models_of(incumbent.problem):
        stabilised = _design_on(incumbent, model, given, random)
        if model is incumbent.problem or incumbent.budget.spent or _is_faithful(incumbent, model):
            break
        if (chosen := _chosen(incumbent)) is not None:
            given, random = chosen, 0
    return stabilised


def _design_on(incumbent: Incumbent, model: Problem, given: Controller | None, random: int) -> bool:
    starts = Starts.of(incumbent, model, given)
    if not starts.optimal:
        return _tune(incumbent, model, tunable(model, starts.order), starts, random)
    if (chosen := _chosen(incumbent)) and starts.reducible:
        tuner = _bound_tuner(incumbent, model, tunable(model, chosen.order))
        best = Minimum(tuner.descent.structure.parameters(chosen), math.log(incumbent.cost))
        _simplify(incumbent, tuner, best)
    return True


def improve(incumbent: Incumbent, given: Controller | None) -> None:
    """Tune a convex design of state feedback, where that has not seen all that a proof can use."""
    problem, before = incumbent.problem, incumbent.cost
    if given is not None and _around(incumbent, given).holds(given):
        incumbent.offer(incumbent.candidate(given), 0.0)
    if (K := _chosen(incumbent)) is None or not has_figure(problem) or _is_at_floor(incumbent):
        return
    if incumbent.is_near_relaxed or (is_regional(problem) and not has_cheap_lmi(problem)):
        return
    posed, regional = attrs.evolve(problem, controller=K), is_regional(problem)
    iqcs, _ = incumbent.selection.iqcs(posed, Context([-1.0]), regional=regional)
    dynamic = any(x.factorization.filter.order and isinstance(x.port.key, int) for x in iqcs)
    confined = problem.objective.min_decay or problem.objective.min_damping
    if dynamic or confined or incumbent.cost < before:
        starts = Starts(K.order, nonlinear=[system_of(K)])
        _tune(incumbent, problem, _around(incumbent, K), starts, 0)


def tune(incumbent: Incumbent, structure: Structure, starts: Sequence[Controller]) -> None:
    """Lower the certified bound within a structure, from the best of these controllers."""
    tuner = _bound_tuner(incumbent, incumbent.problem, structure)
    _on_bound(incumbent, tuner, [structure.parameters(K) for K in starts])


def _around(incumbent: Incumbent, K: Controller) -> Structure:
    """State feedback of the order of K, with its Dw."""
    structure = tunable(incumbent.problem, K.order)
    if K.measurement != "state":
        return structure
    return Structure(attrs.evolve(structure.fixed, Dw=K.Dw), structure.free, structure.time)


def _is_faithful(incumbent: Incumbent, model: Problem) -> bool:
    """Whether the chosen controller's worst member has the same gain on the model."""
    if (chosen := incumbent.choice()) is None or not asks_gain(model):
        return chosen is not None
    task = chosen[0].task
    closed = FrequencyResponse.of(claimed_loop(attrs.evolve(model, controller=_chosen(incumbent))))
    true, seen = worst_gain(task.response), worst_gain(closed)
    return bool(true and seen and math.isclose(true.value, seen.value, rel_tol=_CLOSE - 1))


def _tune(
    incumbent: Incumbent, problem: Problem, structure: Structure, starts: Starts, random: int
) -> bool:
    """The `problem` is the incumbent's, or a model of it."""
    posed = with_stand_in_gain(problem) if problem._measure is STABILITY else problem
    tuner = MemberTuner(Descent(problem, structure, incumbent.budget, posed))
    known = [tuner.descent.near(K) for K in starts.nonlinear]
    linear = [tuner.descent.near(K) for K in starts.linear]
    # New states decide which local optimum is reached, so a start that lacks some gets more draws.
    short = [K for K in starts.linear if K.order < structure.order][-1:]
    linear += [tuner.descent.near(K, seed) for K in short for seed in range(1, _DRAWS)]
    best = tuner.best([*known, *linear, *tuner.descent.random_starts(random)])
    on_bound = _bound_tuner(incumbent, problem, structure)
    if best is None:
        _on_bound(incumbent, on_bound, known)
    elif has_figure(problem) or not _is_certified(incumbent, structure.controller(best.x)):
        found = [best.x] if problem.saturation is None else gentler_starts(tuner, best.x)
        idle = problem.saturation is None or (asks_gain(problem) and len(found) == 1)
        whole_truth = idle and problem._measure is not STABILITY and _is_lti(incumbent)
        if not (whole_truth and _is_settled_by(incumbent, tuner, Minimum(found[0], best.value))):
            _on_bound(incumbent, on_bound, [*known, *found], best.value)
    return best is not None


def _is_certified(incumbent: Incumbent, K: Controller) -> bool:
    return incumbent.offer(incumbent.candidate(K), 0.0) or bool(incumbent.proven)


def _is_settled_by(incumbent: Incumbent, tuner: MemberTuner, best: Minimum) -> bool:
    """Offer the optimum on members, where they are the whole truth. Does a proof come near it?

    With actuators that stay within their limits, a proof is dear to tighten. So that is left to
    the last analysis, and the proof gets twice the gap.
    """
    problem, K = incumbent.problem, tuner.descent.structure.controller(best.x)
    limit = best.value + math.log1p(_SLACK_SHARE * problem.objective.slack)
    simplest, shown = [(K, math.exp(best.value)), *simpler_controllers(tuner, best, limit)][-1]
    if (candidate := incumbent.candidate(simplest)) is None:
        return False
    free = problem.saturation is None
    close = shown * _close(incumbent) ** (1 if free else 2)
    attempt = attrs.evolve(candidate.search(shown if free else close), rungs=RUNGS).unpruned()
    if free:
        attempt = tightened(candidate.task, attempt, lower_bound(candidate.task))
    incumbent.record(candidate, attempt)
    if attempt.cost <= incumbent.limit() and isinstance(attempt, Proof):
        incumbent.proven = [(candidate, attempt)]
    return attempt.cost <= close


def _on_bound(
    incumbent: Incumbent, tuner: BoundTuner, starts: Sequence[Array], least: float = -math.inf
) -> None:
    """Lower the bound in rounds, each with a basis that suits its start, and spend the slack.

    `least` is the logarithm of what linear members showed at their own optimum.
    """
    problem, structure = incumbent.problem, tuner.descent.structure
    if not tuner.descent.opened.ports or (best := tuner.best(starts)) is None:
        any(_offer(incumbent, structure.controller(x)) < math.inf for x in starts[::-1])
        return
    enough = math.log(_close(incumbent)) + (-math.inf if problem._measure is STABILITY else least)
    if math.exp(best.value) < incumbent.cost / _CLOSE:
        _offer(incumbent, structure.controller(best.x), math.exp(best.value))
    for round_ in range(_ROUNDS):
        if not has_figure(problem) and incumbent.proven:
            return
        if (
            min(best.value, math.log(incumbent.cost)) <= enough
            or _is_at_floor(incumbent)
            or (round_ and tuner.is_done)
        ):
            break
        # Most of the way is gone with a poor basis, which costs far less.
        now = tuner if round_ else tuner.poorest(best, 0.05)
        before, found = best.value, now.retuned(best.x, enough=enough)
        if found.value < before - TOLERANCE:
            best = found
            _offer(incumbent, structure.controller(best.x), math.exp(best.value))
        if best.value > before - 0.02 and now is tuner:
            break
    if incumbent.proven and has_figure(problem):
        _simplify(incumbent, tuner, best, least)


def _simplify(
    incumbent: Incumbent, tuner: BoundTuner, best: Minimum, least: float = math.inf
) -> None:
    """Spend the slack: on the unsaturated gain where that is another matter, then on simplicity."""
    problem, descent = incumbent.problem, tuner.descent
    goal, limit = problem.objective, math.log(incumbent.limit(_SLACK_SHARE))
    if not (goal.slack or goal.max_gamma) or tuner.is_done:
        return
    # The model of the bound has a poorer basis than a proof, so it gets the same room, not limit.
    limit = max(limit, best.value + limit - math.log(incumbent.cost))
    tuner = attrs.evolve(tuner.poorest(best, 0.2 * (limit - best.value)), share=tuner.share / 4)
    limited = (problem.saturation is not None and asks_gain(problem)) or goal.max_gamma
    if limited and descent.nominal_value(best.x) > least + 0.02:
        x = tuner.with_low_nominal_gain(best, limit)
        candidate = None if x is best.x else incumbent.candidate(descent.structure.controller(x))
        gained = descent.nominal_value(best.x) - descent.nominal_value(x)
        if incumbent.offer(candidate) and gained > 0.05:
            return
    for K, _ in reversed(list(simpler_controllers(tuner, best, limit))):
        if _prefer(incumbent, K):
            return


def _bound_tuner(incumbent: Incumbent, problem: Problem, structure: Structure) -> BoundTuner:
    sized = is_regional(problem) and problem.objective.region_vertices is not None
    posed = problem if asks_gain(problem) or sized else with_stand_in_gain(problem)
    kind = DecayTuner if isinstance(problem._measure, DecayRate) else BoundTuner
    return kind(Descent(problem, structure, incumbent.budget, posed), incumbent.selection)


def _offer(incumbent: Incumbent, K: Controller, expected: float = 0.0) -> float:
    """Have a controller certified, until its cost is the one `expected`. Gives that cost."""
    count = len(incumbent.proven)
    incumbent.offer(incumbent.candidate(K), expected * has_figure(incumbent.problem))
    return incumbent.proven[-1][1].cost if len(incumbent.proven) > count else math.inf


def _prefer(incumbent: Incumbent, K: Controller) -> bool:
    """Make this the only controller, if it is certified within the slack."""
    limit = max(incumbent.limit(), incumbent.cost)
    incumbent.aim = min(incumbent.aim, incumbent.cost)
    if (candidate := incumbent.candidate(K)) is None:
        return False
    attempt = candidate.search(limit / (1 + TOLERANCE), limit).unpruned()
    if not isinstance(attempt, Proof) or attempt.cost > limit:
        return False
    incumbent.proven = [(candidate, attempt)]
    return True


def _close(incumbent: Incumbent) -> float:
    """A guarantee within this factor of what the members show leaves nothing to tune."""
    return max(_CLOSE, 1 + (incumbent.budget.settings.gap or 0.0))


def _chosen(incumbent: Incumbent) -> Controller | None:
    chosen = incumbent.choice()
    return None if chosen is None else chosen[0].task.problem.controller


def _is_lti(incumbent: Incumbent) -> bool:
    known = (block.properties for block in incumbent.problem.uncertainty)
    return all(x.linear and x.time_invariant for x in known)


def _is_at_floor(incumbent: Incumbent) -> bool:
    floor = open_loop_floor(incumbent.problem) if has_floor(incumbent.problem) else None
    return floor is not None and incumbent.cost <= floor.value * _CLOSE
