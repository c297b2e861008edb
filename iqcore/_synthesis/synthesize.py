"""Synthesis of a controller."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.fixed_modes import against_fixed_modes
from iqcore._analysis.selection import Selection, select
from iqcore._errors import InputError
from iqcore._linear.arrays import largest, real_number
from iqcore._linear.scaling import frequency_range
from iqcore._model.augmented import is_augmented
from iqcore._model.design import Design
from iqcore._model.fields import require_word
from iqcore._model.multiplier import Multipliers
from iqcore._model.problem import Problem, asks_gain, is_sampled
from iqcore._model.result import Result
from iqcore._model.settings import Settings
from iqcore._registry import Registry
from iqcore._search.budget import Budget, budgeted
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.finish import finish, hopeless
from iqcore._synthesis.incumbent import Incumbent
from iqcore._synthesis.sampled import sampled_design
from iqcore._synthesis.slack import monotone_in_slack
from iqcore._synthesis.starts.convex import is_convex
from iqcore._synthesis.starts.state_feedback import design_state_feedback, has_cheap_lmi
from iqcore._synthesis.structures import pid_gains
from iqcore._synthesis.tuned_design import design_by_tuning, improve
from iqcore._verifier.stability import has_pole_region

_RUNAWAY = 100.0
_IDLE_SHARE = 0.03
_IDLE_INTEGRATOR = (
    "Its integral action is far slower than the plant, so a lasting error fades slowly; to reward "
    "it, weigh e at low frequencies, as with_weights(e=...) or mixed_sensitivity do."
)


def synthesize(
    problem: Problem,
    multipliers: Multipliers = None,
    method: str = "alternate",
    *,
    alpha: float | None = None,
    settings: Settings | None = None,
    registry: Registry | None = None,
) -> Result:
    """Design a controller of the problem's `Design`, and certify the loop that it makes.

    Among the controllers within the objective's `slack` of the best guarantee (or under its
    `max_gamma`), the one returned has a low unsaturated gain and moderate poles. A controller
    that the problem already has is a start, if it has the form that is asked for. At the time
    limit, or on Ctrl-C, the best design that is certified by then is returned.

    Parameters
    ----------
    problem, multipliers, settings, registry
        As for `analyze`.
    method
        ``"alternate"`` takes convex designs as starts, and tunes them on the certified bound.
        ``"theorem1"`` solves the inequality (25) of Zhang and Wu, with sound triangular factors.
    alpha
        The pole of the lag 1/(s + alpha), where a design has one. By default it follows the plant.

    Examples
    --------
    >>> from iqcore import MatrixPlant, Objective, Problem, Saturation, synthesize
    >>> plant = MatrixPlant(1, Bd=1, Bu=1, Ce=1)
    >>> goal = Objective(disturbance_norm=0.5)
    >>> synthesize(Problem(plant, saturation=Saturation(1), objective=goal)).status
    'certified'
    """
    selection = select(problem, multipliers, registry)
    require_word(method, ("alternate", "theorem1"), "method")
    alpha = None if alpha is None else real_number(alpha, "alpha", above=0)
    with budgeted(settings) as budget:
        return design_of(problem, selection, budget, method, alpha)


def design_of(
    problem: Problem,
    selection: Selection,
    budget: Budget,
    method: str = "alternate",
    alpha: float | None = None,
) -> Result:
    if not problem.plant.Bu.size:
        raise InputError("plant.Bu: a design needs at least one state and one actuator")
    if method == "theorem1" and problem.design != Design():
        raise InputError("method: 'theorem1' designs plain state feedback; leave the design out")
    if is_sampled(problem):
        return sampled_design(
            problem,
            selection,
            budget,
            lambda held, part: design_of(held, selection, part, method, alpha),
        )
    given, problem = problem.controller, attrs.evolve(problem, controller=None)
    if result := hopeless(problem):
        return result
    begun, unstable = list[Incumbent](), list[Incumbent]()

    def search(posed: Problem) -> Incumbent:
        begun.append(incumbent := Incumbent(posed, selection, budget))
        if method == "theorem1" or _has_convex_design(posed):
            design_state_feedback(incumbent, method, alpha)
        if method == "theorem1":
            return incumbent
        if incumbent.proven or (_has_convex_design(posed) and not _is_worth_tuning(posed)):
            improve(incumbent, given)
        elif not design_by_tuning(incumbent, given):
            unstable.append(incumbent)
        return incumbent

    def design(problem: Problem) -> tuple[Result, Incumbent]:
        incumbent = search(problem)
        if not incumbent.proven and (fixed := against_fixed_modes(problem)):
            return fixed, incumbent
        if incumbent in unstable and not (incumbent.proven or budget.spent):
            return _not_stabilised(problem), incumbent
        if radius := _radius_against_runaway(incumbent):
            goal = attrs.evolve(problem.objective, max_frequency=radius)
            held = search(attrs.evolve(problem, objective=goal))
            note = (
                "Nothing in e penalises every actuator, so the guarantee keeps improving as the "
                f"poles get faster. They were held within {radius:.3g} rad/s; set max_frequency "
                "to choose."
            )
            if held.cost <= (goal.max_gamma or math.inf) and held.proven:
                return attrs.evolve(finish(held, note), problem=problem), incumbent
        return finish(incumbent, f"{_pid_note(incumbent)} {_caution(incumbent)}".strip()), incumbent

    if not _has_convex_design(problem):
        return interruptible(problem, begun, lambda: design(problem)[0])
    return interruptible(problem, begun, lambda: monotone_in_slack(problem, design))


def interruptible(
    problem: Problem, incumbents: Sequence[Incumbent], work: Callable[[], Result]
) -> Result:
    """The result of the work; or after Ctrl-C, the best design that it has certified by then.

    The work adds to the `incumbents` as it goes.
    """
    try:
        return work()
    except KeyboardInterrupt:
        best = min(incumbents, key=lambda incumbent: incumbent.cost, default=None)
        if best is None or not best.proven:
            raise
    best.budget.interrupted = True
    note = "The search was interrupted, and this is the best design until then."
    return attrs.evolve(finish(best, f"{_pid_note(best)} {note}".strip()), problem=problem)


def _not_stabilised(problem: Problem) -> Result:
    what = "every member of the uncertainty" if problem.uncertainty else "the plant"
    where = " within the pole region" * has_pole_region(problem.objective)
    message = (
        f"No controller of this form was found that stabilises {what}{where}. The search is "
        "local, so one may exist. Allow more states or measurements, or give a controller to "
        "start from."
    )
    return Result(status="not_certified", message=message, problem=problem)


def _has_convex_design(problem: Problem) -> bool:
    return problem.design == Design() and is_convex(problem)


def _is_worth_tuning(problem: Problem) -> bool:
    """Whether tuning may succeed where the convex design, with its static multipliers, fails."""
    return bool(problem.uncertainty or is_augmented(problem)) and has_cheap_lmi(problem)


def _pid_note(incumbent: Incumbent) -> str:
    chosen = incumbent.choice()
    K = chosen[0].task.problem.controller if chosen else None
    if K is None or incumbent.problem.design.structure is None:
        return ""
    problem = incumbent.problem
    gains = pid_gains(K, problem._time)
    listed = ", ".join(
        f"{name} = {np.array2string(value.squeeze(), precision=6, separator=', ')}"
        for name, value in gains.items()
    )
    slowest = frequency_range(problem._time.exponents(np.linalg.eigvals(problem.plant.A)))[0]
    idle = largest(gains["Ki"]) < _IDLE_SHARE * slowest * largest(gains["Kp"])
    return " ".join(f"Its gains, with u = +K y, are {listed}. {_IDLE_INTEGRATOR * idle}".split())


def _caution(incumbent: Incumbent) -> str:
    """What a user might not expect of the chosen controller."""
    chosen, problem = incumbent.choice(), incumbent.problem
    if chosen is None or problem.objective.max_frequency or problem._time.step:
        return ""
    if (fastest := chosen[0].fastest_pole) > Bandwidth.of(problem).radius:
        return f"Its poles are as fast as {fastest:.3g} rad/s; set max_frequency for slower ones."
    return ""


def _radius_against_runaway(incumbent: Incumbent) -> float | None:
    """A radius for the poles, if only an unbounded gain comes near the best guarantee."""
    plant, goal = incumbent.problem.plant, incumbent.problem.objective
    if goal.max_frequency or not goal.slack or not asks_gain(incumbent.problem):
        return None
    if not _has_convex_design(incumbent.problem) or incumbent.problem._time.step:
        return None
    penalised = plant.Deu.size and np.linalg.matrix_rank(plant.Deu) == plant.size("u")
    if penalised or not has_cheap_lmi(incumbent.problem):
        return None
    radius, chosen = Bandwidth.of(incumbent.problem).radius, incumbent.choice()
    if chosen is None:
        return radius if incumbent.aim < math.inf else None
    return radius if chosen[0].fastest_pole > _RUNAWAY * radius else None
