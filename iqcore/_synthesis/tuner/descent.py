"""Descents over the parameters of a structure, on a sum of costs and with counted work."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, adjoint, block_diagonal
from iqcore._linear.response import Response
from iqcore._linear.scaling import damped, frequency_range
from iqcore._linear.statespace import StateSpace
from iqcore._model.measures import DecayRate
from iqcore._model.problem import Problem
from iqcore._search.bfgs import OUTSIDE, Evaluation, Minimum, Stopping, minimize
from iqcore._search.budget import Budget
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.costs import Cost
from iqcore._synthesis.costs.linear import linear_cost
from iqcore._synthesis.costs.modal import ModalSystem
from iqcore._synthesis.costs.poles import Moderation, PoleRegion
from iqcore._synthesis.feedback_loop import ClosedLoop, Feedback, OpenLoop
from iqcore._synthesis.starts.generalized import GeneralizedPlant, ScaledPlant
from iqcore._synthesis.structures import Structure

SPEED_PRICE = 2e-3
_ON_MODES = 0.01
_COUPLING = 0.01
"""The share of a controller's gain that a new state adds."""
_CLOCK_SHARE = 0.7
"""Of the time limit, after which a slow machine stops tuning. The rest is for the certificate."""
_THREADED_ORDER = 32
"""From this order on, the time goes into LAPACK, which lets other threads run."""


class Point:
    """The structure's parameters and then any `others` of a cost, with the loops they close."""

    def __init__(self, structure: Structure, x: Array) -> None:
        self._structure, self.others = structure, x[structure.size :]
        self.theta = structure.matrix(x[: structure.size])
        self._closed: dict[Feedback, ClosedLoop] = {}

    def closed(self, loop: Feedback) -> ClosedLoop:
        if loop not in self._closed:
            self._closed[loop] = loop(self.theta)
        return self._closed[loop]

    def pulled_back(self, loop: Feedback, found: Evaluation) -> Evaluation:
        """A cost of this loop, as one of the parameters."""
        if not found[0] < math.inf:
            return OUTSIDE
        own = self.closed(loop).pulled_back(found[1])[self._structure.free]
        return found[0], np.concatenate([own, 0 * self.others])


Term = Callable[[Point], Evaluation]


def term(loop: Feedback, cost: Cost) -> Term:
    return lambda point: point.pulled_back(loop, cost(point.closed(loop).system))


