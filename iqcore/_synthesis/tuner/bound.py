"""Tuning on the bound that analysis certifies, with every multiplier that applies."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.bases import ladder
from iqcore._analysis.lower_bounds.disproof import undamped_when_saturated
from iqcore._analysis.methods.kyp import KYP
from iqcore._analysis.methods.lmi import LMI
from iqcore._analysis.methods.regional.lmi import RegionalLMI, Start
from iqcore._analysis.selection import Selection
from iqcore._analysis.task import Task
from iqcore._analysis.weighting import nominal_decay
from iqcore._errors import InputError
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array
from iqcore._model.measures import STABILITY
from iqcore._model.problem import is_regional
from iqcore._search.bfgs import Evaluation, Minimum, Stopping
from iqcore._synthesis.costs.bound import Bound
from iqcore._synthesis.costs.claim import Claim
from iqcore._synthesis.costs.linear import linear_cost
from iqcore._synthesis.costs.lmi import LmiBound
from iqcore._synthesis.feedback_loop import ClosedLoop
from iqcore._synthesis.structures import Structure
from iqcore._synthesis.tuner.descent import SPEED_PRICE, Descent, Point, Term, term

_DEAREST = 0.15
"""Nominal seconds for one evaluation. A poorer basis is taken if the richer would need more."""
_TOLERANCE, _WHOLE_SHARE = 1e-3, 0.07
_DIFFERENCE = 1e-3
"""Nominal seconds for one entry of an LMI's gradient."""
_GROWTHS, _BISECTIONS = 6, 4
_RATIOS = (0.75, 0.5, 0.25, 0.1, 0.03)
"""The weights exp(αt) that a bound on peaks may have, as shares of the nominal decay rate."""
_BRACKETS, _BELOW = ((0.5, 1.0), (0.1, 0.5), (0.003, 0.1)), 0.95


@attrs.frozen(eq=False)
class _Model:
    """The bound near one controller, and the nominal seconds that an evaluation takes.

    It holds while the `held` entries of Θ stay as they are.
    """

    bound: Term
    seconds: float
    held: Array


