"""The steps that every convex design takes: find the best guarantee, then spend the slack."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.claim import Failure, Proof
from iqcore._analysis.guarantee import DualPoint, has_cost
from iqcore._analysis.static_forms import is_static, static_form
from iqcore._linear.arrays import Array
from iqcore._model.loop import SATURATION, BlockKey
from iqcore._model.multiplier import Context
from iqcore._model.problem import is_regional
from iqcore._synthesis.plan import Plan
from iqcore._synthesis.pool import Candidate, Pool
from iqcore._synthesis.programs import best_controller, best_guarantee

SPENT = 0.85
"""The share of the slack that a design program spends. The analysis needs the rest."""
_ROUNDS = 4


@attrs.frozen(eq=False)
class Lead:
    """A plan, and the solution with its best guarantee."""

    plan: Plan
    point: DualPoint


def lead_of(pool: Pool, plan: Plan) -> Lead | None:
    pool.budget.report("design for the best guarantee")
    point = best_guarantee(plan, pool.budget.effort(5e-4))
    if isinstance(point, DualPoint):
        return Lead(plan, point)
    pool.record(None, Failure(point.status))
    return None


def alternated(pool: Pool, lead: Lead) -> Lead:
    """Where a block's multipliers cannot be searched with the gain, let analysis choose them."""
    for _ in range(_ROUNDS):
        if all(family.exact for family in lead.plan.model.families):
            break
        candidate = pool.candidate(lead.plan.draft(lead.point))
        if candidate is None:
            break
        proof = candidate.search(0.0).at(Context(), regional=is_regional(pool.problem))
        if isinstance(proof, Failure):
            break
        new = lead_of(pool, attrs.evolve(lead.plan, last=static_multipliers(proof)))
        if new is None or new.point.cost > lead.point.cost * 0.998:
            break
        lead = new
    return lead


def static_multipliers(proof: Proof) -> dict[BlockKey, Array]:
    found: dict[BlockKey, Array] = {}
    for part, theta in zip(proof.parts, proof.thetas, strict=True):
        if is_static(part) and (key := part.port.key) != SATURATION:
            found[key] = found.get(key, 0) + np.tensordot(theta, static_form(part), 1)
    return found


def holding(pool: Pool, plan: Plan, cost: float, radius: float | None) -> Candidate | None:
    """The plan's best controller at this cost and radius."""
    if pool.budget.spent:
        return None
    pool.budget.report("design for the unsaturated loop")
    point = best_controller(plan, cost, radius, pool.budget.effort(1e-2))
    return pool.candidate(plan.draft(point)) if isinstance(point, DualPoint) else None


def cost_to_hold(pool: Pool, lead: Lead, share: float = SPENT) -> float:
    """The pool's limit, unless that is out of this plan's reach."""
    if not has_cost(pool.problem):
        return 1.0
    own = lead.point.cost * (1 + share * pool.problem.objective.slack)
    return pool.limit(share) if pool.limit(share) > lead.point.cost * 1.001 else own


def spend(pool: Pool, lead: Lead, radii: Sequence[float | None]) -> float | None:
    """Offer the plan's best controller at the first radius that allows one, and give that radius.

    If none is within the limit, the controller with the best guarantee is offered as it is.
    """
    goal, cost = pool.problem.objective, cost_to_hold(pool, lead)
    if goal.slack or goal.max_gamma or not has_cost(pool.problem):
        for radius in radii:
            candidate = holding(pool, lead.plan, cost, radius)
            if pool.offer(candidate) or (candidate and pool.cost <= cost * 1.001):
                return radius
    if not pool.cost <= pool.limit() < math.inf:
        pool.offer(pool.candidate(lead.plan.draft(lead.point)))
    return radii[0]


def is_whole(plan: Plan) -> bool:
    """Whether the plan's programs cover every block, so that their cost is a promise."""
    return len(plan.model.families) == len(plan.structure.problem.uncertainty)


def settle(pool: Pool, lead: Lead, radii: Sequence[float | None]) -> float | None:
    """Turn a lead into proven controllers, and give the radius that served."""
    if is_whole(lead.plan):
        pool.aim = min(pool.aim, lead.point.cost)
        return spend(pool, lead, radii)
    # The programs do not see some block, so ever gentler controllers are put to the analysis.
    radius, misses = radii[0], 0
    for factor in (1.01, 1.1, 1.3, 2.0, 4.0, 10.0):
        for _ in range(2):
            gentler = radius and radius / 3
            before, candidate = (
                pool.cost,
                holding(pool, lead.plan, lead.point.cost * factor, radius),
            )
            if candidate is None:
                radius = radius and min(radius * 3, radii[0] or math.inf)
                break
            pool.offer(candidate)
            misses = 0 if pool.cost < before or not pool.proven else misses + 1
            radius = gentler
        if misses > 1 or pool.cost < lead.point.cost * factor * 1.05:
            break
    return radii[0]
