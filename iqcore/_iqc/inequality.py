"""The dissipation inequality dV/dt + Σ zᵀMz + eᵀe/γ² - dᵀd < 0, from named signals.

Every signal is a matrix that acts on v = (ξ, p, d), where ξ stacks the loop's state and the
filters' states. The inequality is one list of terms. The LMIs read it with unknowns, the cutting
planes and the plots on frequencies, the Riccati step as numbers, and the verifier in its own
arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from iqcore._iqc.feedthrough import inputs_seen_by_e, ports_hit_by_d, with_smoothed_blocks
from iqcore._iqc.terms import IQC
from iqcore._linear.arithmetic import Checked, Entries, nonzero, times_eye
from iqcore._linear.arrays import Array, block_diagonal, selectors, spans
from iqcore._linear.statespace import StateSpace, from_rows
from iqcore._linear.time_domain import CONTINUOUS, TimeDomain, midpoint_inverse
from iqcore._model.loop import Loop, build_loop
from iqcore._model.measures import Forms
from iqcore._model.problem import Problem, is_regional, is_sampled
from iqcore._model.sampled import sampled_loop


@attrs.frozen(eq=False)
class Weights:
    """Each IQC's M and, for a regional one, its G; and the factors on eᵀe and dᵀd.

    For the side conditions, `own` is the measure's unknown, and `outputs` pairs pointwise IQCs with
    their M.
    """

    middles: Sequence[Any]
    on_e: Any
    on_d: Any = 1.0
    gains: Sequence[Any] = ()
    own: Any = None
    outputs: Sequence[tuple[IQC, Any]] = ()


@attrs.frozen(eq=False)
class Inequality:
    """The signals of the inequality.

    Attributes
    ----------
    state
        ξ, which a regional signal r = Gξ reads. `z` leaves r out, and it enters through `from_r`.
    stored, rate
        What V is a quadratic form in, and its derivative or next value. That is ξ, unless the
        coordinates were changed.
    """

    loop: Loop
    iqcs: tuple[IQC, ...]
    time: TimeDomain
    state: Array
    stored: Array
    rate: Array
    z: tuple[Array, ...]
    from_r: tuple[Array, ...]
    q: Array
    p: Array
    e: Array
    d: Array

    @property
    def order(self) -> int:
        return len(self.rate)

    @property
    def filter_states(self) -> list[slice]:
        """Where each IQC's filter lies in ξ."""
        orders = [iqc.factorization.filter.order for iqc in self.iqcs]
        return spans([self.loop.system.order, *orders])[1:]

    def signals(self, gains: Sequence[Any] = ()) -> list[Array]:
        """What the terms are quadratic in: each z, and then the e and d of the supply rate."""
        z = list(self.z)
        for k, G in enumerate(gains):
            if G is not None:
                z[k] = z[k] + self.from_r[k] @ G @ self.state
        return [*z, *self.loop.measure.supply(self.e, self.d)]

    def middles(self, weights: Weights) -> list[Any]:
        """The matrix of the term in each of the `signals`."""
        e, d = self.loop.measure.supply(self.e, self.d)
        leak = self.loop.time.leak(self.loop.decay)
        factor = leak if isinstance(self.rate, Checked) else float(leak)
        on_d = self.loop.measure.weight_on_d(weights.on_d, weights.own, factor)
        return [*weights.middles, times_eye(weights.on_e, len(e)), -times_eye(on_d, len(d))]

    def terms(self, weights: Weights) -> Any:
        """The left side without the change of V."""
        pairs = list(zip(self.signals(weights.gains), self.middles(weights), strict=True))
        if isinstance(self.rate, Checked):  # where one product costs less than the sum of many
            return np.vstack([z for z, _ in pairs]).T @ np.vstack([M @ z for z, M in pairs])
        return sum((z.T @ M @ z for z, M in pairs if len(z)), np.zeros((self.rate.shape[1],) * 2))

    def dissipation(self, P: Any, weights: Weights) -> Any:
        """The left side, which must be negative definite."""
        form = self.time.storage_change(P, self.stored, self.rate) + self.terms(weights)
        driven = slice(self.order + self.loop.d.start)
        return form[driven, driven] if self.loop.measure.impulsive else form

    def less_terminal_costs(self, P: Any, costs: Sequence[Any]) -> Any:
        """P - Z, given each IQC's terminal cost."""
        for cost, at in zip(costs, self.filter_states, strict=True):
            if at.stop > at.start:
                psi = np.eye(self.order)[at]
                P = P - psi.T @ cost @ psi
        return P

    def side_conditions(
        self, P: Any, W: Any, weights: Weights, pattern: Loop, entries: Entries = np.asarray
    ) -> dict[str, Any]:
        """What else the measure needs to be positive definite. W is P less the terminal costs.

        The inequality must be in its own time domain, and not its continuous image.
        """
        measure, n = self.loop.measure, self.order
        if not measure.has_side_conditions:
            return {}
        seen, every = inputs_seen_by_e(pattern), np.eye(self.rate.shape[1])
        seen[self.loop.d] |= measure.allows_feedthrough or self.time.step is not None
        now = every[:, np.r_[np.full(n, True), seen]]
        e, stored = self.e @ now, self.stored @ now
        error = e.T @ times_eye(weights.on_e, len(e)) @ e
        for iqc, M in weights.outputs:
            z = np.vstack([self.q[iqc.port.q], self.p[iqc.port.p]]) @ now
            z = entries(iqc.factorization.filter.D) @ z
            error = error + z.T @ M @ z
        storage = stored.T @ W @ stored
        forms = Forms(self.time, storage, error, self.d @ now, weights.on_d, weights.own)
        if measure.impulsive:
            # In continuous time the state jumps. In discrete time the first step is like any other.
            at = self.struck(pattern)
            after = (self.rate @ at).T @ P @ (self.rate @ at)
            after = after + at.T @ self.terms(weights) @ at if self.time.step else after
            forms = attrs.evolve(forms, impulse=after, impulse_d=self.d @ at)
        return measure.side_conditions(forms)

    def struck(self, pattern: Loop) -> Array:
        """As columns in v, the inputs on which an impulse in d acts at once."""
        hit = np.arange(self.rate.shape[1] - self.order) >= self.loop.d.start
        for port in ports_hit_by_d(pattern)[0]:
            hit[port.p] = True
        return np.eye(self.rate.shape[1])[:, self.order :][:, hit]

    def system(self, outputs: Sequence[Array]) -> StateSpace:
        """From the inputs (p, d) to these signals."""
        return from_rows(self.rate, np.vstack(outputs))

    def middle(self, weights: Weights) -> Array:
        """The Π with which the inequality is H*ΠH < 0 at every frequency, for H to `signals`."""
        return block_diagonal(*self.middles(weights))

    def substituted(self, S: Array) -> Inequality:
        """The inequality on ṽ, where v = S ṽ and the state is a function of the new state alone."""
        n = self.order
        rate = self.rate @ S
        if not np.array_equal(S[:n, :n], np.eye(n)):
            rate = np.linalg.solve(S[:n, :n], rate)
        return self._on(S, rate=rate)

    def continuous(self) -> Inequality:
        """The same inequality in the form of continuous time, with the same P."""
        if self.time.step is None:
            return self
        midpoint, change = self.time.storage_signals(self.stored, self.rate)
        n, S = self.order, np.eye(self.rate.shape[1])
        S[:n] = midpoint_inverse(self.rate[:, :n]) @ np.hstack([np.eye(n), -midpoint[:, n:]])
        return self._on(S, rate=change @ S, state=self.state @ S, time=CONTINUOUS)

    def _on(self, S: Array, **changes: Any) -> Inequality:
        moved = {name: getattr(self, name) @ S for name in "qped"}
        return attrs.evolve(self, z=tuple(z @ S for z in self.z), **moved, **changes)


