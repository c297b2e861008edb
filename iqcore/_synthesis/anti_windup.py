"""Anti-windup for a controller that the user already has."""

from __future__ import annotations

import math

import attrs
import numpy as np

from iqcore._analysis.conclude import impossible
from iqcore._analysis.dual.guarantee import has_cost
from iqcore._analysis.lower_bounds.disproof import (
    against_frozen_loops,
    against_nominal_loop,
    marginal_nominal_mode,
)
from iqcore._analysis.lower_bounds.frozen import highest_attained
from iqcore._analysis.search import TOLERANCE
from iqcore._analysis.selection import Selection, select
from iqcore._analysis.task import Task
from iqcore._errors import InputError
from iqcore._linear.arrays import block_diagonal
from iqcore._model.controller import Controller
from iqcore._model.fields import require_word
from iqcore._model.multiplier import Multipliers
from iqcore._model.problem import Problem, is_regional, is_sampled
from iqcore._model.result import Certificate, Result
from iqcore._model.settings import Settings
from iqcore._registry import Registry
from iqcore._search.budget import Budget, budgeted
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.finish import finish, hopeless
from iqcore._synthesis.incumbent import AFFORDABLE, Incumbent
from iqcore._synthesis.sampled import sampled_design
from iqcore._synthesis.slack import cost_of, monotone_in_slack
from iqcore._synthesis.starts.alternation import Alternation, has_frequency_form
from iqcore._synthesis.starts.augmentation import (
    Augmentation,
    nominal_plant,
    plant_order_compensator,
    static_compensator,
)
from iqcore._synthesis.starts.compensators import convex_compensator, observer_compensators
from iqcore._synthesis.starts.convex import lmi_cost
from iqcore._synthesis.starts.structured import compensator_by_kyp, has_structured_design
from iqcore._synthesis.synthesize import interruptible
from iqcore._synthesis.tuned_design import tune
from iqcore._verifier import check_result

_FORMS = {"static": static_compensator, "plant": plant_order_compensator}
_TRY_PLANT_ORDER = (
    'A plant-order compensator (order="plant", or --order plant) can succeed where no static '
    "one does."
)
_IDLE = 'The added states are idle: order="static" gives the same guarantee without them.'


def anti_windup(
    problem: Problem,
    multipliers: Multipliers = None,
    order: str = "static",
    *,
    settings: Settings | None = None,
    registry: Registry | None = None,
) -> Result:
    """Add a compensator to the problem's controller, and certify the whole loop.

    The compensator is driven by w = u - sat(u) alone, so the unsaturated loop stays as it was.
    It takes the place of any Bw and Dw that the controller has.

    Parameters
    ----------
    problem, multipliers, settings, registry
        As for `analyze`. The problem needs a controller and a saturation.
    order
        ``"static"`` adds no state. ``"plant"`` adds as many as the plant has, after the
        controller's own, and its guarantee is never worse by more than 0.1%.

    Examples
    --------
    >>> from iqcore import Controller, MatrixPlant, Problem, Saturation, anti_windup
    >>> plant = MatrixPlant(-1, Bd=1, Bu=1, Ce=1)
    >>> integral = Controller(A=0, B=1, C=-4, D=-2)
    >>> anti_windup(Problem(plant, saturation=Saturation(1), controller=integral)).status
    'certified'
    """
    selection = select(problem, multipliers, registry)
    require_word(order, _FORMS, "order")
    if problem.controller is None:
        raise InputError("controller: anti-windup needs the controller that it is to protect")
    if problem.saturation is None:
        raise InputError("saturation: anti-windup needs actuator limits")
    with budgeted(settings) as budget:
        return _protected(problem, selection, budget, order)


def _protected(problem: Problem, selection: Selection, budget: Budget, order: str) -> Result:
    task = Task.of(problem, selection, budget)
    response = task.response
    if reason := against_nominal_loop(problem, response):
        return impossible(problem, f"{reason} No anti-windup changes that.")
    if marginal := marginal_nominal_mode(problem, response):
        return Result(status="not_certified", message=marginal, problem=problem)
    if is_sampled(problem):
        return sampled_design(
            problem, selection, budget, lambda held, part: _protected(held, selection, part, order)
        )
    if result := hopeless(problem):
        return result

    bound, begun = highest_attained(problem, response), list[Incumbent]()
    lowest = bound.value if bound else 0.0

    def design(order: str, *, thorough: bool = True) -> Result:
        def at(posed: Problem) -> tuple[Result, Incumbent]:
            begun.append(incumbent := Incumbent(posed, selection, budget))
            route = _on_frequencies if has_frequency_form(task) else _by_lmis
            route(incumbent, _FORMS[order](posed), lowest, thorough)
            return _finished(incumbent, order, thorough), incumbent

        return monotone_in_slack(problem, at)

    def is_lowest(result: Result) -> bool:
        return cost_of(result) <= lowest * (1 + TOLERANCE) and result.gamma is not None

    def work() -> Result:
        if order == "static" or not problem.plant.size("x"):
            return design("static")
        static = design("static", thorough=False)
        if not is_lowest(static):
            full = design("plant")
            if static.status != "certified" and not is_lowest(full):
                static = design("static")
            if cost_of(full) <= cost_of(static):
                return full
        return _with_idle_states(static, selection.registry)

    result = interruptible(problem, begun, work)
    if result.status != "certified" and (reason := against_frozen_loops(problem, response)):
        return impossible(problem, f"{reason} No anti-windup changes that.")
    return result


