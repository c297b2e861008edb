"""The best guarantee that the inequality in Q gives for a problem's objective."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from iqcore._analysis.dual.model import DualModel
from iqcore._analysis.dual.program import DualProgram
from iqcore._linear.affine import Affine, as_affine, nonnegative
from iqcore._linear.arrays import Array
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._sdp import Effort, Solution, maximize


def has_cost(problem: Problem) -> bool:
    return asks_gain(problem) or problem.objective.region_vertices is not None


def energy_level(problem: Problem) -> float:
    """The level of V that no admitted disturbance reaches."""
    return (problem.objective.disturbance_norm or 0.0) ** 2 * (1 + 1e-9)


def level_of(problem: Problem, model: DualModel) -> float:
    """The ellipsoid's level. Without a disturbance any will do, since V may be scaled."""
    if problem.objective.disturbance_norm is not None:
        return energy_level(problem)
    return float(model.levels.min()) ** 2 if len(model.levels) else 1.0


def guarantee(program: DualProgram, problem: Problem, unit: Affine, cost: Affine) -> list[Affine]:
    """The conditions for a squared cost of `cost`, with every unknown in multiples of `unit`.

    The cost is the gain in the model's units if one is asked, and otherwise the reciprocal of
    the region's scale.
    """
    model, gain, vertices = program.model, asks_gain(problem), problem.objective.region_vertices
    conditions = [program.dissipation(unit, cost), *program.admissible()]
    if problem._measure.is_peak:
        conditions.append(program.peak(unit, cost))
    if is_regional(problem):
        level = level_of(problem, model)
        conditions += program.within_levels(unit / level)
        if vertices is not None and not gain:
            return conditions + program.holds_vertices(vertices, unit, cost * level)
    if not model.sizes[3]:
        conditions.append(program.Q - unit * np.eye(model.order))  # nothing else sets its scale
    return conditions


@attrs.frozen(eq=False)
class DualPoint:
    """A solution, with its cost in the user's units."""

    program: DualProgram
    solution: Solution
    cost: float
    unit: float = 1.0

    def state_map(self, product: Affine) -> Array:
        """The K in `product` = KQ, on the user's states."""
        model = self.program.model
        scaled = np.linalg.solve(self.solution(self.program.Q), self.solution(product).T)
        return np.linalg.solve(model.to_user[: model.order, : model.order].T, scaled).T


def cost_unit(problem: Problem, model: DualModel) -> float:
    return model.e_unit if asks_gain(problem) else 1.0


def lowest_cost(
    model: DualModel,
    problem: Problem,
    effort: Effort,
    unknowns: Callable[[DualModel], DualProgram] = DualProgram.of,
    extra: Callable[[DualProgram], list[Affine]] = lambda program: [],
) -> DualPoint | Solution:
    """The optimum, or the failed solution. One that stalls is tried again in its own Q's states."""
    best: DualPoint | Solution = Solution("too_large")
    n, _, nw, _, nv = model.sizes
    if not effort.fits(n * (n + 1) // 2 + n * (nw + nv), n + len(model.q) + len(model.e)):
        return best
    for _ in range(3):
        program, cost = unknowns(model), nonnegative("cost")
        conditions = guarantee(program, problem, as_affine(1.0), cost) + extra(program)
        solution = maximize(-cost if has_cost(problem) else 0, [*conditions, cost], effort)
        if not solution:
            return best if isinstance(best, DualPoint) else solution
        found = (
            solution.scalar(cost) ** 0.5 * cost_unit(problem, model) if has_cost(problem) else 1.0
        )
        if not isinstance(best, DualPoint) or found < best.cost:
            best = DualPoint(program, solution, found)
        if solution.status == "solved":
            break
        model = model.whitened(solution(program.Q))
    return best
