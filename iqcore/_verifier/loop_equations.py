"""The equations of the user's loop with linear members, solved with a bound on the error.

That bound also covers a change of every number of the model in its last bits. So nothing is shown
that rests on how the model was rounded.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import EPS, Array, block_diagonal, spans
from iqcore._linear.ball import Ball
from iqcore._linear.rational import Rational
from iqcore._linear.statespace import StateSpace, side_by_side
from iqcore._linear.time_domain import Discrete, TimeDomain
from iqcore._model.design import Design
from iqcore._model.linear_witness import Choice, members_of, rational
from iqcore._model.loop import build_loop
from iqcore._model.operators import PureDelay
from iqcore._model.plant import MatrixPlant
from iqcore._model.problem import Objective, Problem, is_sampled
from iqcore._model.sampled import period_of
from iqcore._model.uncertainty import centre_of
from iqcore._verifier.enclosures import Enclosure, has_root
from iqcore._verifier.resolvent import Resolvent
from iqcore._verifier.sampled_enclosures import JumpSystem

_LAST_BITS = 4 * EPS
_SMALL_ORDER = 40
"""Up to so many states, a solution for each s costs no more than one from the modes."""


@attrs.frozen(eq=False)
class LoopEquations:
    """(rates of the states, other signals, e) = `F` (states, other signals, d), without delays.

    Each of `delays` is the row and column of a further entry of F, and the length of its delay.
    """

    F: Enclosure
    order: int
    unknowns: int
    time: TimeDomain
    delays: Sequence[tuple[int, int, float]] = ()

    @classmethod
    def of(
        cls,
        problem: Problem,
        choices: Sequence[Choice] | None = None,
        *,
        open_loop: bool = False,
        registers: bool = False,
    ) -> LoopEquations:
        """The unsaturated loop or the plant alone, on (x, xc, the members' states, p, q, d).

        With `registers`, a delay of whole steps becomes states. Of a sampled loop, it is the free
        motion from one sample to the next.
        """
        blocks, size = problem.uncertainty, problem.plant.size
        choices = [None] * len(blocks) if choices is None else choices
        if is_sampled(problem) and not open_loop:
            step = JumpSystem.frozen(problem, choices, Ball.computed).monodromy()
            F, time = Enclosure(step.rounded(), step.error()), Discrete(period_of(problem))
            return cls(F, len(step), len(step), time)
        members = members_of(blocks, choices, problem._time)
        if members is None:
            raise InputError("members: a block has no such member")
        if open_loop:
            problem = attrs.evolve(problem, controller=None)
        loop = build_loop(problem, Ball.computed)
        if registers and problem._time.step:
            members = tuple(rational(members, blocks, time=problem._time))
        systems = [
            m if isinstance(m, StateSpace) else np.eye(*block.shape) * (not m.delay)
            for m, block in zip(members, blocks, strict=True)
        ]
        G, H = loop.system, side_by_side(np.zeros((0, 0)), *systems)
        x, own, p, q, last = spans([G.order, H.order, size("p"), size("q"), 0])
        e, d, ps, qs = slice(last.start, None), slice(last.start, None), size("p"), size("q")
        value, error = np.zeros((2, last.start + size("e"), last.start + size("d")))
        for where, part in (
            ((x, x), G.A), ((x, p), G.B[:, :ps]), ((x, d), G.B[:, loop.d]),
            ((q, x), G.C[:qs]), ((q, p), G.D[:qs, :ps]), ((q, d), G.D[:qs, loop.d]),
            ((e, x), G.C[loop.e]), ((e, p), G.D[loop.e, :ps]), ((e, d), G.D[loop.e, loop.d]),
            ((own, own), H.A), ((own, q), H.B), ((p, own), H.C), ((p, q), H.D),
        ):  # fmt: skip
            ball = part if isinstance(part, Ball) else Ball.computed(part)
            value[where], error[where] = ball.rounded(), ball.error()
        delays = [
            (p.start + port.p.start + k, q.start + port.q.start + k, member.delay)
            for port, member in zip(loop.ports, members, strict=False)
            if isinstance(member, PureDelay) and member.delay
            for k in range(port.block.shape[0])
        ]
        return cls(Enclosure(value, error), p.start, last.start, problem._time, delays)

    @classmethod
    def of_matrix(cls, A: Rational, time: TimeDomain) -> LoopEquations:
        near = A.rounded()
        return cls(Enclosure(near, _LAST_BITS * np.abs(near)), len(A), len(A), time)

    @property
    def _memory(self) -> float:
        """The longest τ with which exp(±sτ) enters."""
        return max([self.time.step or 0.0, *(delay for *_, delay in self.delays)])

    def _share(self, s: complex) -> float:
        """The relative error of s or exp(±sτ)."""
        return _LAST_BITS * (1 + abs(s) * self._memory)

    def _at(self, s: complex) -> tuple[Enclosure, Enclosure]:
        """T and dT/ds, where T v = 0 for the unknowns v exp(st) if there is no d."""
        count, states = self.unknowns, np.arange(self.order)
        part, slope = np.eye(count, dtype=complex), np.zeros((count, count), complex)
        part[states, states] = point = self.time.point(-1j * s)
        slope[states, states] = point * self.time.step if self.time.step else 1.0
        for row, column, delay in self.delays:
            part[row, column] = -np.exp(-s * delay)
            slope[row, column] = -delay * part[row, column]
        F, share = self.F[:count, :count], self._share(s)
        T = Enclosure(part - F.value, F.error + share * np.abs(part) + EPS * np.abs(F.value))
        return T, Enclosure(slope, share * np.abs(slope))

    def response(self, s: complex, d: Array) -> Enclosure:
        """The e exp(st) that goes with each column of d exp(st). May raise `LinAlgError`."""
        count, given = self.unknowns, Enclosure.exact(d)
        v = self._at(s)[0].solve(self.F[:count, count:] @ given)
        return self.F[count:, :] @ Enclosure.joined(np.vstack, [v, given])

    def responses(self, exponents: Array) -> Iterator[tuple[complex, Enclosure]]:
        """Each s at which the transfer matrix can be enclosed, with that matrix."""
        inputs, resolvent = np.eye(self.F.value.shape[1] - self.unknowns), None
        if self.order > _SMALL_ORDER and not self.delays:
            with contextlib.suppress(np.linalg.LinAlgError):
                resolvent = Resolvent(self.system(), self.order)
        for s in exponents:
            point = self.time.point(-1j * s)
            with contextlib.suppress(np.linalg.LinAlgError):
                quick = resolvent and resolvent.at(point, self._share(s) * abs(point))
                yield s, quick or self.response(s, inputs)

    def system(self) -> Enclosure:
        """[A B; C D] of a loop without `delays`. May raise `LinAlgError`."""
        (rows, columns), n, inner = self.F.value.shape, self.order, slice(self.order, self.unknowns)
        outputs, inputs = np.r_[:n, inner.stop : rows], np.r_[:n, inner.stop : columns]
        gap = Enclosure.exact(np.eye(inner.stop - n)) - self.F[inner, inner]
        return self.F[outputs, inputs] + self.F[outputs, inner] @ gap.solve(self.F[inner, inputs])

    def gain(self, s: complex, direction: Array) -> tuple[float, float]:
        """|e|/|d| for d = direction exp(st), and a bound on its error, which may be infinite."""
        with np.errstate(all="ignore"):
            try:
                e = self.response(s, direction[:, None])
            except np.linalg.LinAlgError:
                return 0.0, math.inf
        gain, error, size = (math.hypot(*np.abs(x).ravel()) for x in (e.value, e.error, direction))
        if not (s.real >= 0 and 0 < size < math.inf and gain + error < math.inf):
            return 0.0, math.inf
        return gain / size, (1.001 * error + 2 * _LAST_BITS * gain) / size

    def has_pole_outside(self, guess: complex, goal: Objective | None = None) -> bool:
        """Whether a pole near the guess grows, or lies strictly outside this pole region."""
        clear = 0.9 * _distance(guess, goal or Objective()) - 4 * _LAST_BITS * abs(guess)
        radius = min(clear, 1 / self._memory if self._memory else math.inf)
        if not radius > 0:
            return False
        step = radius / (100 * (self.order + len(self.delays) + 1))
        with np.errstate(all="ignore"):
            return any(
                has_root(*self._at(guess + offset), radius, math.exp(radius * self._memory))
                for offset in (step, 1e-2j * step)
            )


def _distance(s: complex, goal: Objective) -> float:
    """At most the distance from s to the stable poles that the objective allows."""
    damping = goal.min_damping or 0.0
    cone = s.real * math.sqrt((1 - damping) * (1 + damping)) + damping * abs(s.imag)
    return max(s.real + (goal.min_decay or 0.0), cone, abs(s) - (goal.max_frequency or math.inf))


def _loses_an_entry(problem: Problem) -> bool:
    """Whether an entry of a plant from expressions cancels to rounding at the nominal values.

    Its matrices are rounded, so an exact zero there says nothing of the user's model.
    """
    if problem.plant._source is None:
        return False
    plant, centre = problem.plant, block_diagonal(*map(centre_of, problem.uncertainty))
    middle = np.block([[plant.A, plant.Bd, plant.Bu], [plant.Ce, plant.Ded, plant.Deu]])
    middle = np.vstack([middle, np.hstack([plant.Cy, plant.Dyd, plant.Dyu])])
    q = np.hstack([plant.Cq, plant.Dqd, plant.Dqu])
    p = np.linalg.solve(np.eye(len(centre)) - centre @ plant.Dqp, centre @ q)
    into = np.vstack([plant.Bp, plant.Dep, plant.Dyp])
    return bool((np.abs(middle + into @ p) < 64 * EPS * (np.abs(into) @ np.abs(p))).any())


def exact_nominal(
    problem: Problem, *, from_u_to_y: bool = False
) -> tuple[Rational, Rational, Rational] | None:
    """`stored_nominal` for a disproof: None where an exact zero in it may be due to rounding."""
    if _loses_an_entry(problem):
        return None
    return stored_nominal(_from_u_to_y(problem) if from_u_to_y else problem)


def _from_u_to_y(problem: Problem) -> Problem:
    """The plant with u in the place of d, and y in the place of e."""
    old = problem.plant
    plant = MatrixPlant(
        old.A, Bp=old.Bp, Cq=old.Cq, Dqp=old.Dqp,
        Bd=old.Bu, Dqd=old.Dqu, Ce=old.Cy, Dep=old.Dyp, Ded=old.Dyu,
        sample_time=old.sample_time,
    )  # fmt: skip
    return attrs.evolve(
        problem, plant=plant, saturation=None, objective=Objective(), design=Design()
    )


def stored_nominal(problem: Problem) -> tuple[Rational, Rational, Rational]:
    """A, B and C of the nominal unsaturated loop from d to e, in the problem's own numbers."""
    loop, size = build_loop(problem, Rational), problem.plant.size
    G, n, ps, qs = loop.system, loop.system.order, size("p"), size("q")
    A, B, C, D = map(Rational.of, (G.A, G.B, G.C, G.D))
    centre = block_diagonal(*map(centre_of, problem.uncertainty))
    if not centre.any():
        return A, B[:, loop.d], C[loop.e]
    read = Rational(centre) @ Rational.of(np.hstack([C[:qs], D[:qs, loop.d]]))  # type: ignore[list-item]
    p = (np.eye(ps) - Rational(centre) @ D[:qs, :ps]).solve(read)
    into = B[:, :ps] @ p
    return A + into[:, :n], B[:, loop.d] + into[:, n:], C[loop.e] + D[loop.e, :ps] @ p[:, :n]
