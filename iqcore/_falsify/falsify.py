"""Attack a loop, or a claim about it, with the worst admissible uncertainty and disturbance."""

from __future__ import annotations

import attrs

from iqcore._analysis.lower_bounds.disproof import (
    against_any_controller,
    against_nominal_loop,
    marginal_nominal_mode,
)
from iqcore._analysis.lower_bounds.frozen import small_signal_gain
from iqcore._errors import IqcoreError
from iqcore._falsify.escape import escape_by_disturbance, escape_from_region
from iqcore._falsify.experiments import named, response_of
from iqcore._falsify.gains import Worst, highest_gain, worst_frozen
from iqcore._falsify.instability import (
    Limit,
    Motion,
    Stability,
    examine_stability,
    free_motion,
    frozen_motion,
    uncertainty_of,
)
from iqcore._falsify.lpv import unsaturated
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.arrays import real_number, whole_number
from iqcore._model.problem import Problem
from iqcore._model.result import Result
from iqcore._model.settings import Settings
from iqcore._model.summary import rounded_down, rounded_up, sentence
from iqcore._search.budget import Budget
from iqcore._simulation.simulate import closed_loop, is_failed_design
from iqcore._simulation.witness import Witness
from iqcore._verifier.replay import can_replay

_ROUNDING = 1e-9


class FalseCertificateError(IqcoreError):
    """An admissible experiment, kept in `witness`, contradicts a certified claim.

    The result was changed after it was certified, or a plugin states a constraint that its block
    does not obey, or iqcore has a fault. Do not rely on the result.
    """

    def __init__(self, message: str, witness: Witness | None = None) -> None:
        super().__init__(message)
        self.witness = witness


def falsify(
    problem: Problem | Result, *, seed: int = 0, effort: float = 1.0, time_limit: float = 30.0
) -> Result:
    """Search for the admissible uncertainty and disturbance that hurt the loop most.

    Parameters
    ----------
    problem
        A problem, or a result, whose controller and claim are then attacked.
    seed
        The same seed and effort give the same answer, unless the time limit ends the search.
    effort
        Scales the number of starts, of iterations, and the length of the signals.
    time_limit
        Seconds, after which the worst case so far is returned.

    Returns
    -------
    Result
        With status ``impossible`` if the loop is shown unstable or above `max_gamma`. Otherwise a
        result keeps its status and certificate, and a problem is ``not_certified``; `lower_bound`
        is the highest gain found, in the objective's measure. For a decay rate, the message gives
        the slowest that was found. ``simulate(result)`` replays the `witness`.

    Raises
    ------
    FalseCertificateError
        If the result is certified and the search contradicts it.

    Examples
    --------
    >>> from iqcore import MatrixPlant, Problem, simulate
    >>> worst = falsify(Problem(MatrixPlant(-2, Bd=1, Ce=1)))
    >>> round(worst.lower_bound, 6), round(simulate(worst).gain, 6)
    (0.5, 0.5)
    """
    seed, effort = whole_number(seed, "seed", at_least=0), real_number(effort, "effort", above=0)
    budget = Budget(Settings(time_limit=time_limit), seed=seed, scale=effort)
    loop = closed_loop(problem)
    if is_failed_design(problem):
        found = falsify(loop, seed=seed, effort=effort, time_limit=time_limit)
        said = f"The result holds no controller, so this is about u = 0 alone. {found.message}"
        return attrs.evolve(found, message=said)
    if isinstance(problem, Result):
        given = problem
    else:
        given = Result(status="not_certified", message="", problem=loop, controller=loop.controller)
    certified = given.status == "certified"
    stability = examine_stability(loop, budget.part(0.4))
    disproof = stability.witness or escape_by_disturbance(loop, budget.part(0.5))
    if certified and not disproof and given.region_scale is not None:
        disproof = escape_from_region(loop, given.region_scale, budget.part(0.5))
    if disproof := named(loop, disproof):
        return _disproved(given, sentence(disproof.description), disproof)
    response = response_of(loop)
    if not certified and (reason := _on_the_edge(loop, response)):
        return _disproved(given, reason, None)
    worst = highest_gain(loop, stability.frequencies, budget) if can_replay(loop) else None
    if not isinstance(problem, Result):
        marginal = marginal_nominal_mode(loop, response)
        small_signal = None if marginal else small_signal_gain(loop, response)
        said = " ".join(filter(None, (_findings(worst), marginal)))
        given = attrs.evolve(given, message=said, small_signal_gain=small_signal)
    if loop._measure.name == "decay_rate":
        given = _with_rate(given, _slowest(loop, stability, budget))
    if budget.spent or budget.missed:
        note = "The time limit ended the worst-case search, so a worse case may exist."
        given = attrs.evolve(given, message=f"{given.message} {note}")
    return given if worst is None else _with_bound(given, worst)


