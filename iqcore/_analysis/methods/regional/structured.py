"""The regional LMIs in O(n³) a step, by an interior-point method that knows their structure.

The programs are those of `iqcore._analysis.methods.regional.lmi`. Where every multiplier is
static, the one in Q is exact, and its P needs only the multipliers' parameters to be a proof.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import final

import numpy as np
from scipy import linalg

from iqcore._analysis.dual.dead_zone import regional_index
from iqcore._analysis.dual.guarantee import DualPoint
from iqcore._analysis.dual.inverse_multipliers import is_static
from iqcore._analysis.dual.model import DualModel
from iqcore._analysis.methods.method import Hint, Method, backed_off, dimensions
from iqcore._analysis.methods.regional.lmi import Start, Tangent, given_start
from iqcore._analysis.methods.regional.structured_dual import (
    VERTICES_A_ROUND,
    has_kyp_form,
    lowest_cost_by_kyp,
)
from iqcore._analysis.methods.regional.unsaturated import fails_unsaturated
from iqcore._analysis.proof import Attempt, Failure, Proof, better, left_out
from iqcore._analysis.task import Task
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import (
    Affine,
    as_affine,
    block_matrix,
    coefficients_of,
    evaluate,
    symmetric,
    unknowns_of,
)
from iqcore._linear.arrays import block_diagonal, spans
from iqcore._model.loop import SATURATION
from iqcore._model.problem import Problem
from iqcore._sdp import Solution, maximize
from iqcore._sdp.kyp import kyp_size, maximize_kyp
from iqcore._sdp.kyp_program import Condition, KYPProgram, Product

_WORTH = 1e-3
_GAP = 4e-3
"""The share of the squared cost at which a program ends."""


def program_cost(problem: Problem, order: int, channels: int, limits: int, small: int) -> float:
    """About how many seconds one program takes, for so many channels, limits and parameters."""
    vertices = problem.objective.region_vertices
    held = 0 if vertices is None else min(len(vertices), VERTICES_A_ROUND)
    held += problem.plant.size("e") * problem._measure.is_peak
    return 20 * kyp_size(order, channels + limits + held, order * limits + small)[0]


@final
class RegionalStructured(Method):
    """The convex programs in Q and in P, without ever expanding those unknowns."""

    route, regional, decisive = "riccati", True, False

    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        if not (has_kyp_form(task.problem) and task.response.loop.system.order):
            return math.inf
        n, inputs, parameters = dimensions(task, iqcs)
        limits = task.response.loop.ports[-1].block.shape[0]
        return 3 * program_cost(task.problem, n, inputs, limits, parameters)

    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        if fails_unsaturated(task, iqcs, hint):
            return Failure("infeasible")
        start, index = given_start(task, hint), regional_index(iqcs)
        idle = [
            iqc
            for k, iqc in enumerate(iqcs)
            if iqc.port.key == SATURATION and k != index
            if not task.selection.choice(iqc).requested
        ]
        if not idle or isinstance(hint.near, Proof):
            return _StructuredTangent.best(task, iqcs, start)
        # The dead zone's further IQCs count only if they lower the bound, so none needs pruning.
        lean = _StructuredTangent.best(task, [iqc for iqc in iqcs if iqc not in idle], start)
        if isinstance(lean, Failure):
            return better(lean, _StructuredTangent.best(task, iqcs, start))
        if lean.cost > hint.enough * (1 + _WORTH):
            mixed = _StructuredTangent.best(task, iqcs, Start.of(lean))
            if mixed.cost < lean.cost * (1 - _WORTH):
                return mixed
        return lean.skipping(left_out(idle))


def completed(task: Task, iqcs: Sequence[IQC], start: Start) -> Attempt:
    """A proof with the start's own P and G, from static IQCs and a regional one."""
    index = regional_index(iqcs)
    if index is None:
        return Failure("infeasible")
    try:
        return _StructuredTangent(task, iqcs, index, start).completed()
    except np.linalg.LinAlgError:
        return Failure("broke_down")


