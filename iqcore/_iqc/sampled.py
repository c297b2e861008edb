"""The dissipation inequality of a sampled loop, with a storage function that reads the clock.

V = ξᵀP(τ)ξ, where τ is the time since the last sample. Between the samples the usual inequality
holds, with dP/dτ added. At a sample, V with the constraints of that instant does not rise. P is a
continuous spline in Bernstein form, so the left side between the samples is a convex combination
of finitely many matrices, and it is enough that each of them is negative definite.

For a linear loop the exact P(τ) solves a Riccati differential equation, so the gain tends to that
of lifting (Bamieh and Pearson, 1992) as the spline is refined.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from scipy import linalg

from iqcore._iqc.frequency_response import centring
from iqcore._iqc.inequality import Inequality, compose, rows_of
from iqcore._linear.arithmetic import Checked
from iqcore._linear.arrays import Array, selectors
from iqcore._linear.statespace import from_rows
from iqcore._linear.time_domain import Discrete, zero_order_hold
from iqcore._model.loop import Loop
from iqcore._model.sampled import SampledLoop

_MOST_GROWTH = 100.0
"""The exponent by which a model for guidance lets a mode grow within one period."""


@attrs.frozen(eq=False)
class Spline:
    """Matrices in Bernstein form between `knots`, which run from 0 to 1 in units of the period.

    All pieces have one degree, and neighbours share a coefficient.
    """

    knots: Array
    coefficients: Sequence[Any]

    @property
    def degree(self) -> int:
        return (len(self.coefficients) - 1) // (len(self.knots) - 1)

    def pieces(self) -> Iterator[tuple[Fraction, Sequence[Any]]]:
        """The exact length of each, and its coefficients."""
        for k, (start, end) in enumerate(itertools.pairwise(map(Fraction, self.knots))):
            yield end - start, self.coefficients[k * self.degree : (k + 1) * self.degree + 1]

    def with_slopes(self, period: float) -> Iterator[tuple[Any, Any]]:
        """Each piece's coefficients, with those of its derivative in time at the same degree."""
        degree = self.degree
        for length, piece in self.pieces():
            speed = 1 / (length * Fraction(period))
            steps = [b - a for a, b in itertools.pairwise(piece)]
            for j, now in enumerate(piece):
                slope = steps[max(j - 1, 0)] * j + steps[min(j, degree - 1)] * (degree - j)
                yield now, slope * (speed if isinstance(slope, Checked) else float(speed))

    def halved(self) -> Spline:
        """The same function on twice as many pieces, by de Casteljau's algorithm."""
        found = [self.coefficients[0]]
        for _, row in self.pieces():
            right = [row[-1]]
            while len(row) > 1:
                row = [(a + b) * 0.5 for a, b in itertools.pairwise(row)]
                found.append(row[0])
                right.append(row[-1])
            found += right[-2::-1]
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        return Spline(np.sort(np.r_[self.knots, middles]), found)


