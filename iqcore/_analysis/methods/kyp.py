"""A global proof without P among the unknowns, in O(n³).

Frequency cuts give the parameters, and a Riccati equation gives P. It is perturbed by a diagonal W,
which becomes the margin. A large loop's is solved in its modes. Where that gives no proof, the
Hamiltonian either shows frequencies that the grid missed, or gives P.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import final

import numpy as np

from iqcore._analysis.methods.cutting_planes import Candidate, Cuts
from iqcore._analysis.methods.method import (
    OPERATIONS_A_SECOND,
    Hint,
    Method,
    backed_off,
    dimensions,
    sdp_cost,
)
from iqcore._analysis.proof import Attempt, Failure
from iqcore._analysis.task import Task
from iqcore._iqc.inequality import Inequality
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array, adjoint
from iqcore._linear.modal_riccati import modal_pays, solve_modal_riccati
from iqcore._linear.riccati import refined, solve_riccati

_HAMILTONIAN_TESTS = 5
_NO_STORAGE = Failure("rejected", "the Riccati equation for P could not be solved")


@final
class KYP(Method):
    """The Kalman–Yakubovich–Popov lemma, with cutting planes (Parrilo, 1999)."""

    route, regional, decisive = "riccati", False, True

    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        n, inputs, parameters = dimensions(task, iqcs)
        if task.needs_storage or not inputs or task.is_lossless(iqcs):
            return math.inf
        rounds = 1.1 + min(parameters, 120) / 30
        return rounds * sdp_cost(parameters, inputs, 20) + 200 * n**3 / OPERATIONS_A_SECOND

    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        """A gain above the ceiling counts as infeasible."""
        (n, inputs, _), space = dimensions(task, iqcs), task.parameters(iqcs)
        if 8 * 60 * n**2 > 1e9 * task.budget.settings.memory_limit:
            return Failure("too_large")
        if not task.budget.effort(0).fits(len(space), 8 * inputs):
            return Failure("too_large")
        signals, gain = task.inequality(iqcs), task.problem._measure.has_gain
        cuts = Cuts(task, signals, space)

        def attempt_at(gap: float) -> Attempt:
            for _ in range(_HAMILTONIAN_TESTS):
                found = cuts.settle(task.budget.effort(gap), hint.ceiling, minimise=gain)
                if not isinstance(found, Candidate):
                    return Failure(found)
                if attempt := _recover(task, signals, cuts, found, space.thetas(found.y)):
                    return attempt
            return _NO_STORAGE

        return backed_off(attempt_at)


def _recover(
    task: Task, signals: Inequality, cuts: Cuts, found: Candidate, thetas: list[Array]
) -> Attempt | None:
    """The verifier's answer to a P for these parameters; None if the grid had to grow."""
    n, iqcs = signals.order, signals.iqcs
    A, B = signals.rate[:, :n], signals.rate[:, n:]
    supply = signals.terms(cuts.weights(found)) / found.t
    thetas, gamma = [theta / found.t for theta in thetas], (found.t / found.share) ** 0.5
    attempt: Attempt = _NO_STORAGE
    modes = cuts.response.modes if modal_pays(*B.shape) else None
    shape: Array | None = None
    for _ in range(3):
        try:
            perturbed = supply + np.diag(np.r_[_room(cuts, found, shape), np.zeros(B.shape[1])])
            if modes and (P := solve_modal_riccati(modes, B, perturbed)) is not None:
                quick = task.certify(iqcs, thetas, P, gamma)
                if not isinstance(quick, Failure):
                    return quick
            modes, solution = None, solve_riccati(A, B, perturbed)
            if solution.X is None:
                cuts.look_between(solution.crossings)
                return attempt if shape is not None else None
            P = solution.X
            for newton_steps in (0, 1, 3, 6):
                before = attempt
                for _ in range(newton_steps):
                    P = refined(A, B, perturbed, P)
                attempt = task.certify(iqcs, thetas, P, gamma)
                if not isinstance(attempt, Failure):
                    return attempt
                if attempt == before:
                    break
        except np.linalg.LinAlgError:
            break
        shape = _rounding_shape(signals, P, perturbed)
    return attempt


def _room(cuts: Cuts, found: Candidate, shape: Array | None) -> Array:
    """A diagonal W, of this shape, with which ξ*Wξ takes half the inequality's margin.

    Without a shape, each state gets as much as any other of the room that it has alone.
    """
    forms, scales = cuts.forms(cuts.middle(found))
    root = np.linalg.cholesky(-forms / found.t)
    states = cuts.response.states(cuts.omegas) * scales[:, None, :] @ adjoint(np.linalg.inv(root))
    if not states.shape[1]:
        return np.zeros(0)
    if shape is None:
        reach = (np.abs(states) ** 2).sum(axis=2).max(axis=0) / cuts.response.scales**2
        floor = 1e-16 * reach.max() or 1.0
        shape = 1 / np.where(reach > floor, reach, max(np.median(reach), floor))
        shape = shape / cuts.response.scales**2
    used = (np.abs(states) ** 2 * shape[:, None]).sum(axis=(1, 2)).max()
    return shape * (0.5 / used if used else 1.0)


def _rounding_shape(signals: Inequality, P: Array, supply: Array) -> Array:
    """How the rounding error of the inequality is spread over the states."""
    n = signals.order
    half = np.abs(P) @ np.abs(signals.rate[:, :n])
    sizes = half + half.T + np.abs(supply[:n, :n])
    root = np.sqrt(np.diag(sizes))
    return (sizes / root).sum(axis=1) * root
