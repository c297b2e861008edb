"""A regional proof about a given loop without P among the unknowns, in O(n³) a step.

The search is over the G of r = Gξ and the multipliers' parameters. It starts from r = u, the
claim that nothing saturates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import final

import numpy as np

from iqcore._analysis.dual.dead_zone import regional_gains, regional_index
from iqcore._analysis.dual.inverse_multipliers import is_static
from iqcore._analysis.methods.method import OPERATIONS_A_SECOND, Hint, Method, dimensions
from iqcore._analysis.methods.regional.ellipsoid import Ellipsoid, EllipsoidModel, level_and_bounds
from iqcore._analysis.methods.regional.path_following import best_proof, has_riccati_form
from iqcore._analysis.methods.regional.unsaturated import fails_unsaturated
from iqcore._analysis.proof import Attempt, Failure, Proof, better, left_out
from iqcore._analysis.task import Task
from iqcore._iqc.frequency_response import centred
from iqcore._iqc.inequality import compose
from iqcore._iqc.terms import IQC
from iqcore._model.loop import SATURATION

_GAP = 5e-4
_WORTH = 1e-3


def newton_cost(order: int, channels: int, limits: int, parameters: int) -> float:
    """About how many seconds one search takes."""
    unknowns = order * limits + parameters
    step = 10 * unknowns**3 + 40 * unknowns * channels * order**2 + 500 * order**3
    return 50 * (8e-3 + step / OPERATIONS_A_SECOND)


@final
class RegionalRiccati(Method):
    """Newton's method on G and the parameters, with the least ellipsoid from a Riccati equation."""

    route, regional, decisive = "riccati", True, False

    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        if not has_riccati_form(task.problem):
            return math.inf
        n, inputs, parameters = dimensions(task, iqcs)
        return 4 * newton_cost(n, inputs, task.response.loop.ports[-1].block.shape[0], parameters)

    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        if fails_unsaturated(task, iqcs, hint):
            return Failure("infeasible")
        return _static_first(task, iqcs)


def _static_first(task: Task, iqcs: Sequence[IQC]) -> Attempt:
    """A gain for disturbances of bounded norm. The proof's `skipped` has the IQCs it left out.

    The static IQCs are tried alone first, and the others only count if they lower the bound.
    """
    if (index := regional_index(iqcs)) is None:
        return Failure("infeasible")
    sought = iqcs[index]
    usable = [
        iqc
        for iqc in iqcs
        if iqc is sought or (iqc.factorization.levels is None and not iqc.terminal_cost.any())
    ]
    lean = [
        iqc
        for iqc in usable
        if iqc is sought
        or task.selection.choice(iqc).weight is not None
        or (is_static(iqc) and iqc.port.key != SATURATION)
    ]
    best: Attempt = Failure("infeasible")
    for chosen in [lean] + [usable] * (len(usable) > len(lean)):
        if {iqc.port.key for iqc in chosen} == {iqc.port.key for iqc in iqcs}:
            attempt = _search(task, chosen, chosen.index(sought))
            if isinstance(best, Failure) or attempt.cost < best.cost * (1 - _WORTH):
                best = better(best, attempt)
    if not isinstance(best, Proof):
        return best
    unusable = left_out(
        (iqc for iqc in iqcs if iqc not in usable), "the Riccati route cannot use it in a region"
    )
    return best.skipping(unusable + left_out(iqc for iqc in usable if iqc not in best.iqcs))


def _search(task: Task, iqcs: Sequence[IQC], index: int) -> Attempt:
    signals, space = centred(compose(task.response.loop, iqcs)), task.parameters(iqcs)
    level, bounds = level_and_bounds(task.problem, iqcs[index])
    from_r = [np.pad(D, ((0, 0), (0, len(bounds) - D.shape[1]))) for D in signals.from_r]
    model = EllipsoidModel.of(signals, space, from_r, bounds)

    def prove(ellipsoid: Ellipsoid) -> Attempt:
        gains = regional_gains(iqcs, ellipsoid.gain)
        thetas = space.thetas(ellipsoid.y[:-1])
        return task.certify(iqcs, thetas, ellipsoid.P, ellipsoid.gamma, gains=gains, level=level)

    G = signals.q[iqcs[index].port.q, : signals.order]
    return best_proof(model, G, task.response.units[0], prove, task.budget, _GAP)
