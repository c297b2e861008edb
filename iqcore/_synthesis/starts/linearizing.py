"""Output feedback of full order as an LMI, by the change of variables of Scherer, Gahinet and
Chilali (1997), with a sector condition on the dead zone and anti-windup gains.

With the storage matrix P = [Y V; Vᵀ *], its inverse [X U; Uᵀ *] and the state ξ = [X I; Uᵀ 0] ξ̃,
every signal of the loop is affine in X, Y and the new controller variables. The dead zone's weight
is M⁻¹, with w = M w̃.

The scalings of the uncertainty are not convex along with them: the weight S on q enters through
S⁻¹. Its tangent at a guess lies below, so each round solves an LMI and moves the guess. Until
there is a solution, the tangent is lifted by a `relief`, which shrinks the uncertainty, at a price
that doubles (the penalty convex-concave procedure of Lipp and Boyd, 2016).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import attrs
import numpy as np

from iqcore._analysis.selection import Selection
from iqcore._errors import InputError
from iqcore._linear.affine import (
    Affine,
    as_affine,
    block_matrix,
    diagonal_blocks,
    free,
    nonnegative,
    plus_transpose,
    symmetric,
)
from iqcore._linear.arrays import Array, block_diagonal, selectors
from iqcore._linear.scaling import gramian_scales, rescaled
from iqcore._linear.statespace import StateSpace
from iqcore._model.controller import Controller
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._model.uncertainty import centre_of
from iqcore._sdp import Solution, maximize
from iqcore._search.budget import Budget
from iqcore._synthesis.starts.generalized import (
    GeneralizedPlant,
    ScaledPlant,
    fed_back,
    uncertainty_ports,
)
from iqcore._synthesis.starts.hinfinity import hinfinity_design
from iqcore._synthesis.starts.pole_regions import pole_region
from iqcore._synthesis.starts.scalings import Scaling, first_guesses, scaling_of

LARGEST_ORDER = 16
"""Beyond this many states one LMI takes longer than a start should."""
_ROUNDS, _SETTLED = 24, 2e-3
_FIRST_PRICE, _HIGHEST_PRICE, _NO_RELIEF = 1.0, 1e4, 1e-4
_RADII = 3.0 ** np.arange(-1, 5)
"""Disks for the poles, as multiples of the fastest pole of a gentle Riccati design."""


@attrs.frozen(eq=False)
class Linearized:
    """A controller, and the cost that the LMI promises for it. That is no certificate.

    The cost is the gain if one is asked, or else the reciprocal of the region's scale; for
    stability alone it is one. A block without a static scaling is taken at its nominal value.
    """

    controller: Controller
    cost: float


def linearizing_design(
    problem: Problem, selection: Selection, budget: Budget, share: float = 0.01
) -> Linearized | None:
    """A controller of the plant's order for the problem's claim, within its pole region.

    Its cost is `share` above the lowest that was found. That is spent on slow poles, and on
    keeping I - XY far from singular. None if there is no solution, or the plant is too large.
    """
    if not 0 < GeneralizedPlant.opened(problem).system.order <= LARGEST_ORDER:
        return None
    try:
        model = _Model.of(problem, selection, budget)
        model = None if model is None else _lowest(model, budget)
        return None if model is None else _conditioned(model, share, budget)
    except (np.linalg.LinAlgError, InputError):  # rounding has left no usable controller
        return None


@attrs.frozen(eq=False)
class _Model:
    """The plant from (p̃, d, u) to (q, e, y) in the present coordinates, and the present `cost`.

    Only the blocks with a scaling keep their channels.
    """

    problem: Problem
    scaled: ScaledPlant
    plant: GeneralizedPlant
    scalings: tuple[Scaling, ...]
    vertices: Array
    speed: float
    cost: float

    @classmethod
    def of(cls, problem: Problem, selection: Selection, budget: Budget) -> _Model | None:
        measurement, goal = problem.design.measurement, problem.objective
        nominal = GeneralizedPlant.nominal(problem, measurement)
        riccati = hinfinity_design(nominal, deadline=budget.deadline)
        if riccati is None:
            return None
        idle = attrs.evolve(problem, controller=None)
        ports = uncertainty_ports(problem)
        iqcs, _ = selection.iqcs(idle, Context(), regional=is_regional(problem))
        found = [scaling_of(port, iqcs) for port in ports]
        middles = [x.middle if x else centre_of(p.block) for x, p in zip(found, ports, strict=True)]
        scalings = tuple(filter(None, found))
        scaled = ScaledPlant.of(_centred(problem, block_diagonal(*middles), scalings))
        gentle, n = riccati.central(0.1), nominal.system.order
        cost = (gentle.gain or 1.0) if asks_gain(problem) else 1.0
        loop = problem._time.continuous(scaled.given.closed(gentle.controller))
        guessed = first_guesses(scalings, loop, cost)
        vertices = np.zeros((0, n))
        if goal.region_vertices is not None and not asks_gain(problem):
            vertices = goal.region_vertices @ np.eye(problem.plant.size("x"), n) / scaled.x_units
        speed = max(gentle.fastest / (problem._time.step or 1.0), 4 * (goal.min_decay or 0))
        return cls(problem, scaled, scaled.plant, guessed, vertices, speed, cost)

    @property
    def has_cost(self) -> bool:
        return asks_gain(self.problem) or bool(len(self.vertices))

    @property
    def radii(self) -> list[float]:
        """Rising radii for the poles. The last is the most that is allowed."""
        widest = self.problem.objective.max_frequency or self.speed * _RADII[-1]
        return [*(r for r in self.speed * _RADII if r < widest), widest]

    def balanced(self, X: Array, Y: Array) -> _Model:
        """The model on the states in which X and Y are equal and diagonal."""
        lower = np.linalg.cholesky(X)
        _, values, Vt = np.linalg.svd(np.linalg.cholesky(Y).T @ lower)
        T = lower @ Vt.T / np.sqrt(values)
        P, back = self.plant.system, np.linalg.inv(T)
        plant = attrs.evolve(
            self.plant, system=StateSpace(back @ P.A @ T, back @ P.B, P.C @ T, P.D)
        )
        return attrs.evolve(self, plant=plant, vertices=self.vertices @ back.T)


def _centred(problem: Problem, middle: Array, scalings: tuple[Scaling, ...]) -> GeneralizedPlant:
    """The plant with p = middle·q + p̃, and without the channels that the claim leaves out."""
    plant = GeneralizedPlant.opened(problem, problem.design.measurement)
    (outputs, inputs), (np_, nq) = plant.system.shape, middle.shape
    system = fed_back(plant.system, block_diagonal(middle, np.zeros((inputs - np_, outputs - nq))))
    gain = asks_gain(problem)
    disturbed = gain or (is_regional(problem) and problem.objective.disturbance_norm is not None)
    q = [i for x in scalings for i in range(nq)[x.port.q]]
    p = [i for x in scalings for i in range(np_)[x.port.p]]
    rows = [*q, *range(nq if gain else plant.errors, outputs)]
    columns = [*p, *range(np_ if disturbed else plant.disturbances, inputs)]
    return attrs.evolve(plant, system=system[rows, columns])


class _Program:
    """The unknowns, and the loop's signals as matrices on (ξ̃, p̃, d, w̃)."""

    def __init__(self, model: _Model) -> None:
        A, B1, B2, C1, C2, D11, D12, D21 = model.plant.blocks()
        (n, nu), ny, problem = B2.shape, len(C2), model.problem
        nw = nu * (problem.saturation is not None)
        self.model, self.X, self.Y = model, symmetric("X", n), symmetric("Y", n)
        self.A, self.B, self.E = free("A", n, n), free("B", n, ny), free("E", n, nw)
        self.C, self.D, self.M = free("C", nu, n), free("D", nu, ny), nonnegative("M", nw)
        self.G = free("G", nw, 2 * n) if is_regional(problem) else as_affine(np.zeros((nw, 2 * n)))
        first, second, self.outer, self.w = selectors(n, n, B1.shape[1], nw)
        self.state = np.vstack([first, second])
        x, y = self.X @ first + second, C2 @ second + D21 @ self.outer
        self.u = self.C @ first + self.D @ y
        applied = self.u - np.eye(nu, nw) @ self.M @ self.w
        self.z = model.scaled.gain * (C1 @ x + D11 @ self.outer + D12 @ applied)
        seen = self.Y @ (A @ second + B1 @ self.outer) + self.B @ y
        rate = block_matrix(
            [[A @ x + B1 @ self.outer + B2 @ applied], [self.A @ first + seen + self.E @ self.w]]
        )
        self.step = problem._time.step
        self.change = rate if self.step is None else rate - self.storage() @ self.state

    def storage(self, coupling: Affine | float = 1.0) -> Affine:
        """P on ξ̃."""
        eye = coupling * np.eye(self.X.shape[0])
        return block_matrix([[self.X, eye], [eye, self.Y]])

    def conditions(self, squared: Affine, relief: Affine, radius: float) -> Iterator[Affine]:
        """For the model's cost times the root of `squared`."""
        model, P, goal = self.model, self.storage(), self.model.problem.objective
        yield self._dissipation(squared, relief)
        yield P
        for scaling in model.scalings:
            yield from scaling.conditions
        disk = radius if goal.max_frequency or radius * (self.step or 0) < 2 else None
        yield from pole_region(self.change @ self.state.T, P, goal, disk, model.problem._time)
        if (saturation := model.problem.saturation) is None:
            return
        from_w = self.change @ self.w.T / math.sqrt(2 * radius * (self.step or 1.0))
        yield block_matrix([[P, from_w], [from_w.T, self.M]])  # no fast mode in saturation either
        if is_regional(model.problem):
            limits = saturation._dead_band / model.scaled.u_units
            level = goal.disturbance_norm or limits.min()
            for i, limit in enumerate(limits):
                row = self.G[i, :] * (level / limit)
                yield block_matrix([[P, row.T], [row, np.eye(1)]])
            for vertex in model.vertices[:, None] / (level * model.cost):
                yield squared - vertex @ self.Y @ vertex.T

    def _dissipation(self, squared: Affine, relief: Affine) -> Affine:
        """-(dV/dt + sector term + scalings + eᵀe/γ² - dᵀd), with q and e in a Schur complement.

        In discrete time, the square of the state's change is there too.
        """
        scalings, nw = self.model.scalings, len(self.w)
        nd = len(self.outer) - sum(x.on_p.shape[0] for x in scalings)
        ne = self.z.shape[0] - sum(len(x.guess) for x in scalings)
        sector = self.u[:nw, :] - self.M @ self.w - self.G @ self.state
        stored = plus_transpose(self.state.T @ self.change + self.w.T @ sector)
        spent = self.outer.T @ diagonal_blocks(*(x.on_p for x in scalings), np.eye(nd)) @ self.outer
        roots = [np.linalg.cholesky(x.guess).T for x in scalings]
        z = block_diagonal(*roots, np.eye(ne) / self.model.cost) @ self.z
        tangents = [x.tangent(relief) for x in scalings]
        inverse = diagonal_blocks(*tangents, squared * np.eye(ne))
        if self.step is not None:
            z, inverse = (
                block_matrix([[z], [self.change]]),
                diagonal_blocks(inverse, self.storage()),
            )
        return block_matrix([[spent - stored, z.T], [z, inverse]])

    def controller(self, found: Solution) -> Controller:
        """Undo the change of variables, the scaling, and the removal of Dyu."""
        A, _, B2, _, C2, *_ = self.model.plant.blocks()
        X, Y, C, D = map(found, (self.X, self.Y, self.C, self.D))
        left, values, right = np.linalg.svd(np.eye(len(X)) - X @ Y)
        to_U, to_V = left / np.sqrt(values), right / np.sqrt(values)[:, None]
        from_y = found(self.B) - Y @ B2 @ D
        nu, nw = len(D), len(self.w)
        from_w = found(self.E) / np.diag(found(self.M)) + Y @ B2[:, :nw]
        own = found(self.A) - from_y @ C2 @ X - Y @ (B2 @ C + A @ X)
        inputs = to_V @ np.hstack([from_y, from_w @ np.eye(nw, nu)])
        direct = np.hstack([D, np.zeros((nu, nu))])
        K = StateSpace(to_V @ own @ to_U, inputs, (C - D @ C2 @ X) @ to_U, direct)
        scaled = self.model.scaled
        y, w = selectors(len(C2), nu)
        D22 = scaled.given.feedthrough
        K = np.diag(scaled.u_units) @ K @ np.diag(1 / np.r_[scaled.y_units, scaled.u_units])
        K = fed_back(K, -y.T @ D22) @ (np.eye(len(y.T)) + y.T @ D22 @ np.eye(nu, nw) @ w[:nw])
        K = rescaled(K, gramian_scales(self.model.problem._time.continuous(K @ y.T)))
        return Controller(
            A=K.A, B=K.B @ y.T, Bw=K.B @ w.T, C=K.C, D=K.D @ y.T, Dw=K.D @ w.T,
            measurement=self.model.problem.design.measurement, sample_time=self.step,
        )  # fmt: skip


