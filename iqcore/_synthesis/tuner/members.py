"""Tuning on the worst of a growing set of linear members of the uncertainty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import unstable_member, worst_gain
from iqcore._analysis.methods.method import OPERATIONS_A_SECOND
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.arrays import Array, spans
from iqcore._model.linear_witness import Members
from iqcore._search.bfgs import OUTSIDE, Evaluation, Minimum, Stopping
from iqcore._synthesis.costs.linear import linear_cost
from iqcore._synthesis.costs.norm import frequencies_of, soft_maximum
from iqcore._synthesis.costs.poles import Shortfall, Violation
from iqcore._synthesis.costs.scaled import ScaledGain, scaled_ports
from iqcore._synthesis.feedback_loop import Feedback
from iqcore._synthesis.structures import Structure
from iqcore._synthesis.tuner.descent import SPEED_PRICE, Descent, Point, Term, term

_MOST_MEMBERS = 12
_EFFORT = 8
"""The members that the search for a worse one tries, for each level that a block has."""


@attrs.frozen
class _Stage:
    """How sharp the maximum is, when to stop, and the share of the time limit that it may take.

    `effort` is the number of evaluations for each parameter, and for twenty more.
    """

    sharpness: float
    effort: float
    anchorings: int
    tolerance: float
    share: float
    price: float = SPEED_PRICE
    enough: float = -math.inf
    penalties: tuple[Term, ...] = ()


_SCREEN = _Stage(30, 2, 1, 3e-3, 0.002)
_SHAPE = _Stage(100, 8, 3, 5e-4, 0.01)
_POLISH = _Stage(1000, 16, 3, 1e-4, 0.02)
_RETUNE = _Stage(500, 8, 2, 2e-4, 0.01)
_FINALISTS, _BEHIND = 3, math.log(3)


@attrs.frozen(eq=False)
class _Scalings:
    """What a descent has found besides the controller, for the next to go on from."""

    grid: Array
    gains: Sequence[ScaledGain] = ()
    values: Sequence[Array] = ()


class MemberTuner:
    """A member has every block frozen, but for unmodelled dynamics where scalings can take them."""

    def __init__(
        self, descent: Descent, members: Sequence[Members] = (), guess: float = 0.0
    ) -> None:
        """`guess` is the logarithm of the worst gain that is expected."""
        self._guess = guess
        self.descent, self.measure = descent, descent.posed._measure
        self._open = scaled_ports(descent.posed)
        self._ports = descent.opened.frozen(None, self._open).ports
        self._members, self._scalings = list[Members](), dict[bytes, _Scalings]()
        self._loops, self._scaled = [descent.nominal], list[Feedback]()
        for member in (None, *members):
            self._add(member)

    def _add(self, members: Members | None) -> None:
        descent = self.descent
        if members is not None:
            self._members.append(members)
            self._loops.append(descent.feedback(descent.opened.frozen(members)))
        if self._open:
            self._scaled.append(descent.feedback(descent.opened.frozen(members, self._open)))

    @property
    def is_done(self) -> bool:
        return self.descent.is_late

    def on(self, structure: Structure) -> MemberTuner:
        return MemberTuner(self.descent.on(structure), self._members, self._guess)

    def retuned(self, x: Array, price: float = SPEED_PRICE, enough: float = -math.inf) -> Minimum:
        stage = attrs.evolve(_RETUNE, price=price, enough=enough)
        return self._exchange(self._descend(x, stage), stage)

    def under(self, penalty: Term, x: Array) -> Array:
        """Roughly the optimum once this penalty is added."""
        return self._descend(x, attrs.evolve(_SHAPE, effort=4, penalties=(penalty,))).x

    def best(self, starts: Sequence[Array]) -> Minimum | None:
        """The best of these starts, with the logarithm of the worst value that it has shown."""
        descent = self.descent
        descent.budget.report("tuning on members of the uncertainty")
        self._guess = min(*map(descent.nominal_value, starts), 50.0) + math.log(2)
        found = descent.each(lambda x: self._descend(x, _SCREEN), starts)
        rivals = [m.x for m in found[:_FINALISTS] if m.value < found[0].value + _BEHIND]
        while rivals and not descent.is_late:
            count = len(self._loops)
            best = self._exchange(descent.each(self._shaped, rivals)[0], _SHAPE)
            if len(self._loops) == count or len(rivals) == 1:
                best = self._exchange(self._descend(best.x, _POLISH), _POLISH)
                self._guess = best.value
                return best if best.value < math.inf else None
            # The nominal optimum may be far from a robust one, so the starts get another chance.
            others = descent.each(lambda x: self._descend(x, _SCREEN), starts[: _FINALISTS + 1])
            rivals = [descent.each(self._shaped, [best.x, *(m.x for m in others[:1])])[0].x]
        return found[0] if rivals else None

    def _shaped(self, x: Array) -> Minimum:
        return self._descend(x, _SHAPE)

    def _exchange(self, best: Minimum, stage: _Stage) -> Minimum:
        """Add the worst member and tune again, for as long as there is a worse one."""
        descent = self.descent
        while best.value < math.inf and len(self._loops) < _MOST_MEMBERS and not descent.is_late:
            members = self._worse_member(best, 20 * stage.tolerance)
            if members is None:
                break
            descent.budget.report("tuning on members of the uncertainty")
            self._add(members)
            best = self._descend(best.x, stage)
        return best

    def _worse_member(self, best: Minimum, share: float) -> Members | None:
        descent = self.descent
        if len(self._open) == len(descent.problem.uncertainty):
            return None
        loop = descent.opened.around(descent.at(best.x).closed(descent.whole).system.state_space())
        effort = min(_EFFORT * sum(block.freedom for block in descent.problem.uncertainty), 20)
        if worst := unstable_member(loop, effort=2 * effort):
            return worst.members
        worst = worst_gain(FrequencyResponse.of(loop), effort=effort)
        return worst.members if worst and worst.value > math.exp(best.value + share) else None

    def _descend(self, x: Array, stage: _Stage) -> Minimum:
        """Stabilise every member, and then lower the worst. The value leaves the moderation out."""
        descent = self.descent
        seconds = sum(1e-3 + 100 * loop.order**3 / OPERATIONS_A_SECOND for loop in self._loops)
        inside = Stopping(descent.affordable(200, seconds, 0.02), 1e-6, enough=-1e-9)
        for kind in (Shortfall, Violation):
            found = self._minimize([partial(self._outside, kind)], x, inside, warm=False)
            if found.value < 0:
                break
            x = found.x
        else:
            return attrs.evolve(found, value=math.inf)
        x, count = (
            found.x,
            descent.affordable(int(stage.effort * (20 + len(x))), seconds, stage.share),
        )
        stopping = Stopping(count, stage.tolerance, stage.enough)
        if self._open:
            return self._descend_scaled(x, stage, stopping)
        terms = [descent.moderation(stage.price), *stage.penalties, self._worst(x, stage.sharpness)]
        x = self._minimize(terms, x, stopping).x
        return Minimum(x, descent.evaluate([self._worst(x, 1e6)], x)[0])

    def _minimize(
        self, terms: Sequence[Term], x: Array, stopping: Stopping, *, warm: bool = True
    ) -> Minimum:
        """No member saturates, so the anti-windup gains stay as they are."""
        structure = self.descent.structure
        held = np.zeros_like(structure.free)
        held[:, -len(structure.fixed.D) :] = True
        return self.descent.minimize(terms, x, stopping, held, warm=warm)

    def _outside(self, kind: type[Shortfall | Violation], point: Point) -> Evaluation:
        descent = self.descent
        terms = [term(loop, kind(descent.stable)) for loop in self._loops[1:]]
        terms.append(term(descent.nominal, kind(descent.region)))
        return max((cost(point) for cost in terms), key=lambda found: found[0])

    def _worst(self, x: Array, sharpness: float) -> Term:
        system = self.descent.at(x).closed(self.descent.nominal).system
        cost = linear_cost(self.measure, system, sharpness)
        return _softly_worst([term(loop, cost) for loop in self._loops], sharpness)

    def _descend_scaled(self, x: Array, stage: _Stage, stopping: Stopping) -> Minimum:
        """Tune the scalings along with the controller, and move the anchors in between."""
        descent, size, loops, sharpness = self.descent, len(x), self._scaled, stage.sharpness
        systems = [descent.at(x).closed(loop).system for loop in loops]
        known = self._scalings.get(x.tobytes()) or _Scalings(frequencies_of(systems[0]))
        grid, gains, scalings = known.grid, list(known.gains), list(known.values)
        for system in systems[len(gains) :]:
            gains.append(
                gains[0] if gains else ScaledGain.of(self._ports, system.D.shape, grid, self._guess)
            )
            scalings.append(gains[-1].balancing(system))
        x, where = np.concatenate([x, *scalings]), spans([len(own) for own in scalings])

        def scaled(loop: Feedback, gain: ScaledGain, at: slice) -> Term:
            def cost(point: Point) -> Evaluation:
                found, on_scalings = gain(
                    point.closed(loop).system, point.others[at], grid, sharpness
                )
                value, gradient = point.pulled_back(loop, found)
                if value < math.inf:
                    gradient[size:][at] = on_scalings
                return value, gradient

            return cost

        for _ in range(stage.anchorings):
            terms = [scaled(*parts) for parts in zip(loops, gains, where, strict=True)]
            terms = [
                descent.moderation(stage.price),
                *stage.penalties,
                _softly_worst(terms, sharpness),
            ]
            x = self._minimize(terms, x, stopping).x
            point, before = descent.at(x), max(gain.anchor for gain in gains)
            moved = [
                gain.anchored(point.closed(loop).system, point.others[at], grid)
                for loop, gain, at in zip(loops, gains, where, strict=True)
            ]
            gains, estimates = [gain for gain, _ in moved], [estimate for _, estimate in moved]
            if abs(max(estimates) - before) < 40 * stopping.tolerance:
                break
        self._scalings[x[:size].tobytes()] = _Scalings(grid, gains, [x[size:][at] for at in where])
        return Minimum(x[:size], max(estimates))


def _softly_worst(terms: Sequence[Term], sharpness: float) -> Term:
    def worst(point: Point) -> Evaluation:
        values, gradients = [], []
        for cost in reversed(terms):  # the latest member is the likeliest to be unstable
            value, gradient = cost(point)
            if not value < math.inf:
                return OUTSIDE
            values.append(value)
            gradients.append(gradient)
        value, shares = soft_maximum(np.array(values), sharpness)
        return value, shares @ np.array(gradients)

    return worst
