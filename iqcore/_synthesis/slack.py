"""Less slack must not cost guarantee."""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs

from iqcore._analysis.dual.guarantee import has_cost
from iqcore._analysis.search import TOLERANCE
from iqcore._model.problem import Problem
from iqcore._model.result import Result
from iqcore._search.back_off import back_off
from iqcore._synthesis.incumbent import Incumbent

_RUNGS = (1e-3, 1e-2, 1e-1)


def cost_of(result: Result) -> float:
    """What is to be small, as for a proof; infinite if there is none."""
    if result.status != "certified":
        return math.inf
    return result.gamma or 1 / (result.region_scale or 1.0)


def monotone_in_slack(
    problem: Problem, design: Callable[[Problem], tuple[Result, Incumbent]]
) -> Result:
    """The problem's own design, or one for more slack if that has the better guarantee.

    A controller on the edge of its program may be too ill-conditioned to prove.
    """
    goal = problem.objective

    def design_at(slack: float) -> tuple[Result, Incumbent]:
        return design(attrs.evolve(problem, objective=attrs.evolve(goal, slack=slack)))

    slacks = [goal.slack, *(rung for rung in _RUNGS if rung > goal.slack)]
    designs = back_off(design_at, slacks, lambda found: not _may_improve(*found[-1]))
    best = min((result for result, _ in designs), key=cost_of)
    return attrs.evolve(best, problem=attrs.evolve(best.problem, objective=goal))


def _may_improve(result: Result, incumbent: Incumbent) -> bool:
    """Whether the guarantee falls short of what a program has promised."""
    goal = incumbent.problem.objective
    if goal.max_gamma or not has_cost(incumbent.problem) or incumbent.budget.spent:
        return False
    return cost_of(result) > incumbent.aim * (1 + goal.slack) * (1 + TOLERANCE)
