"""A regional proof about a given loop without P among the unknowns, in O(n³) a step.

The search is over the G of r = Gξ and the multipliers' parameters. It starts from r = u, the
claim that nothing saturates.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iqcore._analysis.claim import Attempt, Failure, Proof, better, certify
from iqcore._analysis.reach import Reach, ReachModel, level_and_bounds
from iqcore._analysis.reach_search import best_proof
from iqcore._analysis.static_forms import is_static
from iqcore._analysis.survey import centred
from iqcore._analysis.task import Task
from iqcore._model.loop import SATURATION
from iqcore._model.result import Skipped
from iqcore._verifier.inequality import Part, compose

_GAP = 5e-4
_WORTH = 1e-3


def prove_by_reach(task: Task, parts: Sequence[Part]) -> Attempt:
    """A gain for disturbances of bounded norm. The proof's `skipped` has the parts it left out.

    The static parts are tried alone first, and the others only count if they lower the bound.
    """
    sought = [x for x in parts if x.port.key == SATURATION and x.factorization.levels is not None]
    if not sought:
        return Failure("infeasible")
    usable = [
        part
        for part in parts
        if part is sought[0] or (part.factorization.levels is None and not part.terminal_cost.any())
    ]
    lean = [
        part
        for part in usable
        if part is sought[0]
        or task.selection.choice(part).weight is not None
        or (is_static(part) and part.port.key != SATURATION)
    ]
    best: Attempt = Failure("infeasible")
    for chosen in [lean] + [usable] * (len(usable) > len(lean)):
        if {part.port.key for part in chosen} == {part.port.key for part in parts}:
            attempt = _search(task, chosen, chosen.index(sought[0]))
            if isinstance(best, Failure) or attempt.cost < best.cost * (1 - _WORTH):
                best = better(best, attempt)
    if not isinstance(best, Proof):
        return best
    reasons = ("the Riccati route cannot use it in a region", "it does not improve the bound")
    return best.skipping(
        [
            Skipped(part.port.key, part.multiplier.name, reasons[part in usable])
            for part in parts
            if part not in best.parts
        ]
    )


def _search(task: Task, parts: Sequence[Part], index: int) -> Attempt:
    signals, space = centred(compose(task.survey.loop, parts)), task.parameters(parts)
    level, bounds = level_and_bounds(task.problem, parts[index])
    from_r = [np.pad(D, ((0, 0), (0, len(bounds) - D.shape[1]))) for D in signals.from_r]
    model = ReachModel.of(signals, space, from_r, bounds)

    def prove(reach: Reach) -> Attempt:
        gains = [reach.gain if k == index else None for k in range(len(parts))]
        return certify(
            task.problem, parts, space.thetas(reach.y[:-1]), reach.P, reach.gamma,
            task.selection.registry, gains=gains, level=level,
        )  # fmt: skip

    G = signals.q[parts[index].port.q, : signals.order]
    return best_proof(model, G, task.survey.units[0], prove, task.budget, _GAP)
