"""A regional proof: the inequality with r = Gξ, and an ellipsoid within which |r| is in bounds.

With K = ΛG for the weights Λ, the inequality is linear, and the ellipsoid's condition holds λ².
Its tangent 2λλ₀ - λ₀² lies below, so putting that in is sound. The inequality in Q, which is
exact for static multipliers, supplies λ₀ and coordinates in which P is near the identity.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import final

import attrs
import numpy as np

from iqcore._analysis.dual.dead_zone import (
    products_of,
    region_weights,
    regional_gains,
    regional_index,
    sector_of,
)
from iqcore._analysis.dual.guarantee import DualPoint, level_of, lowest_cost
from iqcore._analysis.dual.inverse_multipliers import is_static
from iqcore._analysis.dual.model import DualModel, dual_model
from iqcore._analysis.methods.lagrangian import Lagrangian
from iqcore._analysis.methods.method import Hint, Method, backed_off, dimensions, sdp_cost
from iqcore._analysis.methods.regional.unsaturated import fails_unsaturated
from iqcore._analysis.methods.side_conditions import SideUnknowns
from iqcore._analysis.proof import Attempt, Failure, Proof, better
from iqcore._analysis.task import Task
from iqcore._iqc.frequency_response import centred, centring
from iqcore._iqc.inequality import Weights, compose
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import (
    Affine,
    as_affine,
    block_matrix,
    free,
    nonnegative,
    plus_transpose,
    symmetric,
)
from iqcore._linear.arrays import Array, block_diagonal
from iqcore._linear.statespace import StateSpace, close_first
from iqcore._model.loop import Loop, Port
from iqcore._model.problem import Problem
from iqcore._sdp import Solution, maximize

_LINEARISATIONS = 5


@attrs.frozen(eq=False)
class Start:
    """Where to look: Q and G on the loop's states, λ₀ (None holds G fixed), and the level.

    If it is `proven`, no other start is tried.
    """

    Q: Array
    G: Array
    weights: Array | None
    level: float
    cost: float = np.inf
    proven: bool = False
    basis: Array | None = None

    @classmethod
    def of(cls, proof: Proof) -> Start | None:
        index, level = regional_index(proof.iqcs), proof.certificate.level
        if index is None or level is None or (G := proof.gains[index]) is None:
            return None
        n = len(proof.P) - sum(iqc.factorization.filter.order for iqc in proof.iqcs)
        weights = proof.thetas[index] @ region_weights(proof.iqcs[index])
        return cls(
            _inverse(proof.P[:n, :n]), G[:, :n], weights, level, proof.cost, True, proof.basis
        )

    def in_basis(self, basis: Array | None) -> Start:
        if basis is self.basis:
            return self
        T = np.eye(len(self.Q)) if basis is None else basis
        T = T if self.basis is None else np.linalg.solve(self.basis.T, T.T).T
        G = np.linalg.solve(T.T, self.G.T).T
        return attrs.evolve(self, Q=T @ self.Q @ T.T, G=G, basis=basis)

    @classmethod
    def from_dual(cls, point: DualPoint, problem: Problem) -> Start | None:
        program, model = point.program, point.program.model
        if not len(model.levels):
            return None
        T = model.to_user[: model.order, : model.order]
        Q = T @ point.solution(program.Q) @ T.T / point.unit
        weights = point.unit / np.diag(point.solution(program.M)) / model.w_units**2 @ model.region
        G = model.w_units[:, None] * point.state_map(program.GQ)
        return cls(
            Q, G, weights, level_of(problem, model), point.cost, basis=model.unscaled.loop.basis
        )


def optima(
    task: Task, iqcs: Sequence[IQC], start: Start | None
) -> Iterator[tuple[Start, Lagrangian] | None]:
    """The unverified optimum around each start, the given one first, as a start for the next."""
    if (index := regional_index(iqcs)) is not None:
        for near in Tangent.starts(task, iqcs, start):
            yield Tangent(task, iqcs, index, near).optimum()


def _inverse(P: Array) -> Array:
    t = np.abs(np.diag(P)) ** -0.5
    return np.linalg.inv(P * np.outer(t, t)) * np.outer(t, t)


@final
class RegionalLMI(Method):
    """Convex programs in P, each around the tangent that the last one gave."""

    route, regional, decisive = "lmi", True, True

    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        n, inputs, parameters = dimensions(task, iqcs)
        limits = task.response.loop.ports[-1].block.shape[0]
        return 4 * sdp_cost(n * (n + 1) // 2 + n * limits + parameters, n + inputs, 1 + limits)

    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        if fails_unsaturated(task, iqcs, hint):
            return Failure("infeasible")
        return Tangent.best(task, iqcs, given_start(task, hint))


def given_start(task: Task, hint: Hint) -> Start | None:
    start = Start.of(hint.near) if isinstance(hint.near, Proof) else hint.near
    return start.in_basis(task.response.loop.basis) if isinstance(start, Start) else None


def _stable_with(loop: Loop, port: Port, slope: float) -> bool:
    """Whether the nominal loop is stable with w = slope·u, which G = (1 - slope)·u admits."""
    gain = loop.centre()
    gain[port.p, port.q] = slope * np.eye(port.block.shape[0])
    return loop.time.is_stable(close_first(loop.system, StateSpace.static(gain)).A)


class Tangent:
    """The convex program around one start, with G = G₀ + Λ⁻¹K.

    It is written in the loop's own time domain: G and the ellipsoid read the true state, which
    the bilinear image would mix with the inputs. `merit` is 1/γ², or the largest V at a vertex.
    """

    def __init__(self, task: Task, iqcs: Sequence[IQC], index: int, start: Start) -> None:
        self.task, self.iqcs, self.start = task, iqcs, start
        self.space, self.index = task.parameters(iqcs), index
        raw = compose(task.response.loop, iqcs)
        scales, n, own = task.response.coordinates(centred(raw)), raw.order, len(start.Q)
        if start.weights is not None:
            scales[n:][iqcs[index].port.p] = start.weights**-0.5
        t = np.sqrt(np.diag(start.Q))
        root = t[:, None] * np.linalg.cholesky(start.Q / np.outer(t, t))
        S = block_diagonal(root, np.diag(scales[own:]))
        self.S = centring(raw, raw.loop.ports) @ S
        self.signals = raw.substituted(self.S)
        self.T, self.G0 = S[:n, :n], start.G @ S[:own, :n]
        self.merit, self.side = nonnegative("merit"), SideUnknowns.of(task, iqcs)

    @classmethod
    def best(cls, task: Task, iqcs: Sequence[IQC], start: Start | None) -> Attempt:
        """The best proof from the starts in turn, each program around the answer of the last."""
        if (index := regional_index(iqcs)) is None:
            return Failure("infeasible")
        best: Attempt = Failure("infeasible")
        for first in cls.starts(task, iqcs, start):
            near: Start | None = first
            for _ in range(_LINEARISATIONS):
                if near is None:
                    break
                try:
                    attempt = cls(task, iqcs, index, near).solve()
                except np.linalg.LinAlgError:
                    attempt = Failure("broke_down")
                best = better(best, attempt)
                hoped_for = not near.proven and attempt.cost > 1.005 * near.cost
                stalled = attempt.cost > 0.997 * near.cost and not hoped_for
                if isinstance(attempt, Failure) or stalled:
                    break
                near = Start.of(attempt)
            if first.proven or (isinstance(best, Proof) and not best.cost > 1.02 * first.cost):
                break
        return best

    @classmethod
    def starts(cls, task: Task, iqcs: Sequence[IQC], given: Start | None) -> Iterator[Start]:
        """The given start; the optimum in Q; and last, G held at u, u/2 and zero."""
        if given is not None:
            yield given
        loop, problem = task.response.loop, task.problem
        if (sector := sector_of(products_of(iqcs, 1.0))) is None:
            return
        model = dual_model(loop, 0, iqcs, ((sector, 1.0),))
        point = cls._optimum_in_q(model, task)
        if isinstance(point, DualPoint) and (start := Start.from_dual(point, problem)) is not None:
            yield start
        n, port = loop.system.order, sector.iqc.port
        T = model.to_user[:n, :n]
        # G = u leaves the dead zone idle, and then the program in Q has said all static IQCs can.
        static = all(is_static(iqc) for iqc in iqcs if iqc.port is not port)
        settled = static and isinstance(point, Solution) and point.status.endswith("infeasible")
        for share in (1.0, 0.5, 0.0)[settled:]:
            if _stable_with(loop, port, 1 - share):
                yield Start(T @ T.T, share * loop.system.C[port.q], None, level_of(problem, model))

    @staticmethod
    def _optimum_in_q(model: DualModel, task: Task) -> DualPoint | Solution:
        return lowest_cost(model, task.problem, task.budget.effort(1e-3))

    @cached_property
    def P(self) -> Affine:
        return symmetric("P", self.signals.order)

    @cached_property
    def K(self) -> Affine:
        return free("K", *self.G0.shape) * float(self.start.weights is not None)

    def solve(self) -> Attempt:
        (n, width), budget = self.signals.rate.shape, self.task.budget
        if not budget.effort(0).fits(n * (n + 1) // 2 + len(self.space), width):
            return Failure("too_large")
        goal, conditions, *_ = self._program()

        def attempt_at(gap: float) -> Attempt:
            solution = maximize(goal, conditions, budget.effort(2.5 * gap))
            return self._certified(solution, solution(self.P), solution(self.K))

        return backed_off(attempt_at)

    def _certified(self, solution: Solution, P: Array, K: Array) -> Attempt:
        if not solution:
            return Failure(solution.status)
        thetas, P, G = self._numbers(solution, P, K)
        region = {"gains": regional_gains(self.iqcs, G), "level": self.start.level}
        gamma, side = solution.scalar(self.merit) ** -0.5, self.side.numbers(solution)
        return self.task.certify(self.iqcs, thetas, P, gamma, **region, **side)

    def optimum(self) -> tuple[Start, Lagrangian] | None:
        goal, conditions, sides, W, weights = self._program()
        solution = maximize(goal, conditions, self.task.budget.effort(1e-4))
        if not solution:
            return None
        thetas, P, G = self._numbers(solution, solution(self.P), solution(self.K))
        own, value = slice(len(self.start.Q)), solution.scalar(self.merit)
        squared = 1 / value if self.task.problem._measure.has_gain else value / self.start.level
        start = attrs.evolve(
            self.start,
            Q=_inverse(P[own, own]),
            G=G[:, own],
            weights=self._weights(thetas),
            cost=squared**0.5,
        )
        weights = attrs.evolve(weights, gains=regional_gains(self.iqcs, G @ self.T))
        return start, Lagrangian.of(
            solution, goal, [conditions[0], *sides], iqcs=self.iqcs, pattern=self.side.pattern,
            S=self.S, P=self.P, W=W, weights=weights,
        )  # fmt: skip

    def _program(self) -> tuple[Affine, list[Affine], list[Affine], Affine, Weights]:
        """The goal, the conditions and the measure's among them, and what those are made of."""
        P, merit = self.P, self.merit
        form, W, weights = self._forms(P)
        form = form - plus_transpose(self._w.T @ self.K @ self.signals.state)
        conditions = [-form]
        for i, (G, share, corner) in enumerate(self._limits()):
            G = G + share * self.K[i, :]
            conditions.append(block_matrix([[W, G.T], [G, corner]]))
        conditions += [merit, *self.space.conditions()]
        conditions += (sides := self.side.conditions(self.signals, P, W, weights))
        conditions += [merit - x[None] @ P @ x[:, None] for x in self._vertices()]
        return self._goal(), conditions, sides, W, weights

    @property
    def _w(self) -> Array:
        return self.signals.p[self.iqcs[self.index].port.p]

    def _forms(self, P: Affine) -> tuple[Affine, Affine, Weights]:
        """The inequality at K = 0, P less the terminal costs, and the weights."""
        space, signals, gains = self.space, self.signals, regional_gains(self.iqcs, self.G0)
        weights = self.side.completed(Weights(space.middles(), self.merit, gains=gains))
        lifts = [self.T[at, at] for at in signals.filter_states]
        costs = [T.T @ Z @ T for T, Z in zip(lifts, space.terminal_costs(), strict=True)]
        return signals.dissipation(P, weights), signals.less_terminal_costs(P, costs), weights

    def _goal(self) -> Affine:
        if self.task.problem._measure.has_gain:
            return self.merit
        return self.merit * -float(self.task.problem.objective.region_vertices is not None)

    def _vertices(self) -> Array:
        """The states at which V is to be low, as rows."""
        problem = self.task.problem
        if problem._measure.has_gain or problem.objective.region_vertices is None:
            return np.zeros((0, len(self.T)))
        starts = self.signals.loop.state_at(problem.objective.region_vertices)
        return np.linalg.solve(self.T, np.eye(len(self.T), starts.shape[1]) @ starts.T).T

    def _limits(self) -> Iterator[tuple[Affine, float, Affine]]:
        """For each actuator the G, share and corner with which g = G + share·Kᵢ must have
        g W⁻¹ gᵀ below the corner."""
        iqc, start = self.iqcs[self.index], self.start
        weights = self.space.lifted(self.index, region_weights(iqc)[:, None, :])
        for i, limit in enumerate(np.asarray(iqc.factorization.levels) / start.level**0.5):
            G = self.G0[i : i + 1] / limit
            if start.weights is None:
                yield as_affine(G), 0.0, as_affine(1.0)
            else:
                ratio = weights[0, i] / start.weights[i]
                yield ratio * G, 1 / (start.weights[i] * limit), 2 * ratio - 1.0

    def _weights(self, thetas: Sequence[Array]) -> Array:
        return thetas[self.index] @ region_weights(self.iqcs[self.index])

    def _numbers(
        self, solution: Solution, P: Array, K: Array
    ) -> tuple[Sequence[Array], Array, Array]:
        """Each IQC's θ, and P and G on the task's states."""
        thetas = self.space.thetas((solution.values or {})[self.space.unknown])
        back = np.linalg.inv(self.T)
        G = self.G0 + K / self._weights(thetas)[:, None]
        return thetas, back.T @ P @ back, G @ back
