"""The bound that an LMI certifies, as a cost: for regional claims, and under side conditions.

The Lagrangian is a polynomial of low degree in the loop's matrices, so differences give its
gradient. That serves every measure and multiplier, and costs far less than the LMI itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice

import attrs
import numpy as np

from iqcore._analysis.methods.lagrangian import Lagrangian
from iqcore._analysis.methods.lmi import optimum
from iqcore._analysis.methods.regional.lmi import Start, optima
from iqcore._analysis.task import Task
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array
from iqcore._model.problem import is_regional
from iqcore._search.bfgs import OUTSIDE, Evaluation
from iqcore._synthesis.costs.claim import Claim
from iqcore._synthesis.feedback_loop import ClosedLoop

_STEP, _LEAST_SIZE = 1e-5, 1e-3
_LINEARISATIONS, _SETTLED = 3, 0.99


@attrs.define(eq=False)
class LmiBound:
    """The logarithm of the gain, or else of the reciprocal of the region's scale.

    A regional program is convex around a start, which follows the lowest value so far. `solved`
    counts the programs.
    """

    claim: Claim
    iqcs: Sequence[IQC]
    start: Start | None = None
    solved: int = 0
    _lowest: float = math.inf

    def __call__(self, closed: ClosedLoop, theta: Array, free: Array) -> Evaluation:
        """With the gradient with respect to the `free` entries of Θ."""
        matrix, task = closed.system.matrix, self.claim.task_at(closed.system.matrix)
        if not task.response.is_stable or (found := self._solved(task)) is None:
            return OUTSIDE
        (cost, lagrangian), slopes = found, []
        steps = _STEP * (np.abs(theta) + _LEAST_SIZE * (np.abs(theta).max() or 1.0))
        here = lagrangian(task.response.loop)
        for i, j in zip(*np.nonzero(free), strict=True):
            change = steps[i, j] * np.outer(closed.left[:, i], closed.right[j])
            slopes.append((lagrangian(self.claim.loop_at(matrix + change)) - here) / steps[i, j])
        return math.log(cost), np.array(slopes)

    def _solved(self, task: Task) -> tuple[float, Lagrangian] | None:
        if not is_regional(task.problem):
            self.solved += 1
            return optimum(task, self.iqcs)
        best, expected = None, self.start.cost if self.start else math.inf
        for _ in range(1 if self.solved else _LINEARISATIONS):
            self.solved += 1 + (self.start is None)
            found = next(filter(None, islice(optima(task, self.iqcs, self.start), 2)), None)
            if found is None:
                break
            before, best = self._lowest, (found[0].cost, found[1])
            if best[0] < before:
                self.start, self._lowest = found[0], best[0]
            if best[0] > _SETTLED * min(before, expected):
                break
        return best