@attrs.define(eq=False)
class _Ledger:
    """The nominal seconds of all evaluations, and the regional start that each point gave."""

    seconds: float = 0.0
    starts: dict[bytes, Start | None] = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class BoundTuner:
    """`rung` is the richest of the analysis's bases that it uses, and `share` is how much of
    the time limit one descent may be expected to take."""

    descent: Descent
    selection: Selection
    rung: int = 2
    share: float = 0.035
    ledger: _Ledger = attrs.field(factory=_Ledger)

    @property
    def is_done(self) -> bool:
        """Whether its allowance of work is used up."""
        allowance = _WHOLE_SHARE * self.descent.budget.settings.time_limit
        return self.ledger.seconds > allowance or self.descent.is_late

    def on(self, structure: Structure) -> BoundTuner:
        return attrs.evolve(self, descent=self.descent.on(structure))

    def best(self, starts: Sequence[Array]) -> Minimum | None:
        """The start with the lowest bound. If none has one, the last is tuned until it has."""
        descent = self.descent
        admissible = [
            x for x in starts if descent.evaluate([descent.moderation()], x)[0] < math.inf
        ]
        best: Minimum | None = None
        measured = descent.posed._measure is not STABILITY
        for x in admissible:
            # No bound on a measure lies below its value for the nominal loop.
            beaten = best and measured and best.value < descent.nominal_value(x)
            if not (beaten or descent.is_late):
                found = Minimum(x, self._value(x))
                best = found if best is None or found.value < best.value else best
        if best is not None and best.value == math.inf:
            best = self._grown(admissible[-1])
        return best if best is not None and best.value < math.inf else None

    def poorest(self, best: Minimum, loss: float) -> BoundTuner:
        """The tuner with the poorest basis that raises this bound by no more than a share."""
        own = self._model(best.x)
        for tuner in (attrs.evolve(self, rung=rung) for rung in range(self.rung)):
            if (model := tuner._model(best.x)) and own and model.seconds >= own.seconds:
                break
            if tuner._value(best.x) <= best.value + loss:
                return tuner
        return self

    def retuned(self, x: Array, price: float = SPEED_PRICE, enough: float = -math.inf) -> Minimum:
        """One descent, with a basis that suits its start."""
        self.descent.budget.report("tuning the certified bound")
        model, moderation = self._model(x), self.descent.moderation(price)
        if model is None:
            return Minimum(x, math.inf)
        found = self._descend([moderation, model.bound], model, x, enough)
        return Minimum(found.x, self.descent.less([moderation], found))

    def with_low_nominal_gain(self, best: Minimum, limit: float) -> Array:
        """Lower the measure of the nominal unsaturated loop, while the bound is under `limit`."""
        descent, model, room = self.descent, self._model(best.x), min(limit - best.value, 0.02)
        if model is None or not room > 0:
            return best.x
        descent.budget.report("tuning the unsaturated loop")

        def penalty(point: Point) -> Evaluation:
            value, gradient = model.bound(point)
            excess = max(2 * (value - limit + room) / room, 0.0)
            return (excess**4 / 4 if value < limit else math.inf), 2 * excess**3 / room * gradient

        near = descent.at(best.x).closed(descent.nominal).system
        nominal = term(descent.nominal, linear_cost(descent.posed._measure, near, 100))
        return self._descend([descent.moderation(), nominal, penalty], model, best.x).x

    def _descend(
        self, terms: Sequence[Term], model: _Model, x: Array, enough: float = -math.inf
    ) -> Minimum:
        count = self.descent.affordable(30 + 4 * len(x), model.seconds, self.share)
        stopping = Stopping(count, _TOLERANCE, enough)
        return self.descent.minimize(terms, x, stopping, model.held, warm=False)

    def _value(self, x: Array, share: float = 1.0) -> float:
        return self._at(self._model(x, share), x)

    def _at(self, model: _Model | None, x: Array) -> float:
        return math.inf if model is None else self.descent.evaluate([model.bound], x)[0]

    def _grown(self, x: Array) -> Minimum:
        """Where the bound is infinite, lower it for a share of every block, and raise that share.

        Near the largest share the bound is steep, so that lowering it makes room for a larger one.
        """
        share, descent = 0.0, self.descent
        for _ in range(_GROWTHS):
            if share and self.is_done:
                break
            descent.budget.report("growing the uncertainty")
            low, high = share, 1.0
            for step in range(3 * _BISECTIONS):
                if descent.is_late or (step >= _BISECTIONS and low):
                    break
                middle = (low + high) / 2
                low, high = (middle, high) if self._value(x, middle) < math.inf else (low, middle)
            if low == share or (model := self._model(x, low)) is None:
                break
            share, brief = low, attrs.evolve(model, seconds=3 * model.seconds)
            x = self._descend([descent.moderation(), model.bound], brief, x).x
            if (value := self._value(x)) < math.inf:
                return Minimum(x, value)
        return Minimum(x, math.inf)

    def _model(self, x: Array, share: float = 1.0) -> _Model | None:
        """For this `share` of the uncertainty. None if some block has no multiplier."""
        if (task := self._task(x)) is None:
            return None
        if not task.lacks_weight:
            return self._model_of(task, x, share)
        models = (self._model_of(task.weighted(r * nominal_decay(task)), x, share) for r in _RATIOS)
        best, lowest = None, math.inf
        for model in models:
            if (value := self._at(model, x)) > lowest:
                break
            best, lowest = model, value
        return best

    def _task(self, x: Array) -> Task | None:
        descent = self.descent
        try:
            problem = attrs.evolve(descent.posed, controller=descent.structure.controller(x))
            winds_up = not is_regional(problem) and undamped_when_saturated(problem)
            return None if winds_up else Task.of(problem, self.selection, descent.budget)
        except (InputError, np.linalg.LinAlgError):
            return None

    def _model_of(self, task: Task, x: Array, share: float) -> _Model | None:
        descent, regional = self.descent, is_regional(task.problem)
        for poles in ladder(task.response)[self.rung :: -1]:
            context = attrs.evolve(poles, decay=task.decay)
            iqcs, _ = self.selection.essential_iqcs(task.problem, context, regional=regional)
            by_cuts = not regional and (seconds := KYP().cost(task, iqcs)) < math.inf
            if not by_cuts:
                seconds = RegionalLMI().cost(task, iqcs) / 4 if regional else LMI().cost(task, iqcs)
                seconds += _DIFFERENCE * len(x)
            if seconds <= _DEAREST or (len(context.poles) == 1 and seconds <= 4 * _DEAREST):
                break
        if {iqc.port.key for iqc in iqcs} != {port.key for port in descent.opened.ports}:
            return None
        loop = descent.feedback(descent.opened.shrunk(share, regional=regional))
        claim, held = Claim(task, loop.order), _to_derivatives(descent.at(x).closed(loop), iqcs)
        ledger, free = self.ledger, descent.structure.free
        by_frequency = term(loop, Bound(claim, iqcs))
        by_lmi = LmiBound(claim, iqcs, ledger.starts.get(x.tobytes()) if share == 1 else None)

        def bound(point: Point) -> Evaluation:
            if by_cuts:
                ledger.seconds += seconds
                return by_frequency(point)
            solved, found = by_lmi.solved, by_lmi(point.closed(loop), point.theta, free)
            ledger.seconds += seconds * (by_lmi.solved - solved)
            if share == 1:
                ledger.starts[point.theta[free].tobytes()] = by_lmi.start
            return found

        return _Model(bound, seconds, held)