def claimed_loop(problem: Problem, entries: Entries = np.asarray, decay: float = 0.0) -> Loop:
    """The loop as the claim sees it: weighted, and without channels that it does not speak of."""
    build = sampled_loop if is_sampled(problem) else build_loop
    loop: Loop = build(problem, entries, expanded=True)
    if decay:
        rate, outputs = rows_of(loop.system)
        rate = loop.time.weighted(rate, entries(np.eye(*rate.shape)), decay)
        loop = attrs.evolve(loop, system=from_rows(rate, outputs), decay=decay)
    if loop.measure.impulsive and loop.time.step is None:
        A, pattern = build_loop(problem).system.A, build_loop(problem, nonzero, expanded=True)
        speed = abs(np.trace(A)) / max(len(A), 1)
        loop = with_smoothed_blocks(loop, pattern, speed, entries)
    if problem._measure.has_gain:
        return loop
    disturbed = is_regional(problem) and problem.objective.disturbance_norm is not None
    rate, outputs = rows_of(loop.system)
    kept = slice(None if disturbed else len(rate) + loop.d.start)
    return attrs.evolve(loop, system=from_rows(rate[:, kept], outputs[: loop.e.start, kept]))


def rows_of(system: StateSpace, filters: int = 0) -> tuple[Array, Array]:
    """[A B] and [C D], with room for so many filter states between the state and the inputs."""
    pairs = (system.A, system.B), (system.C, system.D)
    rate, outputs = (np.hstack([a, np.zeros((len(a), filters)), b]) for a, b in pairs)
    return rate, outputs


def compose(
    loop: Loop, iqcs: Sequence[IQC], entries: Entries = np.asarray, slopes: Array | None = None
) -> Inequality:
    """Drive each IQC's filter with its block's signals. `entries` is for the filters' matrices.

    `slopes` is C [A B], for a loop whose rate is not exactly that of its state.
    """
    system, m = loop.system, entries
    orders = [iqc.factorization.filter.order for iqc in iqcs]
    _, *filter_states, inputs = selectors(system.order, *orders, system.shape[1])
    rate, outputs = rows_of(system, sum(orders))
    filters = system.order + np.arange(sum(orders))
    rates, z, from_r = [rate], [], []
    for iqc, psi in zip(iqcs, filter_states, strict=True):
        filter_, port = iqc.factorization.filter, iqc.port
        read = [psi, outputs[port.q], inputs[port.p]]
        if iqc.factorization.reads_derivative:
            slope = system.C[port.q] @ rows_of(system)[0] if slopes is None else slopes[port.q]
            read.append(slope @ np.delete(np.eye(rate.shape[1]), filters, axis=0))
        signals = np.vstack(read)
        own_rate, own_outputs = rows_of(filter_)
        rates.append(m(own_rate[:, : len(signals)]) @ signals)
        z.append(m(own_outputs[:, : len(signals)]) @ signals)
        from_r.append(m(own_outputs[:, len(signals) :]))
    state = np.eye(system.order + sum(orders), rate.shape[1])
    return Inequality(
        loop, tuple(iqcs), loop.time, state, state, np.vstack(rates), tuple(z),
        tuple(from_r), outputs[: loop.e.start], inputs[: loop.d.start], outputs[loop.e],
        inputs[loop.d],
    )  # fmt: skip
