"""A global proof with conditions on P, and still without P among the unknowns, in O(n³).

For given parameters, the P that satisfy the dissipation inequality lie between two solutions of a
Riccati equation. A measure that is `impulsive` wants the least of them, and a bound on the state
wants the greatest. A small program, with cuts at frequencies and along trajectories, proposes the
parameters and bounds the gain from below. The extremal P bounds it from above, and its worst
trajectories are the next cuts.

The equation is perturbed for a margin: the least P pays for the state, and the greatest allows for
a disturbance on every state, which also keeps it finite.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, final

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.methods.cutting_planes import Candidate, Cuts
from iqcore._analysis.methods.method import (
    OPERATIONS_A_SECOND,
    Hint,
    Method,
    backed_off,
    dimensions,
    sdp_cost,
)
from iqcore._analysis.methods.side_conditions import SideUnknowns
from iqcore._analysis.methods.trajectory_cuts import Trajectories, TrajectoryCuts
from iqcore._analysis.proof import Attempt, Failure, Proof
from iqcore._analysis.task import Task
from iqcore._iqc.inequality import Inequality, Weights
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import as_affine, nonnegative
from iqcore._linear.arrays import Array, block_diagonal
from iqcore._linear.riccati import refined, solve_riccati
from iqcore._model.measures import MEASURES
from iqcore._sdp import Solution

_ROUNDS = 100
_TOLERANCE = 1e-3
"""The share of γ² between the two bounds that ends the search."""
_WIDEST_GAP = 0.3
_FIRST_PERTURBATION = 1e-7
_DIRECTIONS = 4


@final
class Extremal(Method):
    """Cutting planes for the claims whose side conditions hold P."""

    route, regional, decisive = "riccati", False, False

    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        n, inputs, parameters = dimensions(task, iqcs)
        if not (task.needs_storage and n and inputs) or task.is_lossless(iqcs):
            return math.inf
        columns = task.problem.plant.size("d") if task.problem._measure.impulsive else 1
        equations = (150 + 20 * columns**2) * n**3 / OPERATIONS_A_SECOND
        return (8 + min(parameters, 80) / 2) * (sdp_cost(parameters, inputs, 20) + equations)

    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        """A gain above the ceiling counts as infeasible."""
        n, inputs, parameters = dimensions(task, iqcs)
        if not task.budget.effort(0).fits(parameters + _DIRECTIONS**2, max(n, 8 * inputs)):
            return Failure("too_large")
        search = _Search(task, iqcs, hint)
        try:
            return backed_off(search.attempt_at)
        except np.linalg.LinAlgError:
            return Failure("broke_down")


@attrs.frozen(eq=False)
class _Storage:
    """The solution X of the equation with this A, B and supply."""

    A: Array
    B: Array
    supply: Array
    X: Array


@attrs.frozen(eq=False)
class _Iterate:
    """The side conditions hold if the weight on eᵀe is lowered by the `factor`."""

    solution: Solution
    share: float
    storage: _Storage
    factor: float
    cost: float


class _Search:
    """The unknowns of the LMI but P, both kinds of cuts, and the size of the perturbation."""

    def __init__(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> None:
        self.task, self.hint, self.space = task, hint, task.parameters(iqcs)
        self.signals = signals = task.inequality(iqcs, image=False)
        self.side, self.t, n = SideUnknowns.of(task, iqcs), nonnegative("t"), signals.order
        self.weights = self.side.completed(Weights(self.space.middles(), 1.0, self.t))
        on_d = -as_affine(signals.middles(self.weights)[-1])
        self.on_d = on_d[0, 0] if on_d.shape[0] else self.t
        self.least, self.image = signals.loop.measure.impulsive, _plain_image(signals)
        self.cuts = Cuts(task, self.image, self.space)
        self.scales = task.response.coordinates(signals)[:n]

        zero = np.zeros((n, n))
        sides = self._sides(zero, self.space.terminal_costs(), self.weights)
        idle = self._numbers(Solution("solved", {}), 0.0)
        probes = [self._sides(P, [], idle) for P in (zero, np.eye(n))]
        self.name = max(sides, key=lambda name: (probes[0][name] != probes[1][name]).any())
        self.rest = as_affine(sides.pop(self.name))
        self.others = [self.t, *sides.values(), *self.side.outputs.conditions()]
        size = self.rest.shape[0]
        self.to_state = np.eye(n, size)
        if self.least:
            self.to_state = signals.rate @ signals.struck(self.side.pattern)
        self.moving = self.to_state.any(axis=0)
        self.trajectories = TrajectoryCuts(self.image, self.space, np.eye(size)[:, ~self.moving])
        rows = self.image.e[:, :n] * self.scales
        if not self.least:
            rows = self.image.rate[:, n:] * task.response.units[0] / self.scales[:, None]
        self.size = _FIRST_PERTURBATION * (float(np.vdot(rows, rows)) or 1.0)

    def _sides(self, P: Array, costs: Sequence[Any], weights: Weights) -> dict[str, Any]:
        W = self.signals.less_terminal_costs(P, costs) if costs else P
        return self.signals.side_conditions(P, W, weights, self.side.pattern) or {"storage": W}

    def _numbers(self, at: Solution, share: float, factor: float = 1.0) -> Weights:
        """With the least P the whole inequality takes the factor, and else the terms in e."""
        whole, given = factor if self.least else 1.0, self.weights
        return Weights(
            [whole * at(M) for M in given.middles],
            factor * share,
            at(self.t),
            own=None if given.own is None else at(given.own),
            outputs=[(iqc, factor * at(M)) for iqc, M in given.outputs],
        )

    def attempt_at(self, margin: float) -> Attempt:
        """Cut until the bounds meet. The perturbation costs about the share `margin` of γ²."""
        gain = self.task.problem._measure.has_gain
        best: _Iterate | None = None
        gap, tolerance, closed = _WIDEST_GAP, max(_TOLERANCE, margin), False
        failure = Failure("stalled")
        for _ in range(_ROUNDS):
            at = self._proposal(gap)
            if not at:
                failure = Failure(at.status)
                break
            t, y = at.scalar(self.t), (at.values or {})[self.space.unknown]
            candidate = Candidate(y, at.scalar(self.on_d), 1 - margin)
            if self.cuts.cut(candidate) or not (storage := self._storage(candidate)):
                continue
            lower = t * (1 - gap) if self.trajectories and at.status == "solved" else 0.0
            factor, directions = self._weakest(at, candidate.share, storage)
            if factor and (best is None or t / factor < best.cost):
                best = _Iterate(at, candidate.share, storage, factor, t / factor)
            if best:
                goal = max(lower * (1 + tolerance), self.hint.enough**2) if gain else math.inf
                if closed := best.cost <= goal:
                    break
                gap = float(np.clip((1 - lower / best.cost) / 10, tolerance / 4, _WIDEST_GAP))
            taken = self._cut_along(storage, directions, candidate)
            if factor and taken > 0:
                self.size *= float(np.clip(margin / taken, 1e-3, 10))
        if best is None or (failure.cause == "infeasible" and best.cost > self.hint.ceiling**2):
            return failure
        found = self._certified(best)
        return attrs.evolve(found, tight=closed) if isinstance(found, Proof) else found

    def _proposal(self, gap: float) -> Solution:
        """Near the least t that the cuts allow; before any trajectory is known, any point."""
        conditions, goal, ceiling = self.others, as_affine(0.0), math.inf
        if self.trajectories:
            on_extra = self.size if self.least else -self.on_d / self.size
            conditions = [self.trajectories.condition(self.rest, self.on_d, on_extra), *conditions]
            if self.task.problem._measure.has_gain:
                goal, ceiling = -self.t, self.hint.ceiling
        floor = -(ceiling**2)
        return self.cuts.maximize(goal, self.on_d, conditions, self.task.budget.effort(gap), floor)

    def _storage(self, at: Candidate) -> _Storage | None:
        """None if there was a frequency to cut at. The greatest P is minus the least backwards."""
        n, terms = self.image.order, self.image.terms(self.cuts.weights(at))
        A, B = np.hsplit(self.image.rate if self.least else -self.image.rate, [n])
        B = B if self.least else np.hstack([B, np.diag(self.scales)])
        for _ in range(4):
            if self.least:
                supply = terms + np.diag(np.pad(self.size / self.scales**2, (0, B.shape[1])))
            else:
                supply = block_diagonal(terms, -at.t / self.size * np.eye(n))
            solution = solve_riccati(A, B, supply)
            if solution.X is not None:
                return _Storage(A, B, supply, solution.X)
            self.cuts.look_between(solution.crossings)
            if self.cuts.cut(at):
                return None
            self.size /= 30
        raise np.linalg.LinAlgError("the Riccati equation has no solution")

    def _forms(self, at: Solution, share: float, P: Array, factor: float) -> Array:
        whole = factor if self.least else 1.0
        costs = [whole * at(cost) for cost in self.space.terminal_costs()]
        return self._sides(whole * P, costs, self._numbers(at, share, factor))[self.name]

    def _weakest(self, at: Solution, share: float, storage: _Storage) -> tuple[float, Array]:
        """The largest factor up to one for which the side condition holds, or zero; and the
        directions in which it is nearest to failing."""
        P = storage.X if self.least else -storage.X
        base, full = (self._forms(at, share, P, factor) for factor in (0.0, 1.0))
        root = (np.abs(base.diagonal()) + np.abs((base - full).diagonal())).clip(1e-300) ** -0.5
        base, load = (M * np.outer(root, root) for M in (base, base - full))
        for tried in 0.5 * 0.01 ** np.arange(8):
            try:
                loads, vectors = linalg.eigh(load, base - tried * load)
            except np.linalg.LinAlgError:
                continue
            factor = min(1.0, (tried + 1 / max(loads[-1], 1e-300)) * (1 - 1e-5))
            break
        else:
            factor, (loads, vectors) = 0.0, np.linalg.eigh(load - base)
        weak = vectors[:, loads >= min(loads[-1], 0.1 * loads[-1])][:, -_DIRECTIONS:]
        ends = (root * self.moving)[:, None] * (np.eye(len(root)) if self.least else weak)
        return factor, ends[:, ends.any(axis=0)]

    def _cut_along(self, storage: _Storage, ends: Array, at: Candidate) -> float:
        """Add the worst trajectories. Returns the share of their value that is perturbation."""
        n, inputs = self.image.order, self.image.rate.shape[1] - self.image.order
        R, S = storage.supply[n:, n:], storage.supply[n:, :n]
        K = -np.linalg.solve(R, storage.B.T @ storage.X + S)
        v, starts = np.vstack([np.eye(n), K[:inputs]]), self.to_state @ ends
        rows = (
            np.vstack(self.image.signals()) @ v,
            K[:inputs] / self.task.response.units[0][:, None],
        )
        extra = np.diag(1 / self.scales) if self.least else K[inputs:]
        energy = self.trajectories.add(
            Trajectories.of(storage.A + storage.B @ K, starts, ends, *rows, extra)
        )
        taken = energy.sum() * (self.size if self.least else at.t / self.size)
        return float(taken / (abs(np.vdot(starts, storage.X @ starts)) or math.inf))

    def _certified(self, best: _Iterate) -> Attempt:
        at, storage, t = best.solution, best.storage, best.solution.scalar(self.t)
        whole, X = (best.factor if self.least else 1.0) / t, storage.X
        thetas = self.space.thetas(whole * (at.values or {})[self.space.unknown])
        more = self.side.numbers(at, t) | {
            "outputs": self.side.numbers(at, t / best.factor)["outputs"]
        }
        for _ in range(3):
            P = whole * (X if self.least else -X)
            found = self.task.certify(
                self.space.iqcs, thetas, P, (best.cost / best.share) ** 0.5, **more
            )
            if isinstance(found, Proof):
                break
            X = refined(storage.A, storage.B, storage.supply, X)
        return found


def _plain_image(signals: Inequality) -> Inequality:
    """The inequality in continuous time, as that of an L2 gain between its supply's signals.

    An impulsive d has no part in it, and stays as an input that moves nothing.
    """
    image, measure = signals.continuous(), signals.loop.measure
    e, d = measure.supply(image.e, image.d)
    if measure.impulsive:
        d, image = image.d, image.substituted(np.diag(1.0 - image.d.any(axis=0)))
        e = image.e
    return attrs.evolve(image, loop=attrs.evolve(image.loop, measure=MEASURES["l2"]), e=e, d=d)
