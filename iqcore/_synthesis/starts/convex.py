"""Design by LMIs in Q and FQ: the best guarantee, and the best controller that holds a given one.

With the ratios of the dead zone's multipliers fixed, both are convex. With triangular factors the
first is the inequality (25) of Zhang and Wu.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from iqcore._analysis.dual.dead_zone import Combination
from iqcore._analysis.dual.guarantee import DualPoint, cost_unit, guarantee, lowest_cost
from iqcore._analysis.dual.model import DualModel, dual_model
from iqcore._analysis.dual.program import DualProgram
from iqcore._analysis.methods.method import sdp_cost
from iqcore._analysis.methods.regional.lmi import Start
from iqcore._errors import InputError
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import Affine, block_matrix, nonnegative, plus_transpose
from iqcore._linear.arrays import Array, block_diagonal, largest, selectors
from iqcore._linear.response import Response, is_stable
from iqcore._linear.riccati import solve_riccati
from iqcore._linear.scaling import gramian_scales, powers_of_two
from iqcore._linear.statespace import StateSpace
from iqcore._model.problem import Problem, asks_gain
from iqcore._sdp import Effort, Solution, maximize
from iqcore._synthesis.incumbent import Candidate, Incumbent
from iqcore._synthesis.starts.augmentation import Augmentation
from iqcore._synthesis.starts.pole_regions import LOOP_MARGINS, pole_region, well_posed, within

_CANCELLED = 1e-8
"""A gain this far below the size of its terms is rounding, and no unit."""


def is_convex(problem: Problem) -> bool:
    """Whether the inequality in Q states the problem's claim, at a fixed weight exp(αt)."""
    measure = problem._measure
    return not measure.impulsive and (measure.has_gain or not measure.weighted)


def lmi_cost(problem: Problem, order: int | None = None, programs: int = 12) -> float:
    """About how many seconds a design and its analyses take, by default at the plant's order."""
    size = problem.plant.size
    n, nu = order or size("x"), size("u")
    return programs * sdp_cost(
        n * (n + 1) // 2 + 2 * n * nu, n + nu + size("q") + size("e"), 2 + nu
    )


@attrs.frozen(eq=False)
class ConvexDesign:
    """A controller's form, static IQCs for the uncertainty, and fixed ones for the dead zone.

    Attributes
    ----------
    triangular
        The gain a of the triangular factors w + a·y, or zero for the exact products.
    near
        A Q on the first states, from a like program. It gives coordinates that diagonal scaling
        cannot.
    """

    form: Augmentation
    iqcs: Sequence[IQC]
    combination: Combination
    triangular: float = 0.0
    near: Array | None = None
    model: DualModel = attrs.field(init=False)

    @model.default
    def _model(self) -> DualModel:
        model = dual_model(self.form.loop, self.form.controls, self.iqcs, self.combination)
        if self.form.problem.saturation is None:
            model = _in_closed_loop_units(model)
        if self.near is not None:
            known = min(len(self.near), model.order)
            back = np.linalg.inv(model.to_user[:known, :known])
            Q = back @ self.near[:known, :known] @ back.T
            model = model.whitened(block_diagonal(Q, np.eye(model.order - known)))
        return attrs.evolve(model, decoupled=False) if self.triangular else model

    def around(self, point: DualPoint) -> ConvexDesign:
        """The same, in the coordinates that a solution suggests."""
        model = point.program.model
        n = model.order if self.form.hidden else self.form.problem.plant.size("x")
        T = model.to_user[:n, : model.order]
        try:
            return attrs.evolve(self, near=T @ point.solution(point.program.Q) @ T.T)
        except np.linalg.LinAlgError:
            return self

    def best_guarantee(self, effort: Effort) -> DualPoint | Solution:
        """The lowest cost within the objective's pole region."""
        problem = self.form.problem

        def region(program: DualProgram) -> list[Affine]:
            return list(self._pole_region(program, problem.objective.max_frequency))

        return lowest_cost(self.model, problem, effort, self._unknowns, region)

    def best_controller(
        self, cost: float, radius: float | None, effort: Effort
    ) -> DualPoint | None:
        """Hold this cost, keep the poles within the radius, and make the rest as good as can be."""
        margins = LOOP_MARGINS if self.form.compensates and self.form.has_loop else LOOP_MARGINS[:1]
        return next(filter(None, (self._held(cost, radius, m, effort) for m in margins)), None)

    def candidate(self, incumbent: Incumbent, point: DualPoint) -> Candidate | None:
        """The controller at a solution; None if rounding has left it unusable."""
        program, model, basis = point.program, point.program.model, self.form.basis
        v, w = model.columns("v"), model.columns("w")
        try:
            H = point.solution(program.HM) / np.diag(
                point.solution(program.M) @ model.to_user[w, w]
            )
            F = point.state_map(program.FQ)
            controller = self.form.controller(model, *(model.to_user[v, v] @ m for m in (F, H)))
            start = Start.from_dual(point, self.form.problem)
        except (InputError, np.linalg.LinAlgError):
            return None
        if start is not None:
            T = block_diagonal(basis, np.eye(model.order - len(basis)))
            start = attrs.evolve(start, Q=T @ start.Q @ T.T, G=start.G @ np.linalg.inv(T))
        return incumbent.candidate(controller, start)

    def _unknowns(self, model: DualModel) -> DualProgram:
        return DualProgram.of(model, self.form.hidden, self.form.from_w, self.triangular)

    def _held(
        self, cost: float, radius: float | None, margin: float, effort: Effort
    ) -> DualPoint | None:
        """The guarantee is homogeneous in the unknowns and `unit`, the weight on d. Leaving that
        free gives the second inequality its own scale on d, with no search.
        """
        problem, model, found = self.form.problem, self.model, None
        for _ in range(2):
            program, unit, merit = self._unknowns(model), nonnegative("unit"), nonnegative("merit")
            squared = unit * (cost / cost_unit(problem, model)) ** 2
            conditions = guarantee(program, problem, unit, squared)
            conditions += [unit, *self._pole_region(program, radius)]
            conditions += self._moderate_feedback(program, radius, margin)
            if self.form.compensates:
                conditions += _small_compensator(program, unit, merit)
            else:
                conditions += _small_unsaturated_gain(program, merit, gain=asks_gain(problem))
            if not (solution := maximize(-merit, conditions, effort)):
                break
            found = DualPoint(program, solution, cost, solution.scalar(unit))
            if solution.status == "solved":
                break
            model = model.whitened(solution(program.Q) / found.unit)
        return found

    def _pole_region(self, program: DualProgram, radius: float | None) -> Iterator[Affine]:
        """For the poles that the design can move."""
        model, problem = program.model, self.form.problem
        moved = slice(self.form.hidden, model.order)
        if moved.start < moved.stop:
            change = program.closed(model.unweighted(model.change @ model.nominal))[moved, moved]
            yield from pole_region(
                change, program.Q[moved, moved], problem.objective, radius, problem._time
            )

    def _moderate_feedback(
        self, program: DualProgram, radius: float | None, margin: float
    ) -> Iterator[Affine]:
        """The feedback from w neither makes a fast mode nor comes near an ill-posed loop."""
        model, n = program.model, program.model.order
        if self.form.lagged:
            if radius is not None and len(model.u):
                from_w = program.closed(model.u[:, :n] @ model.change)[:, n:]
                yield within(from_w, program.M, radius * (self.form.problem._time.step or 1.0))
        elif self.form.has_loop:
            yield from well_posed(program.closed(model.u)[:, n:], program.M, margin)


