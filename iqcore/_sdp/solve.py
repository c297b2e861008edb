"""The one way to solve a semidefinite program: size it up, equilibrate it, pick a solver."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._linear.affine import Affine, as_affine, coefficients_of, unknowns_of
from iqcore._sdp.external import through_cvxpy
from iqcore._sdp.facial_reduction import solve_on_face
from iqcore._sdp.interior import interior_point
from iqcore._sdp.program import Point, Program, Solution, batches_of, equilibrated, grouped


@attrs.frozen
class Effort:
    """How a program is to be solved.

    Attributes
    ----------
    gap
        The share of the optimum that is given up for a margin.
    deadline
        A reading of `time.monotonic`.
    solver
        A cvxpy solver to use in place of the built-in method.
    charges
        Where the built-in method notes the work that it has done, in nominal seconds.
    """

    gap: float = 2e-4
    deadline: float = math.inf
    gigabytes: float = 2.0
    solver: str | None = None
    charges: list[float] = attrs.field(factory=list, eq=False, repr=False)

    def fits(self, variables: int, size: int) -> bool:
        """Whether a dense inequality of this size is estimated to fit in memory."""
        numbers = 8.0 * variables * size**2 + 4 * variables**2
        if self.solver is not None:
            numbers += 6 * (size**2 / 2 + variables) ** 2
        return 8 * numbers <= 1e9 * self.gigabytes


def maximize(
    objective: Affine | float,
    conditions: Sequence[Affine],
    effort: Effort | None = None,
    *,
    floor: float = -math.inf,
) -> Solution:
    """Maximise a 1×1 expression while every condition is positive definite, as in `solve`.

    The solver may give up, and say infeasible, once it sees that the maximum is below the `floor`.
    """
    effort, goal = effort or Effort(), as_affine(objective)
    unknowns = unknowns_of(goal, *conditions)
    count = sum(map(len, unknowns))
    if not effort.fits(count, max((c.shape[0] for c in conditions), default=0)):
        return Solution("too_large")
    costs, batches = coefficients_of(goal, unknowns)[:, 0, 0], batches_of(conditions, unknowns)
    point = solve(Program(costs[1:], tuple(batches), floor - costs[0]), effort)
    if point.y is None:
        return Solution(point.status)
    duals = {condition: np.zeros(condition.shape) for condition in conditions}
    for members, matrices in zip(grouped(conditions), point.duals, strict=True):
        duals.update(zip(members, matrices, strict=True))
    return attrs.evolve(Solution.of(point, unknowns), duals=duals)


def solve(program: Program, effort: Effort) -> Point:
    """A strictly feasible point near the optimum, or the reason why there is none.

    A row whose diagonal entry is zero for every y vanishes to rounding, and the rest is strict.
    """
    if not all(np.isfinite(batch.data).all() for batch in program.batches):
        return Point("broke_down")
    scaled, back = equilibrated(program)
    return back(solve_on_face(scaled, lambda reduced: _solve_strictly(reduced, effort)))


def _solve_strictly(program: Program, effort: Effort) -> Point:
    if not len(program.objective) or not program.batches:
        origin = np.zeros(len(program.objective))
        idle = tuple(np.zeros_like(batch.data[0]) for batch in program.batches)
        return Point("solved", origin, idle) if program.holds(origin) else Point("infeasible")
    if effort.solver is not None:
        return through_cvxpy(program, effort.gap, effort.deadline, effort.solver)
    return interior_point(program, effort.gap, effort.deadline, effort.charges)