class _StructuredTangent(Tangent):
    @staticmethod
    def _optimum_in_q(model: DualModel, task: Task) -> DualPoint | Solution:
        return lowest_cost_by_kyp(model, task.problem, task.budget.effort(_GAP))

    def solve(self) -> Attempt:
        start, own = self.start, self.iqcs[self.index]
        static = all(iqc is own or is_static(iqc) for iqc in self.iqcs)
        if static and math.isfinite(start.cost) and not start.proven:
            attempt = self.completed()
            if isinstance(attempt, Proof):
                return attempt
        program = self._kyp_program()

        def attempt_at(gap: float) -> Attempt:
            solution, P, K = maximize_kyp(program, self.task.budget.effort(max(_GAP, 2.5 * gap)))
            return self._certified(solution, P, K if len(K) else 0 * self.G0)

        return backed_off(attempt_at)

    def completed(self) -> Attempt:
        """The start's P is the identity in these coordinates."""
        P, merit = np.eye(self.signals.order), self.merit
        goal = merit * float(self.task.problem._measure.has_gain)
        form, W, weights = self._forms(as_affine(P))
        conditions = [-form, merit, *self.space.conditions()]
        conditions += self.side.conditions(self.signals, P, W, weights)
        solution = maximize(goal, conditions, self.task.budget.effort(_GAP))
        return self._certified(solution, P, 0 * self.G0)

    def _kyp_program(self) -> KYPProgram:
        """One matrix C bounds the products of all the limited rows with W⁻¹."""
        signals, n = self.signals, self.signals.order
        form, W, weights = self._forms(as_affine(np.zeros((n, n))))
        limits = list(self._limits())
        borders, conditions = [(G, corner) for G, _, corner in limits], []
        without, with_W = (self.side.conditions(signals, W, x * np.eye(n), weights) for x in (0, 1))
        for rest, whole in zip(without, with_W, strict=True):
            if evaluate(as_affine(whole - rest), {}).any():
                row, S, rest = _through_few_rows(as_affine(rest), n)
                borders.append((row, S))
            conditions.append(rest)
        G = block_matrix([[row] for row, _ in borders])
        C, where = symmetric("C", G.shape[0]), spans([row.shape[0] for row, _ in borders])
        conditions += [corner - C[at, at] for (_, corner), at in zip(borders, where, strict=True)]
        shares = np.pad([share for _, share, _ in limits], (0, G.shape[0] - len(limits)))
        moved = np.flatnonzero(shares)
        midpoint, change = signals.time.storage_signals(signals.stored, signals.rate)
        return KYPProgram(
            self._goal(),
            Condition(-form, Product(-change, midpoint), Product(self._w[moved], signals.state)),
            Condition.bordered(block_matrix([[W, G.T], [G, C]]), np.diag(shares)[:, moved]),
            [*conditions, self.merit, *self.space.conditions()],
            self._vertices(),
            self.merit,
        )


def _through_few_rows(rest: Affine, n: int) -> tuple[Affine, Affine, Affine]:
    """Split W + rest > 0, where the rest reads the state through a few orthonormal rows R alone.

    It holds exactly if, for some S, both W > RᵀSR and RᵀSR + rest > 0 on what the rest reads. This
    gives the border SR and the corner S of the first, and the small matrix of the second.
    """
    columns = np.hstack(list(coefficients_of(rest, unknowns_of(rest))[:, :n]))
    columns = columns[:, columns.any(axis=0)]
    R = (
        linalg.orth(columns / np.abs(columns).max(axis=0), 1e-10).T
        if columns.size
        else np.eye(1, n)
    )
    S, T = symmetric("S", len(R)), block_diagonal(R.T, np.eye(rest.shape[0] - n))
    seen = np.eye(len(R), T.shape[1])
    return S @ R, S, T.T @ rest @ T + seen.T @ S @ seen