def _small_unsaturated_gain(program: DualProgram, merit: Affine, *, gain: bool) -> list[Affine]:
    """The nominal unsaturated loop has a squared gain below `merit`.

    If no gain is asked, it is the gain from a push on each state to each state.
    """
    model, n = program.model, program.model.order
    change, e = model.change, model.e if gain else np.eye(*model.change.shape)
    on_state, on_increment, on_e = selectors(n, len(model.increment), len(e))
    rows = np.vstack([change, model.increment, e]) @ model.nominal
    from_d = rows[:, model.columns("d")]
    if not gain:
        pushed = on_state + np.eye(n, len(on_increment)) @ on_increment
        from_d = pushed.T * (largest(change[:, :n]) or 1.0)
    form = plus_transpose(program.closed(rows)[:, :n] @ on_state) + from_d @ from_d.T
    if len(on_increment):
        form = form - on_increment.T @ program.Q @ on_increment
    return [merit * (on_e.T @ on_e) - form, merit]


def _small_compensator(program: DualProgram, unit: Affine, merit: Affine) -> list[Affine]:
    """The unsaturated loop is fixed, so what is left to lower is the size of v."""
    v = block_matrix([[program.FQ, program.HM]])
    weight = block_matrix([[program.Q, 0], [0, program.M]])
    return [block_matrix([[weight, v.T], [v, merit * np.eye(v.shape[0])]]), unit - 1.0, merit]


def _in_closed_loop_units(model: DualModel) -> DualModel:
    """The model scaled on the loop that its H2 regulator closes, where it has one.

    A loop that cannot saturate never runs open, and the open loop's gain says little of its own.
    """
    n, d, v = model.order, model.columns("d"), model.columns("v")
    rate, e = model.change @ model.nominal, model.e @ model.nominal
    A, B, C, D = rate[:, :n], rate[:, v], e[:, :n], e[:, v]
    if not (D.size and rate[:, d].any()) or np.linalg.matrix_rank(D) < D.shape[1]:
        return model
    X = solve_riccati(A, B, np.hstack([C, D]).T @ np.hstack([C, D])).X
    if X is None:
        return model
    F = -np.linalg.solve(D.T @ D, B.T @ X + D.T @ C)
    if not is_stable(A + B @ F):
        return model
    response = Response(StateSpace(A + B @ F, rate[:, d], C + D @ F, e[:, d]))
    peak = np.abs(response(response.grid(3))).max()
    if peak < _CANCELLED * np.abs(C).max():
        return model
    gain = float(powers_of_two(peak))
    seen = np.vstack([C + D @ F, C, D @ F]) / gain
    scales = np.ones(sum(model.sizes))
    scales[:n] = gramian_scales(
        StateSpace(A + B @ F, rate[:, d], seen, np.zeros((len(seen), d.stop - d.start)))
    )
    scales[v] = powers_of_two(gain / np.linalg.norm(D, axis=0))
    model = attrs.evolve(model, e=model.e / gain, e_unit=model.e_unit * gain)
    return model.in_coordinates(np.diag(scales))