def _on_the_edge(problem: Problem, response: FrequencyResponse) -> str | None:
    """Poles on the axis disprove the claim too, though no experiment grows exponentially."""
    return against_nominal_loop(unsaturated(problem), response) or against_any_controller(problem)


def _findings(worst: Worst | None) -> str:
    said = "The search found no instability, which proves nothing; analyze looks for a proof."
    if worst is None:
        return said
    return f"The gain is at least {rounded_down(worst.gain)}, from {worst.source}. {said}"


def _slowest(problem: Problem, stability: Stability, budget: Budget) -> Motion | None:
    motions = [
        frozen_motion(Limit(problem, found.open_loop), found, -1 / found.value)
        for found in worst_frozen(problem, budget)[:1]
    ]
    motions += filter(None, [stability.slowest])
    return max(motions, key=lambda motion: motion.growth.rate, default=None)


def _with_rate(given: Result, slowest: Motion | None) -> Result:
    if slowest is None or not slowest.growth.rate < 0:
        return given
    rate, which = -slowest.growth.rate, "plant alone" if slowest.limit.open_loop else "loop"
    cause = f"the {which} decays no faster than exp(-{rounded_up(rate)} t)"
    cause += f", with {uncertainty_of(slowest)}" * bool(slowest.members)
    witness = free_motion(slowest, cause, 8)
    if given.status == "certified" and (given.decay_rate or 0.0) > rate * (1 + _ROUNDING):
        reason = f"A rate of {given.decay_rate:.9g} is certified, but {cause}."
        return _disproved(given, reason, witness)
    said = sentence(cause)
    message = given.message if said in given.message else f"{given.message} {said}"
    return attrs.evolve(given, message=message, witness=named(given.problem, witness))


def _disproved(given: Result, reason: str, witness: Witness | None) -> Result:
    if given.status == "certified":
        raise FalseCertificateError(f"FALSE CERTIFICATE. {reason}", witness)
    return attrs.evolve(given, status="impossible", message=reason, witness=witness)


def _with_bound(given: Result, worst: Worst) -> Result:
    gain, limit = worst.gain, given.problem.objective.max_gamma
    earlier = given.witness.gain if isinstance(given.witness, Witness) else None
    if given.status == "certified" and given.gamma is not None:
        if gain > given.gamma * (1 + _ROUNDING):
            reason = f"A gain of {gain:.9g} is above the certified {given.gamma:.9g}"
            return _disproved(given, f"{reason}; it comes from {worst.source}.", worst.witness)
        gain = min(gain, given.gamma)
    if earlier is not None and earlier > gain:
        return given
    result = attrs.evolve(given, witness=named(given.problem, worst.witness))
    if given.lower_bound is None or gain > given.lower_bound:
        result = attrs.evolve(result, lower_bound=gain, lower_bound_witness=worst.linear)
    if limit is not None and gain > limit * (1 + _ROUNDING):
        reason = f"A gain of {gain:.6g} is above max_gamma; it comes from {worst.source}."
        return _disproved(result, reason, worst.witness)
    return result