def _finished(incumbent: Incumbent, order: str, thorough: bool) -> Result:
    problem = incumbent.problem
    advice = _TRY_PLANT_ORDER * (order == "static" and problem.plant.size("x") > 0)
    if incumbent.proven or problem.controller is None or not thorough:
        return finish(incumbent, advice=advice)
    failure = incumbent.failure
    incumbent.offer(incumbent.candidate(problem.controller), 0.0)
    incumbent.failure = failure
    note = f"No compensator was found, so the controller is as it was given. {advice}"
    return finish(incumbent, note, advice)


def _on_frequencies(
    incumbent: Incumbent, form: Augmentation, lowest: float, thorough: bool
) -> None:
    """Convex steps. If they prove nothing, a `thorough` design has the tuner look for a start."""
    problem, simple = incumbent.problem, list(observer_compensators(form))
    if cheap := form.hidden == len(form.basis):
        Alternation(incumbent, lowest).static(simple)
    else:
        if cheap := lmi_cost(problem, len(form.basis), programs=4) <= AFFORDABLE:
            convex_compensator(incumbent, form)
        if _is_open(incumbent, lowest) and has_cost(problem):
            Alternation(incumbent, lowest).improve([*_proven(incumbent), *simple])
    for K in () if has_cost(problem) else simple:
        if not incumbent.proven:
            incumbent.offer(incumbent.candidate(K), 0.0)
    if not (incumbent.proven or cheap):
        convex_compensator(incumbent, form)
    if thorough and not incumbent.proven and form.structure.size:
        tune(incumbent, form.structure, simple or [form.fixed])


def _by_lmis(incumbent: Incumbent, form: Augmentation, lowest: float, thorough: bool) -> None:
    """The starts, the cheapest first, and then tuning: without a proof only if it is `thorough`."""
    problem, simple = incumbent.problem, list(observer_compensators(form))
    cost = lmi_cost(problem, len(form.basis), programs=4)
    structured = form.hidden == len(form.basis) and has_structured_design(problem)
    if cost > AFFORDABLE and structured and not incumbent.budget.lmi_only:
        compensator_by_kyp(incumbent, form)
        if incumbent.proven:
            return
    for K in simple if cost > AFFORDABLE else ():
        if _is_open(incumbent, lowest):
            incumbent.offer(incumbent.candidate(K), 0.0)
    affordable = cost <= incumbent.budget.settings.time_limit
    if not incumbent.proven or (_is_open(incumbent, lowest) and affordable):
        convex_compensator(incumbent, form)
    tunable = form.structure.size and (cost <= AFFORDABLE or not is_regional(problem))
    if _is_open(incumbent, lowest) and tunable and (thorough or incumbent.proven):
        if (chosen := incumbent.choice()) and incumbent.cost > incumbent.aim:
            incumbent.offer(chosen[0], 0.0)
        # Where the other multipliers add nothing to the convex optimum, it is stationary for them.
        stationary = incumbent.aim * (1 - TOLERANCE) <= incumbent.cost < math.inf
        if _is_open(incumbent, lowest) and not stationary:
            tune(incumbent, form.structure, _proven(incumbent) or simple or [form.fixed])


def _is_open(incumbent: Incumbent, lowest: float) -> bool:
    """Whether there is no proof, or the best is further than the slack from the lower bound."""
    if not has_cost(incumbent.problem):
        return not incumbent.proven
    return incumbent.cost > lowest * (1 + max(incumbent.problem.objective.slack, TOLERANCE))


def _proven(incumbent: Incumbent) -> list[Controller]:
    return [K for candidate, _ in incumbent.proven if (K := candidate.task.problem.controller)]


def _padded(certificate: Certificate, at: int, count: int) -> Certificate:
    """The certificate of every cell, with so many idle states put in at this place."""
    old, new = np.vsplit(np.eye(len(certificate.P) + count), [at])
    old, new = np.vstack([old, new[count:]]), new[:count]
    terms = tuple(
        term if term.region_gain is None else attrs.evolve(term, region_gain=term.region_gain @ old)
        for term in certificate.terms
    )
    P = old.T @ certificate.P @ old + new.T @ new
    others = tuple(_padded(other, at, count) for other in certificate.others)
    return attrs.evolve(certificate, P=P, terms=terms, others=others)


def _with_idle_states(result: Result, registry: Registry) -> Result:
    """A static compensator as one of plant order, whose states nothing drives or reads."""
    K, certificate, problem = result.controller, result.certificate, result.problem
    if K is None or certificate is None:
        return result
    n, pole = nominal_plant(problem).order, problem._time.point(1j * Bandwidth.of(problem).omega)
    own = np.eye(K.order + n, K.order)
    A = block_diagonal(K.A, pole.real * np.eye(n))
    at = n + K.order  # the filters' states follow the controller's
    padded = attrs.evolve(
        result,
        message=f"{result.message.replace(_TRY_PLANT_ORDER, '').strip()} {_IDLE}",
        controller=attrs.evolve(K, A=A, B=own @ K.B, Bw=own @ K.Bw, C=K.C @ own.T),
        certificate=_padded(certificate, at, n),
    )
    verdict = check_result(padded, registry=registry)
    return attrs.evolve(padded, margins=verdict.margins) if verdict else result
