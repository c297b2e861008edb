"""A dense primal-dual interior-point method on the homogeneous self-dual embedding.

The embedding is that of Xu, Hung and Ye (1996), with the scaling of Nesterov and Todd and the
corrector of Mehrotra. With F(y) = F₀ + Ay, it seeks S, X ≥ 0 and τ, κ ≥ 0 such that

    τF₀ + Ay = S,    AᵀX + τc = 0,    cᵀy - ⟨F₀, X⟩ = κ.

If τ stays positive, y/τ is optimal, however far it lies from the start. Otherwise X proves that no
y is feasible. Each iterate is divided by its τ.

The method is here for three things that general solvers do not offer. It stops at a strictly
feasible point near the central path, which is the margin that the verifier needs. It takes batches
of small complex matrices, as frequency cuts are. And it solves the normal equations, whose size is
the number of variables and not the number of matrix entries, with no compilation in a loop.
"""

from __future__ import annotations

import math
import time

import attrs
import numpy as np

from iqcore._linear.arrays import Array
from iqcore._sdp.cones import Cones, dual_matrices
from iqcore._sdp.normal_equations import Cholesky, Householder
from iqcore._sdp.program import Outcome, Point, Program

_ITERATIONS, _PATIENCE = 120, 12
_START = 10.0
_MOST_GROWTH = 0.2
"""Of τ in a step before y is feasible. With more, the gap closes before the primal residual."""
_STEP_SHARE = 0.95
_LEAST_CENTRING = 0.03
_FARTHEST = 1e10
"""A program is infeasible if X proves that no feasible y has a smaller norm than this."""
_REACH = 100.0
"""It is below its floor if X proves that for every y up to this many times the iterate."""
_NO_MARGIN, _SLIGHT_MARGIN = 1e-16, 1e-8
"""It is infeasible, or almost, if X proves that no y has a margin of this much times 1 + ‖y‖."""


@attrs.frozen(eq=False)
class _Visit:
    """A feasible iterate."""

    y: Array
    value: float
    gap: float
    scalings: list[tuple[Array, Array]]


def interior_point(program: Program, gap: float, deadline: float, charges: list[float]) -> Point:
    """Maximise an equilibrated program to the relative `gap`, until `time.monotonic` passes
    `deadline`. Without an objective, any well-centred feasible point is the answer.

    The nominal seconds that it took are appended to the `charges`.
    """
    path = CentralPath(program, gap)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            status = path.follow(deadline)
    except (np.linalg.LinAlgError, FloatingPointError):
        status = "broke_down"
    charges.append(path.steps * _step_cost(program))
    if path.is_below_floor:
        return Point("infeasible")
    visits = sorted(path.visits, key=lambda visit: -visit.value)
    for visit in path.visits[-1:] * (status == "solved") + visits:
        if program.holds(visit.y):
            duals = tuple(dual_matrices(*scaling) for scaling in visit.scalings)
            return Point("solved" if status == "solved" else "feasible", visit.y, duals)
        status = "feasible" if status == "solved" else status
    if status in ("infeasible", "out_of_time"):
        return Point(status)
    if path.margin < _SLIGHT_MARGIN:
        return Point("almost_infeasible")
    if program.objective.any():
        # Where the feasible set has no interior, the objective keeps X from proving that.
        aimless = Program(0 * program.objective, program.batches)
        point = interior_point(aimless, gap, deadline, charges)
        return point if point.y is None else attrs.evolve(point, status="feasible")
    return Point("broke_down" if status == "broke_down" else "stalled")


def _step_cost(program: Program) -> float:
    """The calls of numpy, then the scaling of the data and the normal equations."""
    entries = sum(batch.data.size for batch in program.batches)
    return 6e-4 + entries * (60 + len(program.objective)) / 5e9