@attrs.frozen(eq=False)
class DecayTuner(BoundTuner):
    """A rate is certified where the weighted loop has a finite gain, or attracts its vertices.

    So that gain is lowered at a rate just below the certified one, which makes room for a higher.
    """

    def retuned(self, x: Array, price: float = SPEED_PRICE, enough: float = -math.inf) -> Minimum:
        best = Minimum(x, self._value(x))
        for _ in range(_GROWTHS):
            self.descent.budget.report("tuning the certified bound")
            task = (
                self._task(best.x) if enough < best.value < math.inf and not self.is_done else None
            )
            decay = _BELOW * math.exp(-best.value)
            if task is None or (model := self._model_of(task.weighted(decay), best.x, 1.0)) is None:
                break
            brief = attrs.evolve(model, seconds=_GROWTHS * model.seconds)
            x = self._descend([self.descent.moderation(price), model.bound], brief, best.x).x
            before, best = best.value, min(best, Minimum(x, self._value(x)), key=lambda m: m.value)
            if best.value > before - 5 * _TOLERANCE:
                break
        return best

    def _value(self, x: Array, share: float = 1.0) -> float:
        """Of the time constant."""
        if (task := self._task(x)) is None:
            return math.inf
        enough = 0.0 if is_regional(task.problem) else math.inf

        def holds(decay: float) -> bool:
            return self._at(self._model_of(task.weighted(decay), x, share), x) < enough

        top = nominal_decay(task)
        low, high = next(((r * top, up * top) for r, up in _BRACKETS if holds(r * top)), (0, 0))
        while high > low * (1 + 5 * _TOLERANCE) and share == 1 and not self.descent.is_late:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if holds(middle) else (low, middle)
        return -math.log(low) if low else math.inf

    def _model(self, x: Array, share: float = 1.0) -> _Model | None:
        """At the slowest rate that is tried."""
        if (task := self._task(x)) is None:
            return None
        return self._model_of(task.weighted(_BRACKETS[-1][0] * nominal_decay(task)), x, share)


def _to_derivatives(closed: ClosedLoop, iqcs: Sequence[IQC]) -> Array:
    """The entries of Θ that would give a feedthrough to a signal whose derivative is read."""
    n, reaches = closed.system.order, np.zeros(closed.left.shape[1], bool)
    for iqc in iqcs:
        if iqc.factorization.reads_derivative:
            reaches |= closed.left[n:][iqc.port.q].any(axis=0)
    return np.outer(reaches, closed.right[:, n:].any(axis=1))
