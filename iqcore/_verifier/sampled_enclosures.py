"""A sampled loop with a linear member in each block, and enclosures of what it does in a period.

The exponential of a matrix is not rational, so these run in ball arithmetic for either verifier.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from scipy import linalg

from iqcore._errors import InputError
from iqcore._iqc.inequality import rows_of
from iqcore._linear.arithmetic import Entries, times_eye
from iqcore._linear.arrays import EPS, Array, largest, selectors
from iqcore._linear.ball import Ball
from iqcore._linear.scaling import eigenvalue_scales
from iqcore._linear.statespace import StateSpace, from_rows, side_by_side
from iqcore._model.linear_witness import Choice, LinearWitness, members_of
from iqcore._model.loop import BlockKey
from iqcore._model.problem import Problem
from iqcore._model.sampled import SampledLoop, owner_of, sampled_loop

MOST_HARMONICS = 40
_TERMS, _REMAINDER = 16, 1e-29
"""The rest of the series is below twice its first term, 8⁻¹⁷/17!, at a norm of an eighth."""
_TWO_PI = Ball(
    np.full((1, 1), math.tau), np.full((1, 1), 2.4492935982947064e-16), np.full((1, 1), 1e-31)
)


def exponential(A: Any) -> Any:
    """Of an array; or of a ball, by Taylor's series with scaling and squaring."""
    if not isinstance(A, Ball):
        return linalg.expm(A)
    t, eye = eigenvalue_scales(A.rounded()), np.eye(len(A))
    X = np.diag(1 / t) @ A @ np.diag(t)
    norm = largest(X.magnitude().sum(axis=1))
    if not math.isfinite(norm):
        raise OverflowError
    squarings = max(0, math.frexp(8.01 * norm)[1])
    X, total = X * Fraction(1, 2**squarings), Ball(eye)
    for k in range(_TERMS, 0, -1):
        total = X @ total * Fraction(1, k) + eye
    total = total + Ball(0 * eye, radius=np.full(eye.shape, _REMAINDER))
    for _ in range(squarings):
        total = total @ total
    return np.diag(t) @ total @ np.diag(1 / t)


@attrs.frozen(eq=False)
class JumpSystem:
    """`flow` runs from d to e between the samples, and `jump` acts on the state at each."""

    flow: StateSpace
    jump: Any
    period: float

    @classmethod
    def of(cls, loop: SampledLoop, members: Sequence[StateSpace | Array], m: Entries) -> JumpSystem:
        """The loop with a member at each port. Those that act at the samples have no state."""
        H, n = side_by_side(np.zeros((0, 0)), *members), loop.system.order
        state, own, d = selectors(n, H.order, loop.d.stop - loop.d.start)
        (rate, outputs), q, count = rows_of(loop.system), slice(loop.e.start), loop.d.start
        signals: Any = np.vstack([state, np.zeros((count, state.shape[1])), d])
        if count:
            fed = m(H.C @ own) + m(H.D) @ outputs[q] @ signals
            p = np.linalg.solve(np.eye(count) - m(H.D) @ outputs[q, n : n + count], fed)
            signals = np.vstack([state, p, d])
        rates = np.vstack([rate @ signals, m(H.A @ own) + m(H.B) @ outputs[q] @ signals])
        jump = np.vstack([loop.jump[:, : len(signals)] @ signals, own])[:, : len(rates)]
        return cls(from_rows(rates, outputs[loop.e] @ signals), jump, loop.period)

    @classmethod
    def frozen(cls, problem: Problem, choices: Sequence[Choice], m: Entries) -> JumpSystem:
        """The user's unsaturated loop with these members, which must have finitely many states."""
        loop, given = (
            sampled_loop(problem, m, expanded=False),
            members_of(problem.uncertainty, choices),
        )
        if given is None or not all(map(is_finite, given)):
            raise InputError("members: a block has no such member with finitely many states")
        members: dict[BlockKey, Any] = {
            index: x if isinstance(x, StateSpace) else np.eye(*block.shape)
            for index, (block, x) in enumerate(zip(problem.uncertainty, given, strict=True))
        }
        at_ports = [members.get(owner_of(x.key), np.zeros(x.block.shape)) for x in loop.ports]
        return cls.of(loop, at_ports, m)

    def monodromy(self) -> Any:
        """The map of the state over one period."""
        return exponential(self.flow.A * self.period) @ self.jump

    def harmonics(self, omega: float, count: int) -> Any:
        """The steady response of e to d, on the frequencies ω + 2πk/h for |k| ≤ `count`.

        For each k in turn, a signal has its real parts and then its imaginary parts. The state is
        the flow's own steady response, and the free motion after an impulse at each sample.
        """
        A, B, C, D, J = map(_complex, (*attrs.astuple(self.flow, recurse=False), self.jump))
        eye, h = np.eye(len(A)), self.period
        j = np.kron([[0, -1], [1, 0]], np.eye(len(A) // 2))
        exact = isinstance(A, Ball)
        sampling = _TWO_PI * (1 / Fraction(h)) if exact else math.tau / h
        lowest = j * omega - A
        resolvents = [
            np.linalg.solve(lowest + times_eye(sampling * k, len(A)) @ j, eye)
            for k in range(-count, count + 1)
        ]
        forced, turn = [R @ B for R in resolvents], exponential(-lowest * h)
        start = np.linalg.solve(eye - J @ turn, (J - eye) @ np.hstack(forced))
        impulse = (eye - turn) @ start * (1 / Fraction(h) if exact else 1 / h)
        picks = selectors(*[B.shape[1]] * len(forced))
        rows = zip(resolvents, forced, picks, strict=True)
        return np.vstack([C @ R @ impulse + (C @ X + D) @ pick for R, X, pick in rows])


def is_finite(member: Any) -> bool:
    """Whether a member has finitely many states, which a delay has only if it is zero."""
    return isinstance(member, StateSpace) or not member.delay


def sampled_gain(problem: Problem, witness: LinearWitness) -> tuple[float, float]:
    """The L2 gain that a witness attains, and a bound on the error of that.

    d is a sum of harmonics, whose amplitudes `direction` stacks. They are orthogonal over a period,
    and e has at least the energy of its own share in them (Bessel's inequality).
    """
    size, direction = problem.plant.size("d"), witness.direction
    count, rest = divmod(len(direction) - size, 2 * size)
    if problem._measure.witness != "sinusoid" or rest or not 0 <= count <= MOST_HARMONICS:
        raise InputError("direction: does not fit the harmonics of a sampled loop's L2 gain")
    system = JumpSystem.frozen(problem, witness.choices, Ball.computed)
    d = np.hstack([part.reshape(-1, size) for part in (direction.real, direction.imag)]).ravel()
    with np.errstate(all="ignore"):
        try:
            e = system.harmonics(witness.omega, count) @ d[:, None]
        except (np.linalg.LinAlgError, OverflowError, ValueError):
            return 0.0, math.inf
    gain, error, norm = (math.hypot(*x.ravel()) for x in (e.rounded(), e.error(), d))
    if not (0 < norm < math.inf and gain + error < math.inf):
        return 0.0, math.inf
    return gain / norm, (1.001 * error + 8 * EPS * gain) / norm


def _complex(real: Any) -> Any:
    """A real matrix as it acts on real parts and then imaginary parts."""
    zero: Array = np.zeros(real.shape)
    return np.vstack([np.hstack([real, zero]), np.hstack([zero, real])])
