"""From a solver's numbers to a proof that the verifier has accepted, or to a reason."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import attrs
import numpy as np

from iqcore._iqc.parameters import weighing
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array, block_diagonal, combined, largest, spans
from iqcore._model.problem import Problem, without_pole_region
from iqcore._model.result import Certificate, Result, Skipped, Term
from iqcore._model.uncertainty import fields_of
from iqcore._registry import Registry, version_of
from iqcore._sdp import Outcome
from iqcore._verifier.check import check_guarantee
from iqcore._verifier.memo import Memo
from iqcore._verifier.stability import has_pole_region

ANY_MULTIPLE = 1e9
"""The `region_scale` of a global proof, which attracts every multiple."""


@attrs.frozen(eq=False)
class Proof:
    """A certified result, still without its message and lower bound, and the data behind it.

    It is not `tight` if the solver stalled, or had to back off before the verifier agreed.
    `P` and `gains` are as they were found, on the state in the loop's `basis`.
    """

    result: Result
    certificate: Certificate
    iqcs: tuple[IQC, ...]
    thetas: tuple[Array, ...]
    P: Array
    gains: tuple[Array | None, ...]
    basis: Array | None
    tight: bool = True

    @property
    def cost(self) -> float:
        """What is to be small: gamma, or else the reciprocal of the rate or the region's scale."""
        found = self.result
        return found.gamma or 1 / (found.decay_rate or found.region_scale or 1.0)

    def skipping(self, skipped: Sequence[Skipped]) -> Proof:
        return attrs.evolve(self, result=attrs.evolve(self.result, skipped=tuple(skipped)))


@attrs.frozen
class Failure:
    """Why there is no proof."""

    cause: (
        Outcome | Literal["rejected", "uncovered", "winds_up", "marginal", "feedthrough", "coarse"]
    )
    detail: str = ""
    skipped: tuple[Skipped, ...] = ()

    cost = math.inf


Attempt = Proof | Failure


def left_out(iqcs: Iterable[IQC], reason: str = "it does not improve the bound") -> list[Skipped]:
    return [Skipped(iqc.port.key, iqc.multiplier.name, reason) for iqc in iqcs]


def better(first: Attempt, second: Attempt) -> Attempt:
    """The lower cost; of two failures, the first unless the second says more than infeasible."""
    if isinstance(first, Failure) and isinstance(second, Failure):
        return second if first.cause in ("infeasible", "almost_infeasible", "uncovered") else first
    return second if second.cost < first.cost else first


def certify(
    problem: Problem,
    iqcs: Sequence[IQC],
    thetas: Sequence[Array],
    P: Array,
    gamma: float | None,
    registry: Registry,
    *,
    gains: Sequence[Array | None] = (),
    level: float | None = None,
    basis: Array | None = None,
    decay: float = 0.0,
    side: Array | None = None,
    outputs: Sequence[tuple[IQC, Array]] = (),
    knots: Array | None = None,
    P_between: Array | None = None,
    memo: Memo | None = None,
) -> Attempt:
    """Write the numbers as a certificate for the problem's own controller, and have it checked.

    The inequality has the weight one on dᵀd. `gains` holds each regional IQC's G, and `level`
    is the ellipsoid's. With a `basis`, P and G are on the loop's state in that basis. What the
    objective asks beside the guarantee is left for the last check. A decay rate has to hold from
    the objective's vertices themselves.
    """
    P, gains = (P + P.T) / 2, tuple(gains) or (None,) * len(iqcs)
    lift = None if basis is None else block_diagonal(basis, np.eye(len(P) - len(basis)))
    terms = tuple(
        _term(iqc, theta, G if G is None or lift is None else G @ lift, registry)
        for iqc, theta, G in zip(iqcs, thetas, gains, strict=True)
    )
    own = P if lift is None else lift.T @ P @ lift
    plain = Certificate(
        P=(own + own.T) / 2,
        terms=terms,
        level=level,
        decay=decay,
        side=side,
        output_terms=tuple(_term(iqc, theta, None, registry) for iqc, theta in outputs),
        knots=knots,
        P_between=P_between,
    )
    based = [] if basis is None else [attrs.evolve(plain, basis=basis, P_in_basis=P)]
    claim = Result(
        status="certified",
        message="",
        problem=problem,
        gamma=float(gamma) if gamma is not None and problem._measure.has_gain else None,
        region_scale=_region_scale(problem.objective.region_vertices, lift, P, level),
        decay_rate=_decay_rate(problem, decay),
        controller=problem.controller,
    )
    if claim.decay_rate and (claim.region_scale or 1) < 1:
        return Failure("infeasible")
    for certificate in (plain, *based):
        result = attrs.evolve(claim, certificate=certificate)
        if verdict := check_guarantee(result, registry=registry, memo=memo):
            result = attrs.evolve(result, problem=_guaranteed(problem), margins=verdict.margins)
            return Proof(result, certificate, tuple(iqcs), tuple(thetas), P, gains, basis)
    return Failure("rejected", verdict.reason)


def _guaranteed(problem: Problem) -> Problem:
    """The problem without what its objective asks beside the guarantee."""
    goal = problem.objective
    if goal.max_gamma is None and not has_pole_region(goal):
        return problem
    return without_pole_region(attrs.evolve(problem, objective=attrs.evolve(goal, max_gamma=None)))


def _decay_rate(problem: Problem, decay: float) -> float | None:
    if problem._measure.has_gain or not decay:
        return None
    return float(problem._time.proved_decay(decay)) * (1 - 1e-12)


def _region_scale(
    vertices: Array | None, lift: Array | None, P: Array, level: float | None
) -> float | None:
    if vertices is None:
        return None
    if level is None:
        return ANY_MULTIPLE
    states = vertices @ (np.eye(len(P)) if lift is None else lift)[:, : vertices.shape[1]].T
    farthest = (states @ P * states).sum(axis=1).max()
    return min(ANY_MULTIPLE, math.sqrt(level / max(farthest, 1e-300)) * (1 - 1e-6))


def _term(iqc: IQC, theta: Array, G: Array | None, registry: Registry) -> Term:
    where = spans([len(x) for x in iqc.unknowns])
    row = weighing(iqc)
    return Term(
        block=iqc.port.key,
        name=iqc.multiplier.name,
        options=fields_of(iqc.multiplier),
        poles=iqc.context.poles,
        parameters={
            x.name: combined(theta[1:][at], x.basis)
            for x, at in zip(iqc.unknowns, where, strict=True)
        },
        scale=float(theta[0]),
        region_gain=G,
        weight=float(row @ theta) if row.any() else largest(iqc.middle_at(theta)),
        version=version_of(iqc.multiplier, registry),
        multiplier=iqc.multiplier,
    )