@attrs.frozen(eq=False)
class SampledInequality:
    """The signals between the samples and at them, on the same v = (ξ, p, d).

    Each has every IQC, with z zero where that acts at the other time. `instant` marks the entries
    of v that act at the samples.
    """

    flow: Inequality
    jump: Inequality
    period: float
    instant: Array

    @classmethod
    def of(cls, whole: Inequality) -> SampledInequality:
        """From a sampled loop composed with its IQCs. A filter stands still at the other time."""
        loop, (order, width) = whole.loop, whole.rate.shape
        assert isinstance(loop, SampledLoop)
        sampled, n = [loop.at_samples(iqc.port) for iqc in whole.iqcs], loop.system.order
        jumps, instant = np.zeros(order), np.zeros(width, bool)
        for at, acts in zip(whole.filter_states, sampled, strict=True):
            jumps[at] = acts
        for port in loop.ports:
            instant[order:][port.p] = loop.at_samples(port)
        own = np.delete(np.eye(width), np.s_[n:order], axis=0)
        filters = np.diag(jumps) @ whole.rate + np.diag(1 - jumps) @ whole.state
        after = np.vstack([loop.jump[:, : len(own)] @ own, filters[n:]])
        flow = _with_only(whole, [not x for x in sampled], rate=np.diag(1 - jumps) @ whole.rate)
        jump = _with_only(whole, sampled, rate=after, e=whole.e[:0], d=whole.d[:0])
        return cls(flow, jump, loop.period, instant)

    def substituted(self, S: Array) -> SampledInequality:
        """As for `Inequality`, with an S that keeps the inputs of the two times apart."""
        return attrs.evolve(self, flow=self.flow.substituted(S), jump=self.jump.substituted(S))

    def at_sample(self, P: Spline, terms: Any) -> Any:
        """What must be negative definite at a sample, given the jump's `terms`."""
        acting = self.instant | (np.arange(len(self.instant)) < self.jump.order)
        after, before, terms = _on(self.jump, acting, terms)
        return after.T @ P.coefficients[0] @ after - before.T @ P.coefficients[-1] @ before + terms

    def between(self, P: Spline, terms: Any) -> Iterator[Any]:
        """What must be negative definite between the samples, given the flow's `terms`."""
        rate, stored, terms = _on(self.flow, ~self.instant, terms)
        for now, slope in P.with_slopes(self.period):
            change = self.flow.time.storage_change(now, stored, rate)
            yield change + stored.T @ slope @ stored + terms

    def lifted(self, P: Spline, terms: Any, segments: int) -> Any:
        """The mean of those over a period, for inputs that are constant on each of some segments.

        It reads only the ends of P. That it is negative definite is necessary, and no proof.
        """
        rate, _, terms = _on(self.flow, ~self.instant, terms)
        n, width = rate.shape
        generator = np.pad(rate, ((0, width - n), (0, 0))) * (self.period / segments)
        mean, step = mean_form(terms, generator), linalg.expm(generator)
        start, *inputs = selectors(n, *[width - n] * segments)
        state, total = start, 0
        for held in inputs:
            v = np.vstack([state, held])
            state, total = step[:n] @ v, total + v.T @ mean @ v / segments
        change = state.T @ P.coefficients[-1] @ state - start.T @ P.coefficients[0] @ start
        return total + change / self.period


def mean_form(form: Any, generator: Array) -> Any:
    """The mean of a quadratic form along exp(t·generator), for t from 0 to 1, by doubling."""
    doublings = max(0, math.frexp(1e3 * np.linalg.norm(generator, 1))[1])
    half = linalg.expm(generator / 2 ** (doublings + 1))
    mean, step = half.T @ form @ half, half @ half
    for _ in range(doublings):
        mean, step = (mean + step.T @ mean @ step) / 2, step @ step
    return mean


def _on(signals: Inequality, entries: Array, terms: Any) -> tuple[Any, Any, Any]:
    """The rate, the stored signal and the terms, on these entries of v."""
    S = np.eye(len(entries))[:, entries]
    return signals.rate @ S, signals.stored @ S, S.T @ terms @ S


def _with_only(whole: Inequality, acting: Sequence[bool], **changes: Any) -> Inequality:
    def own(signals: Sequence[Any]) -> tuple[Any, ...]:
        pairs = zip(signals, acting, strict=True)
        return tuple(z if acts else np.zeros(z.shape) for z, acts in pairs)

    return attrs.evolve(whole, z=own(whole.z), from_r=own(whole.from_r), **changes)


def held_loop(loop: SampledLoop) -> Loop:
    """A discrete loop that guides searches, and that no claim rests on.

    It holds p - Δ₀q and d over each period, and reads q and e in its middle. So its nominal poles
    are those of the sampled loop.
    """
    n, width = loop.system.order, loop.system.order + loop.system.shape[1]
    S = centring(compose(loop, ()), loop.ports)
    rate, outputs, jump = (rows[:, :width] @ S for rows in (*rows_of(loop.system), loop.jump))
    growth = np.linalg.eigvals(rate[:, :n]).real.max() * loop.period
    span = loop.period / max(1.0, growth / _MOST_GROWTH)
    half = zero_order_hold(rate, span / 2)
    middle = half @ np.vstack([jump, np.eye(width)[n:]])
    seen = outputs @ middle
    for port in filter(loop.at_samples, loop.ports):
        seen[port.q] = outputs[port.q]
    shift = np.eye(width)
    shift[n : n + loop.d.start] += loop.centre() @ seen[: loop.e.start]
    rows = (np.linalg.solve(shift.T, x.T).T for x in ((half @ middle)[:n], seen))
    return Loop(from_rows(*rows), loop.ports, Discrete(loop.period), loop.measure, decay=loop.decay)
