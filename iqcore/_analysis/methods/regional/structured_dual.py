"""The regional inequality in Q = P⁻¹ as a `KYPProgram`, for an analysis or for a design.

X is Q, and Y is GQ with each row in units of its limit. State feedback has u = Gξ, which loses
nothing: no actuator then saturates within the ellipsoid, and w drops out. A static compensator adds
only the few entries of HM. One matrix C bounds all that is asked of Q⁻¹, through
[[Q, Rᵀ], [R, C]] > 0, where R stacks Y and the vertices.

In discrete time the rows of the increment are maximised away. If the inequality has the terms
2ηᵀ(Qh + Yᵀg) in continuous time, that adds hᵀQh + 2hᵀYᵀg + gᵀYQ⁻¹Yᵀg, and C bounds the last.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.dual.guarantee import DualPoint, cost_unit, has_cost, level_of
from iqcore._analysis.dual.model import DualModel
from iqcore._analysis.dual.program import DualProgram, inverse_weights
from iqcore._linear.affine import Affine, as_affine, block_matrix, nonnegative, patterned, symmetric
from iqcore._linear.arrays import Array, selectors
from iqcore._model.problem import Problem, asks_gain
from iqcore._sdp import Effort, Solution
from iqcore._sdp.kyp import maximize_kyp
from iqcore._sdp.kyp_program import Condition, KYPProgram, Product

VERTICES_A_ROUND = 6
_ROUNDS = 4


def has_kyp_form(problem: Problem) -> bool:
    """Whether the claim asks of P only the dissipation inequality and bounds on an ellipsoid."""
    return not problem._measure.impulsive


def lowest_cost_by_kyp(
    model: DualModel, problem: Problem, effort: Effort, from_w: Array | None = None
) -> DualPoint | Solution:
    """The optimum, whose program holds the numbers of Q and of its products, or the failure.

    With `from_w`, the model's v is a compensator's Hw with these entries, and not a state feedback.
    Each vertex makes a step dearer, so a few are imposed, and those that are left outside join.
    """
    if problem._measure.is_peak:
        return _lowest_peak(model, problem, effort, from_w)
    vertices, chosen = _vertices(model, problem), np.zeros(0, int)
    if len(vertices):
        R, order = linalg.qr(vertices.T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(R)) > 1e-9 * abs(R[0, 0]))
        chosen = order[: min(rank, VERTICES_A_ROUND)]
    best: DualPoint | Solution = Solution("broke_down")
    for _ in range(_ROUNDS):
        point = _optimum(model, problem, vertices[chosen], effort, from_w)
        if not isinstance(point, DualPoint) or not len(vertices):
            return best if isinstance(best, DualPoint) else point
        squares = (vertices.T * np.linalg.solve(point.solution(point.program.Q), vertices.T)).sum(0)
        cost = float(squares.max() / level_of(problem, model)) ** 0.5
        if not isinstance(best, DualPoint) or cost < best.cost:
            best = attrs.evolve(point, cost=cost)
        sizes, outside = np.unique(squares.astype(np.float32), return_index=True)
        outside = outside[sizes > squares[chosen].max() * (1 + 2 * effort.gap)]
        if not len(outside):
            break
        chosen = np.r_[chosen, outside[-VERTICES_A_ROUND:]]
    return best


def _lowest_peak(
    model: DualModel, problem: Problem, effort: Effort, from_w: Array | None
) -> DualPoint | Solution:
    """Of the nominal e = Cξ + Dd on the ellipsoid. Each entry is bounded, and then the worst
    directions join. What v adds to e is left out.
    """
    e, none = model.e @ model.nominal, np.zeros((0, model.order))
    C, D = e[:, : model.order], e[:, model.columns("d")] / model.d_weights[1] ** 0.5
    directions = np.eye(len(e))
    best: DualPoint | Solution = Solution("broke_down")
    for _ in range(_ROUNDS):
        direct = float(np.square(directions @ D).sum(axis=1).max())
        point = _optimum(model, problem, none, effort, from_w, directions @ C, direct)
        if not isinstance(point, DualPoint):
            return best if isinstance(best, DualPoint) else point
        values, vectors = np.linalg.eigh(C @ point.solution(point.program.Q) @ C.T + D @ D.T)
        cost = float(values[-1]) ** 0.5 * cost_unit(problem, model)
        if not isinstance(best, DualPoint) or cost < best.cost:
            best = attrs.evolve(point, cost=cost)
        if cost <= point.cost * (1 + effort.gap):
            break
        directions = np.vstack([directions, vectors[:, -1]])
    return best


def _vertices(model: DualModel, problem: Problem) -> Array:
    given = problem.objective.region_vertices
    if given is None or asks_gain(problem):
        return np.zeros((0, model.order))
    return model.states_at(given)


def _optimum(
    model: DualModel, problem: Problem, vertices: Array, effort: Effort, from_w: Array | None,
    outputs: Array | None = None, direct: float = 0.0,
) -> DualPoint | Solution:  # fmt: skip
    """Each of the `outputs` c has cQcᵀ + `direct` below the squared cost."""
    (n, _, nw, _, nv), k, level = model.sizes, len(model.levels), level_of(problem, model)
    to_G, to_F = np.diag(model.levels) / level**0.5, np.zeros((nv, k))
    M = inverse_weights(model)
    if nv and from_w is None:
        to_F, M = np.linalg.solve(model.u[:, model.columns("v")], to_G), as_affine(np.eye(nw))
    Q, FQ, GQ = (as_affine(np.zeros(shape)) for shape in ((n, n), (nv, n), (k, n)))
    HM = patterned("H", np.zeros((nv, nw), bool) if from_w is None else from_w)
    program = DualProgram(model, Q, M, FQ, HM, GQ, 0.0, ())
    cost, C = nonnegative("cost"), symmetric("C", k + len(vertices))
    R = np.vstack([np.zeros((k, n)), vertices])
    conditions = [(1.0 if i < k else cost * level) - C[i, i] for i in range(len(R))]
    conditions += [c for family in model.families for c in family.conditions]
    solution, X, Y = maximize_kyp(
        KYPProgram(
            goal=cost * -float(has_cost(problem)),
            dissipation=_dissipation(program, cost, to_F, to_G, C[:k, :k]),
            ellipsoid=Condition.bordered(block_matrix([[Q, R.T], [R, C]]), np.eye(len(R), k)),
            conditions=conditions + [M[i, i] for i in range(0 if to_F.any() else nw)],
            points=outputs,
            reach=cost - direct,
        ),
        effort,
    )
    if not solution:
        return solution
    found = attrs.evolve(program, Q=as_affine(X), FQ=as_affine(to_F @ Y), GQ=as_affine(to_G @ Y))
    value = solution.scalar(cost) ** 0.5 * cost_unit(problem, model) if has_cost(problem) else 1.0
    return DualPoint(found, solution, value)


def _dissipation(
    program: DualProgram, cost: Affine, to_F: Array, to_G: Array, bound: Affine
) -> Condition:
    """The program's inequality, whose Q is zero, with FQ = to_F Y and GQ = to_G Y put in."""
    model = program.model
    n, _, nw, _, _ = model.sizes
    e, _ = model.unscaled.loop.measure.supply(model.e, model.e)
    q = [model.q[family.port.q] for family in model.families]
    others = np.vstack([model.squares, e, *q])
    on_state, on_w, on_increment, on_others = selectors(n, nw, len(model.increment), len(others))
    kept = np.vstack([on_state, on_w[: 0 if to_F.any() else nw], on_others])
    T = kept @ np.vstack([model.change, sum(model.products), model.increment, others])
    h = T[:, :n].T
    g = (T[:, model.columns("v")] @ to_F - kept @ on_w.T @ model.region @ to_G).T
    rest, state = kept @ program.dissipation(as_affine(1.0), cost) @ kept.T, np.eye(*h.shape)
    if not len(on_increment):
        return Condition(rest, Product(-h, state), Product(-g, state))
    return Condition(rest - g.T @ bound @ g, Product(-h, state + h / 2), Product(-g, state + h))