class CentralPath:
    """The iterate, whose S and X are in the cones, and what it has shown so far."""

    def __init__(self, program: Program, gap: float) -> None:
        self.c, self.gap = program.objective, gap
        self.cones = Cones(program, _START)
        self.y, self.kappa = np.zeros(len(self.c)), _START**2
        self.infeasibility = 1.0
        """The share of the first primal residual that is left."""
        self.margin = math.inf
        self.visits: list[_Visit] = []
        self.steps, self.short_steps, self.well_conditioned = 0, 0, True
        self.floor, self.is_below_floor = program.floor, False

    def follow(self, deadline: float) -> Outcome:
        for _ in range(_ITERATIONS):
            if time.monotonic() > deadline:
                return "out_of_time"
            self._linearize()
            if self.floor > -math.inf and self._dual_bound() < self.floor:
                self.is_below_floor = True
                return "infeasible"
            if verdict := self._seek_certificate() if self.infeasibility else self._visit():
                return verdict
            if self.short_steps > _PATIENCE:
                break
            self._step()
            self.steps += 1
        return "stalled"

    def _linearize(self) -> None:
        """Scale the data so that S = X = `centre`, and find the residuals."""
        self.F0, self.A = self.cones.scaled_data()
        self.centre = self.cones.centre()
        self.primal = self.F0 + self.A @ self.y - self.centre if self.infeasibility else 0 * self.F0
        self.pull = self.centre @ self.A
        self.dual = self.pull + self.c
        self.duality_gap = self.centre @ self.centre + abs(self.y @ self.dual)

    def _dual_bound(self) -> float:
        """cᵀy ≤ ⟨F₀, X⟩ + (AᵀX + c)ᵀy for every feasible y. This is for those within reach."""
        return float(self.F0 @ self.centre + _REACH * np.abs(self.dual) @ (1 + np.abs(self.y)))

    def _seek_certificate(self) -> Outcome | None:
        """For every y, λmin(F(y)) trace X ≤ ⟨F₀, X⟩ + ‖AᵀX‖ ‖y‖."""
        level, slope = float(self.F0 @ self.centre), math.hypot(*self.pull)
        self.margin = min(self.margin, (max(level, 0) + slope) / self.cones.dual_trace())
        if level + _FARTHEST * slope < 0 or self.margin < _NO_MARGIN:
            return "infeasible"
        return "stalled" if self.infeasibility < 1e-20 else None

    def _visit(self) -> Outcome | None:
        value, gap = float(self.c @ self.y), self.duality_gap
        self.visits.append(_Visit(self.y, value, gap, self.cones.scalings()))
        if gap <= self.gap * abs(value) + 1e-14 if self.c.any() else len(self.visits) > 2:
            return "solved"
        early, late = self.visits[:-_PATIENCE], self.visits[-_PATIENCE:]
        stuck = early and min(v.gap for v in late) > 0.7 * min(v.gap for v in early)
        return "stalled" if stuck and value - late[0].value < self.gap * abs(value) else None

    def _factor(self) -> Cholesky | Householder:
        if self.well_conditioned and (normal := Cholesky(self.A)).accurate:
            return normal
        self.well_conditioned = False
        return Householder(self.A)

    def _step(self) -> None:
        """Predict and correct.

        Less dτ times the iterate, a direction of the embedding is one of the program itself, to
        which dτ times a fixed one is added. The third equation then gives dτ.
        """
        centre, primal, dual, kappa = self.centre, self.primal, self.dual, self.kappa
        normal, total = self._factor(), centre @ centre + kappa
        ys, moves = normal.solve(
            np.array([-centre - primal, -2 * centre - primal]).T, np.array([dual, dual]).T
        )
        slacks = moves.T + primal
        by_tau = total + dual @ ys[:, 1] + primal @ (2 * centre + slacks[1])
        most = _MOST_GROWTH if self.infeasibility else math.inf
        dtau = min(most, -(dual @ ys[:, 0] + primal @ (centre + slacks[0])) / by_tau)
        dS = slacks[0] + dtau * (slacks[1] + centre)
        spectrum = np.append(self.cones.spectrum(dS[None]), dtau)
        a, b = 1 / max(1, -spectrum.min()), 1 / max(1, 1 + spectrum.max())
        dX, dkappa = -(centre + dS), -kappa * (1 + dtau)
        predicted = (centre + a * dS) @ (centre + b * dX) + (1 + a * dtau) * (kappa + b * dkappa)
        sigma = self._centring(predicted, total)
        mu = sigma * total / (self.cones.degree + 1)
        target, rest = self.cones.target(mu, dS, dX) - centre, mu - kappa - dtau * dkappa
        # The primal residual is removed as soon as may be. The dual one shrinks with the gap and
        # no faster, which keeps y bounded along the directions in which nothing else bounds it.
        eta = 1 - (sigma if self.infeasibility else min(sigma, 0.5))
        dy, move = normal.solve((target - primal)[:, None], eta * dual[:, None])
        dy, dS = dy[:, 0], move[:, 0] + primal
        coupling = dual @ dy + primal @ (dS - target + (1 - eta) * centre)
        dtau = min(most, (eta * total + centre @ target + rest - coupling) / by_tau)
        dS = dS + dtau * (slacks[1] + centre)
        self._advance(dy + dtau * ys[:, 1], dS, target - dS, dtau, rest - kappa * dtau)

    def _centring(self, predicted: float, total: float) -> float:
        """The share of the gap to keep: Mehrotra's, but no further in than the caller needs."""
        sigma = max(predicted / total, 0.0) ** 2
        sigma = max(sigma, 0.4 * self.gap * abs(self.c @ self.y) / self.duality_gap)
        diverges = self.infeasibility and self.kappa > _START**2  # towards a certificate
        careful = self.short_steps or not (self.c.any() or diverges)
        return min(1.0, max(sigma, 0.3 if careful else _LEAST_CENTRING))

    def _advance(self, dy: Array, dS: Array, dX: Array, dtau: float, dkappa: float) -> None:
        least = self.cones.spectrum(np.array([dS, dX])).min(axis=1)
        a, b = _STEP_SHARE / np.maximum(-least, max(_STEP_SHARE, -dtau, -dkappa / self.kappa))
        shorter = min(a, b)
        if self.infeasibility and a < 1:  # unequal steps would lose the way to a certificate
            a = b = shorter
        tau_a, tau_b = 1 + a * dtau, 1 + b * dtau
        self.cones.move_to((self.centre + a * dS) / tau_a, (self.centre + b * dX) / tau_b)
        self.y = self.y + a / tau_a * dy
        self.kappa = (self.kappa + shorter * dkappa) * (1 + shorter * dtau) / (tau_a * tau_b)
        self.infeasibility *= (1 - a) / tau_a
        self.short_steps = self.short_steps + 1 if shorter < 0.1 else 0
