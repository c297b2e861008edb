"""From the search over ellipsoids to a verified proof."""

from __future__ import annotations

from collections.abc import Callable

from iqcore._analysis.budget import Budget
from iqcore._analysis.claim import Attempt, Failure, Proof
from iqcore._analysis.reach import Reach, ReachModel
from iqcore._analysis.reach_search import descend
from iqcore._analysis.reach_start import first_reach
from iqcore._linear.arrays import Array


def best_proof(
    model: ReachModel,
    K: Array,
    input_units: Array,
    prove: Callable[[Reach], Attempt],
    budget: Budget,
    gap: float,
) -> Attempt:
    """Descend from the gain K, and keep the best ellipsoid that `prove` turns into a proof."""
    start = first_reach(model, K, input_units)
    if start is None:
        return Failure("broke_down")
    best: Attempt = Failure("infeasible")
    for reach in descend(start, gap, budget):
        attempt = prove(reach)
        import os
        if os.environ.get("DBG"): print(attempt if isinstance(attempt, Failure) else attempt.result.margins)
        if attempt.cost <= best.cost:
            best = attempt
        budget.report("Riccati search", best.cost if isinstance(best, Proof) else None)
    return Failure("out_of_time") if isinstance(best, Failure) and budget.spent else best
