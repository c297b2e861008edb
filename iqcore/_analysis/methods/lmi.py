"""A global proof from one matrix inequality, with the storage matrix P among the unknowns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from iqcore._analysis.methods.lagrangian import Lagrangian
from iqcore._analysis.methods.method import Hint, Method, backed_off, dimensions, sdp_cost
from iqcore._analysis.methods.side_conditions import SideUnknowns
from iqcore._analysis.proof import Attempt, Failure, Proof
from iqcore._analysis.task import Task
from iqcore._iqc.frequency_response import centring
from iqcore._iqc.inequality import Weights, compose
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import nonnegative, symmetric
from iqcore._sdp import maximize


@final
class LMI(Method):
    """Minimise t in dV/dt + Σ zᵀMz + eᵀe - t dᵀd < 0, under the measure's side conditions."""

    route, regional, decisive = "lmi", False, False

    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        n, inputs, parameters = dimensions(task, iqcs)
        return sdp_cost(n * (n + 1) // 2 + parameters, n + inputs)

    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        (n, inputs, _), space = dimensions(task, iqcs), task.parameters(iqcs)
        if not task.budget.effort(0).fits(n * (n + 1) // 2 + len(space), n + inputs):
            return Failure("too_large")
        program, gain = _Program(task, iqcs), task.problem._measure.has_gain
        space, t, outer = program.space, program.t, np.outer(*[program.S.diagonal()[:n]] * 2)

        def attempt_at(gap: float) -> Attempt:
            effort, floor = task.budget.effort(gap), -(hint.ceiling**2) if gain else -math.inf
            solution = maximize(-t if gain else 0, program.conditions, effort, floor=floor)
            if solution.values is None:
                return Failure(solution.status)
            weight = solution.scalar(t)
            thetas = space.thetas(solution.values.get(space.unknown, np.zeros(0)) / weight)
            storage, rest = (
                solution(program.P) / outer / weight,
                program.side.numbers(solution, weight),
            )
            found = task.certify(iqcs, thetas, storage, weight**0.5, **rest)
            if isinstance(found, Proof):
                return attrs.evolve(found, tight=solution.status == "solved")
            return found

        return backed_off(attempt_at)


def optimum(task: Task, iqcs: Sequence[IQC]) -> tuple[float, Lagrangian] | None:
    """The least gain, unverified, and how it moves with the loop."""
    program = _Program(task, iqcs)
    if not (solution := maximize(-program.t, program.conditions, task.budget.effort(1e-4))):
        return None
    return solution.scalar(program.t) ** 0.5, Lagrangian.of(
        solution, -program.t, [program.conditions[0], *program.sides], iqcs=iqcs,
        pattern=program.side.pattern, S=program.S, P=program.P, W=program.W,
        weights=program.weights,
    )  # fmt: skip


class _Program:
    """The unknowns and the conditions, in the scaled and centred coordinates that `S` gives."""

    def __init__(self, task: Task, iqcs: Sequence[IQC]) -> None:
        centred, raw = task.inequality(iqcs, image=False), compose(task.response.loop, iqcs)
        scales, space = task.response.coordinates(centred), task.parameters(iqcs)
        signals = centred.substituted(np.diag(scales))
        self.space, self.S = space, centring(raw, raw.loop.ports) * scales
        self.P, self.t = symmetric("P", raw.order), nonnegative("t")
        self.side = SideUnknowns.of(task, iqcs)
        self.weights = self.side.completed(Weights(space.middles(), 1.0, self.t))
        self.conditions = [-signals.dissipation(self.P, self.weights), self.t, *space.conditions()]
        lifts = [np.diag(scales[at]) for at in signals.filter_states]
        costs = [T @ Z @ T for T, Z in zip(lifts, space.terminal_costs(), strict=True)]
        self.W = signals.less_terminal_costs(self.P, costs)
        self.sides = self.side.conditions(signals, self.P, self.W, self.weights)
        self.conditions += [self.W] * task.needs_positive_storage + self.sides