def _lowest(model: _Model, budget: Budget) -> _Model | None:
    """The model at the lowest cost, in the coordinates and at the scalings of that solution."""
    best, price = None, _FIRST_PRICE
    for _ in range(_ROUNDS):
        budget.report("convex design of full order")
        program, squared = _Program(model), nonnegative("cost")
        relief = nonnegative("relief") if model.scalings else as_affine(0.0)
        conditions = [*program.conditions(squared, relief, model.radii[-1]), squared]
        conditions += [relief] * bool(model.scalings)
        merit = squared * model.has_cost + price * relief + (not model.has_cost)
        found = maximize(-merit, conditions, budget.effort(5e-4))
        if not found:
            break
        change = math.sqrt(found.scalar(squared)) if model.has_cost else 1.0
        model = attrs.evolve(model, cost=model.cost * change)
        model = model.balanced(found(program.X), found(program.Y))
        if found.scalar(relief) > _NO_RELIEF:
            price *= 2
        else:
            settled = best is not None and abs(model.cost / best.cost - 1) < _SETTLED
            best = model if best is None or model.cost < best.cost else best
            if settled or (found.status == "solved" and not model.scalings):
                break
        if price > _HIGHEST_PRICE:
            break
        model = attrs.evolve(model, scalings=tuple(x.moved(found, relief) for x in model.scalings))
    return best


def _conditioned(model: _Model, share: float, budget: Budget) -> Linearized | None:
    """Hold the cost, with the poles in the smallest disk that allows it."""
    factor = 1 + share * model.has_cost
    for radius in model.radii:
        program, spare = _Program(model), nonnegative("spare")
        conditions = [
            *program.conditions(as_affine(factor**2), as_affine(0.0), radius),
            program.storage(1.0 + spare),
            1.0 - spare,
        ]
        found = maximize(spare, conditions, budget.effort(0.3))
        if found:
            return Linearized(program.controller(found), model.cost * factor)
    return None
