"""Decide whether a result's claim follows from its certificate.

The dissipation inequality must hold strictly, for admissible parameters. Stability then follows
in one of two ways. If every constraint holds at finite horizons and P - Z > 0, then V bounds the
state; a regional claim needs this. Otherwise the loop must be stable with every block at its
centre, and the inequality carries stability from there to each member (Megretski and Rantzer).

The checks are written once, and run in ball arithmetic or in rational arithmetic.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._iqc.feedthrough import direct_path_fault, inputs_seen_by_e
from iqcore._iqc.hypotheses import unmet_hypothesis
from iqcore._iqc.inequality import Inequality, Weights
from iqcore._iqc.sampled import SampledInequality, Spline
from iqcore._iqc.terms import IQC
from iqcore._linear.arithmetic import Checked
from iqcore._linear.arrays import Array, real_number
from iqcore._linear.ball import Ball
from iqcore._linear.rational import Rational
from iqcore._model.loop import Loop
from iqcore._model.multiplier import Multipliers
from iqcore._model.problem import Problem, is_regional, is_sampled
from iqcore._model.result import Certificate, Result, Verdict
from iqcore._registry import Registry
from iqcore._verifier.lossless import lossless_entries, storage_correction
from iqcore._verifier.memo import Memo
from iqcore._verifier.rebuild import Rebuilt, rebuilt
from iqcore._verifier.sampled import sampled_stability_margin, storage_spline
from iqcore._verifier.stability import (
    has_pole_region,
    nominal_dynamics,
    pole_fault,
    region_margins,
    stability_margin,
)

# A coefficient that a plugin gives as zero may have underflowed, like a tiny bound's square.
_LOST_COEFFICIENT = 2.0**-920
_LARGEST_CORRECTION = 1e-9


class _Rejected(Exception):
    """The claim does not follow, for the reason given."""


def check_result(
    result: Result,
    multipliers: Multipliers = None,
    registry: Registry | None = None,
    *,
    exact: bool = False,
    memo: Memo | None = None,
) -> Verdict:
    """Check the guarantee, and then what the objective asks beside it."""
    verdict = check_guarantee(result, multipliers, registry, exact=exact, memo=memo)
    if not verdict:
        return verdict
    return _decided(lambda: _check_objective(result), verdict.reason, verdict.margins)


def check_guarantee(
    result: Result,
    multipliers: Multipliers = None,
    registry: Registry | None = None,
    *,
    exact: bool = False,
    memo: Memo | None = None,
) -> Verdict:
    """Rebuild the inequality from the problem, the controller and the parameters, and test it."""
    if result.status != "certified" or (certificate := result.certificate) is None:
        return Verdict(False, f"there is no certificate to check: the status is {result.status}")
    memo, margins = memo or Memo(), dict[str, float]()
    figures = _Figures(result.gamma, result.region_scale, result.decay_rate)

    def audit() -> None:
        data = rebuilt(_closed_loop(result), certificate, multipliers, registry, memo)
        # Only the balls allow for the rounding in a plugin's own coefficients.
        if data.terms or not exact:
            _Audit(figures, data, Ball, margins).check()
        if exact:
            rational = _Audit(figures, data, Rational, margins)
            rational.check()
            rational.check_pole_region()

    reason = "the claim follows from the certificate" + ", in exact arithmetic" * exact
    sources = (result.problem, result.controller, *figures, multipliers, registry, exact)
    own = memo.about(certificate)
    return own.recall("verdict", sources, lambda: _decided(audit, reason, margins))


def _decided(check: Callable[[], None], reason: str, margins: Mapping[str, float]) -> Verdict:
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            check()
    except (_Rejected, InputError, np.linalg.LinAlgError) as fault:
        return Verdict(False, str(fault), margins)
    except OverflowError:
        return Verdict(False, "a number is too large to check", margins)
    return Verdict(True, reason, margins)


def _closed_loop(result: Result) -> Problem:
    if result.controller is result.problem.controller:
        return result.problem
    if result.controller is None:
        raise _Rejected("the problem has a controller, and the claim is about none")
    return result.closed_loop


class _Figures(NamedTuple):
    """All that an audit reads of a result, beside its loop and its certificate."""

    gamma: float | None
    region_scale: float | None
    decay_rate: float | None


@attrs.define(eq=False)
class _Audit:
    """The checks of one certificate in one arithmetic, and the margins measured so far."""

    figures: _Figures
    data: Rebuilt
    kind: type[Checked]
    margins: dict[str, float]
    signals: Inequality = attrs.field(init=False)

    @property
    def problem(self) -> Problem:
        return self.data.problem

    @property
    def certificate(self) -> Certificate:
        return self.data.certificate

    def require(self, name: str, value: float, fault: str) -> None:
        self.margins[name] = min(max(value, -1e300), self.margins.get(name, np.inf))
        if not value > 0:
            raise _Rejected(f"{fault} (margin {value:.3g} after rounding)")

    def check(self) -> None:
        pattern, level = self.data.pattern, self.certificate.level
        self._check_hypotheses(pattern)
        self._check_parameters()
        storages, weights = self._check_dissipation(pattern)
        costs = [self.kind.combination(theta, iqc.terminal_cost) for iqc, theta in self.data.terms]
        bounds = [self.signals.less_terminal_costs(P, costs) for P in storages]
        W = bounds[-1]
        if level is not None or pattern.measure.is_peak:
            self.require("storage", W.definiteness(), "P is not positive definite")
        else:
            self._check_global_stability(W)
        for P, W in zip(storages, bounds, strict=True):
            sides = self.signals.side_conditions(P, W, weights, pattern, self.kind.computed)
            for name, form in sides.items():
                fault = f"the condition on the {name} does not hold"
                self.require(name, form.definiteness(), fault)
        self._check_decay_rate()
        if level is not None:
            self._check_region(storages[-1], bounds, real_number(level, "level", above=0))

    def _check_hypotheses(self, pattern: Loop) -> None:
        regional = self.certificate.level is not None
        if regional and not is_regional(self.problem):
            raise _Rejected("the certificate is regional, and the claim is global")
        for iqc, _ in self.data.terms:
            if fault := unmet_hypothesis(iqc, pattern, self.problem, regional=regional):
                raise _Rejected(f"{iqc.title}: {fault}")
        if fault := direct_path_fault(pattern):
            raise _Rejected(fault)
        for iqc, _ in self.data.outputs:
            if not (iqc.is_pointwise and inputs_seen_by_e(pattern)[iqc.port.p].all()):
                raise _Rejected(f"{iqc.title} is no pointwise constraint on a block that e reads")

    def _check_decay_rate(self) -> None:
        measure = self.problem._measure
        if measure.weighted and not measure.has_gain:
            claimed = real_number(self.figures.decay_rate, "decay_rate", above=0)
            if claimed > self.problem._time.proved_decay(self.data.decay):
                raise _Rejected("decay_rate is above the rate of the certificate's weight")
        elif self.figures.decay_rate is not None:
            raise _Rejected("a decay_rate is claimed, and the problem asks for none")

    def _check_parameters(self) -> None:
        """Rows that are zero term by term are left out."""
        for iqc, theta in (*self.data.terms, *self.data.outputs):
            for condition in iqc.conditions:
                entries = condition[theta != 0].any(axis=0)
                used = np.flatnonzero(entries.any(axis=0) | entries.any(axis=1))
                found = self.kind.combination(theta, condition[:, used][:, :, used]).definiteness()
                fault = f"the parameters of {iqc.title} are not admissible"
                self.require("parameters", found, fault)

    def _check_dissipation(self, pattern: Loop) -> tuple[list[Checked], Weights]:
        """Returns the P for which it holds; for a sampled loop, each coefficient of P(τ)."""
        kind, (self.signals, weights) = self.kind, self._assembled(self.kind)
        middles = [self._padded_middle(*term) for term in self.data.terms]
        P, weights = kind(self.data.P), attrs.evolve(weights, middles=middles)
        if spline := storage_spline(self.problem, self.certificate, self.data.P):
            return self._check_sampled_dissipation(spline, weights), weights
        form = self.signals.dissipation(P, weights)
        if len(lossless := lossless_entries(self.signals, form, pattern)):
            corrected = self._lossless_storage(lossless)
            P = corrected if kind is Rational else kind.computed(corrected.rounded())
            form = self.signals.dissipation(P, weights)
        kept = np.delete(np.arange(len(form)), lossless)
        found = (-form[np.ix_(kept, kept)]).definiteness()
        self.require("dissipation", found, "the dissipation inequality does not hold")
        return [P], weights

    def _check_sampled_dissipation(self, spline: Spline, weights: Weights) -> list[Checked]:
        signals, storages = SampledInequality.of(self.signals), spline.coefficients
        P = Spline(spline.knots, list(map(self.kind, storages)))
        fault = "the dissipation inequality does not hold"
        found = (-signals.at_sample(P, signals.jump.terms(weights))).definiteness()
        self.require("dissipation", found, f"{fault} at a sample")
        for form in signals.between(P, signals.flow.terms(weights)):
            self.require("dissipation", (-form).definiteness(), f"{fault} between the samples")
        return list(P.coefficients)

    def _assembled(self, kind: type[Checked]) -> tuple[Inequality, Weights]:
        return self.data.inequality(kind), Weights(
            [kind.combination(theta, iqc.middle) for iqc, theta in self.data.terms],
            kind(np.ones((1, 1))) * self._inverse_square_gain(),
            kind(np.ones((1, 1))),
            gains=[None if G is None else kind(G) for G in self.data.gains],
            own=None if self.data.side is None else kind(self.data.side),
            outputs=[(iqc, self._padded_middle(iqc, theta)) for iqc, theta in self.data.outputs],
        )

    def _padded_middle(self, iqc: IQC, theta: Array) -> Checked:
        M = self.kind.combination(theta, iqc.middle)
        return M + _LOST_COEFFICIENT * len(M) * (1 + np.abs(theta).sum()) * np.eye(len(M))

    def _lossless_storage(self, entries: Array) -> Checked:
        """A rational matrix near P, with which the rows of these entries vanish exactly."""
        (signals, weights), P = self._assembled(Rational), Rational(self.data.P)
        change = storage_correction(signals, signals.dissipation(P, weights), entries)
        form, sizes = signals.dissipation(P + change, weights), np.abs(np.diag(self.data.P)) ** 0.5
        near = (np.abs(change.rounded()) <= _LARGEST_CORRECTION * np.outer(sizes, sizes)).all()
        if not (near and (form + form.T)[entries].is_zero()):
            raise _Rejected("the dissipation inequality is linear in an entry of p")
        return P + change

    def _inverse_square_gain(self) -> Fraction:
        if not self.problem._measure.has_gain:
            if self.figures.gamma is not None:
                raise _Rejected("a gamma is claimed, and the problem asks for no gain")
            return Fraction(0)
        gamma = real_number(self.figures.gamma, "gamma", above=1e-140)
        if gamma > 1e140:
            raise _Rejected("gamma is too large to check")
        return 1 / Fraction(gamma) ** 2

    def _check_global_stability(self, W: Checked) -> None:
        if all(iqc.bounds_state for iqc in self.signals.iqcs) and (found := W.definiteness()) > 0:
            self.margins["storage"] = found
            return
        for port in self.signals.loop.ports:
            if port.block.properties.centre is None:
                raise _Rejected(
                    f"{port.title} has no centre, so stability needs hard constraints and P > 0"
                )
        basis = self.certificate.basis
        slot, sources = (
            ("nominal", basis is None),
            (self.problem, self.kind, self.data.decay, basis),
        )
        found = self.data.memo.recall(slot, sources, self._nominal_margin)
        self.require("nominal stability", found, "the nominal loop is not shown to be stable")

    def _nominal_margin(self) -> float:
        """The filters play no part in it."""
        if is_sampled(self.problem):
            return sampled_stability_margin(self.problem, self.data.decay)
        return stability_margin(*nominal_dynamics(self.signals, self.kind), self.problem._time)

    def _check_region(self, P: Checked, bounds: list[Checked], level: float) -> None:
        """The state starts or is driven no further than the level, and |r| is in bounds there."""
        goal, n, kind = self.problem.objective, self.signals.order, self.kind
        stored: Any = self.signals.stored[:, :n]
        ellipsoids = [stored.T @ (stored.T @ W).T for W in bounds]
        for (iqc, _), G in zip(self.data.terms, self.data.gains, strict=True):
            if G is None or iqc.factorization.levels is None:
                continue
            # A constraint on samples is needed only just before one, where P(τ) ends.
            met = ellipsoids if iqc.context.sample_time is None else ellipsoids[-1:]
            channels = zip(G, iqc.factorization.levels, strict=True)
            for (row, limit), ellipsoid in itertools.product(channels, met):
                r = kind(row[None]) @ self.signals.state[:, :n]
                room = ellipsoid - r.T @ (r * (Fraction(level) / Fraction(limit) ** 2))
                fault = f"the ellipsoid leaves the region of {iqc.title}"
                self.require("region", room.definiteness(), fault)
        if goal.disturbance_norm is not None and not level > Fraction(goal.disturbance_norm) ** 2:
            raise _Rejected("the ellipsoid is too small for the disturbance norm")
        if goal.region_vertices is not None:
            scale = real_number(self.figures.region_scale, "region_scale", above=0)
            for vertex in goal.region_vertices:
                start = self.data.basis[:, : len(vertex)] @ (kind(vertex[:, None]) * scale)
                room = np.full((1, 1), level) - start.T @ P @ start
                self.require(
                    "vertices", room.definiteness(), "a scaled vertex lies outside the ellipsoid"
                )

    def check_pole_region(self) -> None:
        if not has_pole_region(self.problem.objective):
            return
        signals = attrs.evolve(self.data, decay=0.0).inequality(self.kind)
        dynamics = nominal_dynamics(signals, self.kind)
        for name, found in region_margins(*dynamics, self.problem.objective, self.problem._time):
            self.require(name, found, f"the nominal poles are not shown to keep to {name}")


def _check_objective(result: Result) -> None:
    goal, gamma = result.problem.objective, result.gamma
    if result.region_scale is not None and goal.region_vertices is None:
        raise _Rejected("a region_scale is claimed, and the problem has no region_vertices")
    if gamma is not None and goal.max_gamma is not None and gamma > goal.max_gamma:
        raise _Rejected(f"gamma is {gamma:.6g}, above max_gamma")
    for name in ("lower_bound", "small_signal_gain"):
        if gamma is not None and (getattr(result, name) or 0) > gamma:
            raise _Rejected(f"{name} exceeds gamma, so one of them is false")
    if fault := pole_fault(_closed_loop(result)):
        raise _Rejected(fault)