class Descent:
    """The loops of one problem under one structure, and the cost that moderates their poles."""

    def __init__(
        self, problem: Problem, structure: Structure, budget: Budget, posed: Problem | None = None
    ) -> None:
        """The loops are those of the `posed` problem, where one stands in."""
        self.problem, self.posed = problem, posed or problem
        self.structure, self.budget = structure, budget
        self.opened = OpenLoop.of(self.posed, structure.fixed.measurement)
        nominal, goal, time = self.opened.nominal(), problem.objective, problem._time
        self.whole, self.nominal = self.feedback(self.opened), self.feedback(nominal)
        own, bandwidth = nominal.plant.image().system.poles(), Bandwidth.of(problem)
        self._rates = np.abs(own[np.abs(own) >= frequency_range(own)[0]]) / (time.step or 1.0)
        self._omega = bandwidth.omega
        self.radius = goal.max_frequency or max(bandwidth.radius, 2 * self._rates.max(initial=0.0))
        slow = self._rates.min(initial=self._omega)
        self.stable = PoleRegion(slow)
        limits = goal.min_decay or 0, goal.min_damping or 0
        self.region = PoleRegion(slow, *limits, goal.max_frequency or self._ceiling())
        self._units = ScaledPlant.of(GeneralizedPlant.nominal(problem, structure.fixed.measurement))
        self._learnt: dict[tuple[bytes, bytes], Array | None] = {}

    def _ceiling(self) -> float:
        """On the poles, where the objective has none. A decay rate would rise without end."""
        if self.problem._time.step is not None:
            return math.inf
        return self.radius * (1 if isinstance(self.problem._measure, DecayRate) else 1e4)

    def on(self, structure: Structure) -> Descent:
        return Descent(self.problem, structure, self.budget, self.posed)

    def near(self, K: StateSpace, seed: int = 0) -> Array:
        """The parameters for a controller from y, or from y and w, that may have fewer states.

        Those that it lacks are weakly coupled.
        """
        units, k = self._units, self.structure.order
        image = self.problem._time.continuous(K[:, : len(units.y_units)])
        middle = 1j * np.median(np.r_[self._rates, self._omega]) * (self.problem._time.step or 1.0)
        gain = np.abs(image(middle * (1 + 0.1j)) * units.y_units / units.u_units[:, None]).mean()
        theta = self._random(
            np.random.default_rng(seed), math.sqrt(_COUPLING * (gain or 1.0)), self._rates
        )
        theta[k:, k:] = 0
        rows, columns = np.r_[: K.order, k : len(theta)], np.r_[: K.order, k : k + K.shape[1]]
        theta[np.ix_(rows, columns)] = np.block([[K.A, K.B], [K.C, K.D]])
        return theta[self.structure.free]

    def random_starts(self, count: int) -> list[Array]:
        """Seeded ones with gains of three sizes, as fast as the bandwidth or the plant."""
        rng, rates = np.random.default_rng(0), (np.zeros(0), self._rates)
        thetas = (self._random(rng, 10.0 ** (k % 3 - 2), rates[k % 2]) for k in range(count))
        return [theta[self.structure.free] for theta in thetas]

    def _random(self, rng: np.random.Generator, size: float, rates: Array) -> Array:
        """The Θ of a stable controller without anti-windup."""
        k, step, u = self.structure.order, self.problem._time.step, self._units.u_units
        speeds = (np.median(rates) if len(rates) else self._omega) * np.exp(rng.normal(size=k))
        poles = -speeds if step is None else np.exp(-speeds * step)
        rows = np.r_[np.abs(poles - (step is not None)) * np.resize(u, k), u]
        columns = np.r_[1 / np.resize(u, k), 1 / self._units.y_units, 0 * u]
        theta = rng.normal(size=self.structure.free.shape) * size * np.outer(rows, columns)
        theta[:k, :k] = np.diag(poles)
        return theta

    def fastest(self, x: Array) -> float:
        """The speed of the nominal poles that the moderation sees."""
        poles = self.at(x).closed(self.nominal).system.image_poles
        return float(np.abs(poles).max(initial=0.0)) / (self.problem._time.step or 1.0)

    def nominal_value(self, x: Array) -> float:
        def cost(system: ModalSystem) -> Evaluation:
            return linear_cost(self.posed._measure, system, 1e3)(system)

        return self.evaluate([term(self.nominal, cost)], x)[0]

    def less(self, terms: Sequence[Term], found: Minimum) -> float:
        """The value of a minimum without these of its terms."""
        return (
            found.value - self.evaluate(terms, found.x)[0] if found.value < math.inf else math.inf
        )

    def feedback(self, opened: OpenLoop) -> Feedback:
        return Feedback(opened, self.structure.order)

    def at(self, x: Array) -> Point:
        return Point(self.structure, x)

    def moderation(self, price: float = SPEED_PRICE) -> Term:
        return term(self.nominal, Moderation(self.radius, price, self.region))

    def evaluate(self, terms: Sequence[Term], x: Array) -> Evaluation:
        point, total, gradient = self.at(x), 0.0, np.zeros(len(x))
        if not self.structure.admits(point.theta):
            return OUTSIDE
        try:
            with np.errstate(all="ignore"):
                for cost in terms:
                    value, slope = cost(point)
                    if not value < math.inf:
                        return OUTSIDE
                    total, gradient = total + value, gradient + slope
        except (np.linalg.LinAlgError, InputError):
            return OUTSIDE
        return total, gradient

    def minimize(
        self, terms: Sequence[Term], x: Array, stopping: Stopping, held: Array, *, warm: bool
    ) -> Minimum:
        """`held` marks entries of Θ that stay as they are.

        A `warm` descent goes on with the inverse Hessian of the warm one that ended at x.
        """
        moving = ~held[self.structure.free]
        with np.errstate(all="ignore"):
            found = minimize(
                lambda x: self.evaluate(terms, x),
                x,
                lambda x: self._inverse_metric(x, moving),
                attrs.evolve(stopping, cancelled=lambda: self.is_late),
                self._learnt.get((x.tobytes(), moving.tobytes())) if warm else None,
            )
        if warm:
            self._learnt[found.x.tobytes(), moving.tobytes()] = found.inverse_hessian
        return found

    def each(self, work: Callable[[Array], Minimum], starts: Sequence[Array]) -> list[Minimum]:
        """The outcomes, the best first. They are the same on any number of cores."""
        if self.whole.order < _THREADED_ORDER or len(starts) < 2:
            return sorted(map(work, starts), key=lambda found: found.value)
        with ThreadPoolExecutor(min(len(starts), os.cpu_count() or 1)) as threads:
            try:
                return sorted(threads.map(work, starts), key=lambda found: found.value)
            except KeyboardInterrupt:
                self.budget.interrupted = True
                raise

    def affordable(self, evaluations: int, seconds: float, share: float) -> int:
        """So many evaluations of these nominal `seconds`, or as fit in a share of the time limit.

        Work is counted and not timed, so that a design does not depend on the machine.
        """
        return int(min(evaluations, max(share * self.budget.settings.time_limit / seconds, 8)))

    @property
    def is_late(self) -> bool:
        reserve = (1 - _CLOCK_SHARE) * self.budget.settings.time_limit
        return self.budget.interrupted or self.budget.left < reserve

    def _inverse_metric(self, x: Array, moving: Array) -> Array:
        """Of Gauss and Newton: a step is as long as it changes the loop's frequency response."""
        closed, size = self.at(x).closed(self.whole), self.structure.size
        L, n, (outputs, inputs) = closed.system, closed.system.order, closed.system.D.shape
        left, right = closed.left, closed.right
        D = np.block([[L.D, left[n:]], [right[:, n:], np.zeros((len(right), left.shape[1]))]])
        wide = StateSpace(L.A, np.hstack([L.B, left[:n]]), np.vstack([L.C, right[:, :n]]), D)
        response = Response(damped(L.time.continuous(wide)))
        T = response(response.grid(3))
        out, into = T[:, :outputs, inputs:], T[:, outputs:, :inputs]
        rows, columns = (index[moving] for index in np.nonzero(self.structure.free))
        metric = np.zeros((len(rows), len(rows)))
        for seen, driven in zip(adjoint(out) @ out, into.conj() @ into.swapaxes(1, 2), strict=True):
            metric += (seen[rows][:, rows] * driven[columns][:, columns]).real
        # The determinant of the return difference also shows the modes that the response hides.
        slopes = T[:, outputs + columns, inputs + rows]
        peak = np.abs(T[:, :outputs, :inputs]).max(initial=0.0) or 1.0
        metric = metric / peak**2 + _ON_MODES * (adjoint(slopes) @ slopes).real
        sizes = np.sqrt(np.diag(metric))
        sizes = np.outer(*[np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)] * 2)
        inverse = np.zeros((size, size))
        inverse[np.ix_(moving, moving)] = (
            np.linalg.inv(metric / sizes + 1e-4 * np.eye(len(rows))) / sizes
        )
        return block_diagonal(inverse, np.eye(len(x) - size))
