"""What every route to a proof is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from iqcore._analysis.proof import Attempt, certify
from iqcore._analysis.selection import Selection
from iqcore._iqc.balancing import conditioned_response
from iqcore._iqc.frequency_response import FrequencyResponse, centred
from iqcore._iqc.inequality import Inequality, compose
from iqcore._iqc.parameters import Parameters
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array
from iqcore._model.problem import Problem
from iqcore._search.budget import Budget
from iqcore._verifier.memo import Memo


@attrs.frozen(eq=False)
class Task:
    """A problem with its controller in place, the multipliers to try, and the budget.

    `critical` gathers frequencies that one attempt found to matter, for the next to start from.
    `memo` is the verifier's.
    """

    problem: Problem
    selection: Selection
    budget: Budget
    response: FrequencyResponse
    critical: list[float] = attrs.field(factory=list)
    memo: Memo = attrs.field(factory=Memo)

    @classmethod
    def of(cls, problem: Problem, selection: Selection, budget: Budget) -> Task:
        return cls(problem, selection, budget, conditioned_response(problem))

    @property
    def decay(self) -> float:
        return self.response.loop.decay

    @property
    def lacks_weight(self) -> bool:
        """Whether the measure needs a weight exp(αt) that is still to be chosen."""
        return self.problem._measure.weighted and not self.decay

    def weighted(self, decay: float) -> Task:
        """The task with the weight exp(decay t) on every signal."""
        if decay == self.decay:
            return self
        return attrs.evolve(self, response=conditioned_response(self.problem, decay))

    def parameters(self, iqcs: Sequence[IQC]) -> Parameters:
        return Parameters.of(iqcs, [self.selection.choice(iqc).weight for iqc in iqcs])

    @property
    def needs_storage(self) -> bool:
        """Whether a global proof puts conditions on P, which the frequency domain cannot."""
        return self.problem._measure.has_side_conditions or self.needs_positive_storage

    @property
    def needs_positive_storage(self) -> bool:
        centres = (port.block.properties.centre for port in self.response.loop.ports)
        return self.problem._measure.is_peak or any(c is None for c in centres)

    def is_lossless(self, iqcs: Sequence[IQC]) -> bool:
        """Whether the inequality has no term in some pᵢ², so that it cannot be strict."""
        signals = compose(self.response.loop, iqcs)
        p = signals.p.T
        weighed = (signals.e @ p).any(axis=0)
        for iqc, z in zip(iqcs, signals.z, strict=True):
            weighed |= ((z @ p) * (iqc.middle @ (z @ p))).sum(axis=1).any(axis=0)
        return not weighed.all()

    def inequality(self, iqcs: Sequence[IQC], *, image: bool = True) -> Inequality:
        """Centred, for a global proof. If no gain is asked, it must outweigh the inputs for e."""
        signals = centred(compose(self.response.loop, iqcs), image=image)
        if self.problem._measure.has_gain:
            return signals
        inputs = np.eye(signals.rate.shape[1])[signals.order :]
        return attrs.evolve(signals, e=inputs / self.response.units[0][:, None])

    def certify(
        self,
        iqcs: Sequence[IQC],
        thetas: Sequence[Array],
        P: Array,
        gamma: float | None,
        **more: Any,
    ) -> Attempt:
        """`certify`, for numbers on the state of this task's loop."""
        registry, basis = self.selection.registry, self.response.loop.basis
        more |= {"basis": basis, "decay": self.decay, "memo": self.memo}
        return certify(self.problem, iqcs, thetas, P, gamma, registry, **more)
