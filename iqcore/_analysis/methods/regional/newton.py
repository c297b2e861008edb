"""Newton's method on log γ plus barriers, within a trust region.

The barriers all have about the weight τ: one for each load, which may pass its bound at a price;
one for the parameters' conditions; and one for the edge at which the Riccati equation ceases to
have a solution. The regularisation is kept at a cost of about τ too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.methods.regional.derivatives import Whitened
from iqcore._analysis.methods.regional.ellipsoid import Ellipsoid, lower_inverse
from iqcore._analysis.methods.regional.pole_barrier import elastic_barrier
from iqcore._analysis.methods.regional.start import positive_parameters
from iqcore._linear.arrays import Array, combined
from iqcore._linear.scaling import powers_of_two
from iqcore._search.budget import Budget

_LARGEST_RADIUS = 4.0
_PREDICTION_RADIUS = 2.0
_TRIES = 12
_FIRST_BENT_STEP = 5
_BENT_ADVANTAGE = 2


@attrs.frozen(eq=False)
class _Quadratic:
    """The cost near a point, for steps in `units`, in which one is a large step.

    `metric` is the trust region's, which is narrow across the barriers. `bending` is what the
    Hessian gains if a step follows `Whitened.bent`.
    """

    gradient: Array
    hessian: Array
    bending: Array
    metric: Array
    units: Array
    by_regularisation: Array


@attrs.frozen(eq=False)
class _Step:
    """`predicted` is the gain of a large step, by the slope. Without a `point`, none succeeded."""

    point: Whitened | None
    gained: float
    predicted: float


@attrs.define(eq=False)
class Descent:
    """The current point, and the weights of the cost.

    `weight` is τ, `penalty` is the price of a load's excess, and `gain_weight` multiplies log γ.
    `positive` marks the parameters that move by factors. `scalings` takes y to the size of the
    multiplier on each p, which is zero only if the whole multiplier is.
    """

    point: Whitened
    weight: float
    penalty: float
    budget: Budget
    positive: Array
    scalings: Array
    gain_weight: float = 1.0
    radii: list[float] = attrs.field(factory=lambda: [1.0, 1.0])

    @classmethod
    def at(
        cls, ellipsoid: Ellipsoid, weight: float, penalty: float, budget: Budget
    ) -> Descent | None:
        point, positive = _whitened(ellipsoid), positive_parameters(ellipsoid.model)
        scalings = -np.diagonal(ellipsoid.model.shrinking, axis1=1, axis2=2)
        scalings = scalings[:, ellipsoid.y @ scalings > 0]
        for stack in ellipsoid.model.conditions:
            if (stack * (1 - np.eye(stack.shape[1]))).any():
                used = stack.any(axis=(1, 2))
                positive &= ~used
                size = np.einsum("ab,jba->j", np.linalg.inv(combined(ellipsoid.y, stack)), stack)
                scalings += np.outer(size, ellipsoid.y @ scalings * scalings[used].any(axis=0))
        return None if point is None else cls(point, weight, penalty, budget, positive, scalings)

    @property
    def ellipsoid(self) -> Ellipsoid:
        return self.point.ellipsoid

    def adopt(self, y: Array, **changes: Any) -> bool:
        """Move to a changed model, balanced afresh, if it has an ellipsoid."""
        now = self.ellipsoid
        t = powers_of_two(np.sqrt(np.diag(now.Q)))
        point = _whitened(attrs.evolve(now.model, **changes).rescaled(t).at(now.K * t, y))
        self.point = point or self.point
        return point is not None

    def settle(self, steps: int) -> None:
        """Take steps until little is to be gained at this weight.

        Steps that are straight in K do best while the gain is low. Once γ falls only as the gain
        grows, the valley is straight in Q and KQ instead, so such a bent step is tried as well.
        """
        next_bent = _FIRST_BENT_STEP
        for index in range(steps):
            if self.budget.spent:
                return
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    quadratic = self._quadratic()
                    step = self._step(quadratic, bent=False)
                    predicted = step.predicted
                    if index >= next_bent or step.point is None:
                        rival = self._step(quadratic, bent=True)
                        won = rival.gained > _BENT_ADVANTAGE * step.gained
                        step, next_bent = (rival, index + 1) if won else (step, index + 3)
                        predicted = max(predicted, rival.predicted)
                    self.point = step.point or self.point
                    retuned = self._retune(quadratic.by_regularisation)
            except (np.linalg.LinAlgError, FloatingPointError):
                return
            if step.point is None or (predicted < 0.3 * self.weight and not retuned):
                return

    def _retune(self, prices: Array) -> bool:
        """Move the regularisation towards a cost of τ, in equal shares. True if it changed."""
        regularisation = self.ellipsoid.model.regularisation
        cost = (prices * regularisation * len(regularisation) / self.weight).clip(1e-300)
        if 1 / 4 < cost.mean() < 2:
            return False
        return self.adopt(
            self.ellipsoid.y, regularisation=regularisation / cost.clip(1 / 8, 30) ** 0.6
        )

    def _step(self, quadratic: _Quadratic, *, bent: bool) -> _Step:
        hessian = quadratic.hessian + quadratic.bending if bent else quadratic.hessian
        curvatures, axes = linalg.eigh(hessian, quadratic.metric, check_finite=False)
        slopes, before = axes.T @ quadratic.gradient, self._cost(self.point)
        predicted = -slopes @ _within(slopes, np.abs(curvatures), _PREDICTION_RADIUS)
        for _ in range(3 if bent else _TRIES):
            move = _within(slopes, np.abs(curvatures), self.radii[bent])
            promised = -slopes @ move - curvatures @ move**2 / 2
            length = float(np.linalg.norm(move))
            trial = self._moved(quadratic.units * (axes @ move), bent=bent)
            gained = -np.inf if trial is None else before - self._cost(trial)
            if gained < 0.25 * promised:
                self.radii[bent] = length / 2.5
            elif gained > 0.7 * promised:
                self.radii[bent] = min(max(self.radii[bent], 2 * length), _LARGEST_RADIUS)
            if gained > 0:
                return _Step(trial, gained, predicted)
        if self.radii[bent] < 1e-4:
            self.radii[bent] = 1.0
        return _Step(None, 0.0, predicted)

    def _moved(self, step: Array, *, bent: bool) -> Whitened | None:
        """Positive parameters move by factors."""
        now, positive = self.ellipsoid, self.positive
        by_gain, by_y = step[: now.K.size].reshape(now.K.shape), step[now.K.size :]
        if bent:
            by_gain = self.point.bent(by_gain, by_y)
        y = now.y + by_y
        y[positive] = now.y[positive] * np.exp(by_y[positive] / now.y[positive])
        return _whitened(now.model.at(now.K + by_gain @ self.point.back, y))

    def _cost(self, point: Whitened) -> float:
        ellipsoid = point.ellipsoid
        cost = self.gain_weight * np.log(ellipsoid.gamma) + self.weight * point.barrier
        for weight, X, _ in self._parameter_barriers(ellipsoid):
            sign, size = np.linalg.slogdet(X)
            cost -= weight * size if sign > 0 else -np.inf
        if poles := ellipsoid.model.poles:
            cost += poles.value(ellipsoid.nominal, self.weight, self.penalty * self.gain_weight)
        return float(cost + self._load_barriers(ellipsoid.loads)[0].sum())

    def _parameter_barriers(self, ellipsoid: Ellipsoid) -> Iterator[tuple[float, Array, Array]]:
        """Terms -weight·log det X, each with the stack of the derivatives of X by y.

        They guard the conditions, and the inequality at infinite frequency. The last term undoes
        their pull towards large scalings and adds a slight one towards small ones, or an actuator
        whose uncertainty is weighed too heavily would stay idle.
        """
        model, y = ellipsoid.model, ellipsoid.y
        rows = sum(stack.shape[1] for stack in model.conditions)
        slight, strong = 0.2 * self.weight * self.gain_weight / max(rows, 1), self.weight / 2
        for stack in model.conditions:
            yield slight, combined(y, stack), stack
        D = model.split(model.signals, ellipsoid.K)[1]
        direct, count = -D.T @ model.shrunk_middles @ D, D.shape[1] - model.disturbances
        yield strong, combined(y, direct) + np.diag(np.arange(D.shape[1]) >= count), direct
        if channels := self.scalings.shape[1]:
            stack = self.scalings[:, :, None] * np.eye(channels)
            yield -strong - slight * (1 + rows / channels), combined(y, stack), stack

    def _load_barriers(self, loads: Array) -> tuple[Array, Array, Array]:
        """The barrier of each load's excess log((1 + load)/2), and its two derivatives."""
        weight, penalty = 0.5 * self.weight / max(len(loads), 1), self.penalty * self.gain_weight
        value, slope, bend = elastic_barrier(np.log((1 + loads) / 2), weight, penalty)
        return value, slope / (1 + loads), (bend - slope) / (1 + loads) ** 2

    def _quadratic(self) -> _Quadratic:
        now = self.ellipsoid
        _, prices, bends = self._load_barriers(now.loads)
        found, on_y = self.point.slopes(prices, self.weight), slice(now.K.size, None)
        gradient, hessian = found.gradient, found.hessian + found.loads.T * bends @ found.loads
        self._add_parameter_terms(gradient[on_y], hessian[on_y, on_y])
        poles = self._add_pole_terms(gradient, hessian)
        loads = now.loads.clip(0.01 * now.loads.max(initial=0.0) or 1e-6)
        on_gain = np.repeat(np.sqrt(loads * now.model.bounds), len(now.Q))
        bend = np.abs(np.diag(hessian)[on_y]).clip(1e-200)
        units = np.r_[on_gain, np.where(self.positive, now.y, 30 * np.sqrt(self.weight / bend))]
        crowding = np.sqrt(2 * len(bends) * bends.clip(0) / self.weight)
        walls = np.vstack([found.closing, crowding[:, None] * found.loads, poles, *self._walls()])
        walls *= units
        square, metric = np.outer(units, units), np.eye(len(units)) + walls.T @ walls
        return _Quadratic(
            gradient * units, hessian * square, found.bending * square, metric, units,
            found.by_regularisation,
        )  # fmt: skip

    def _walls(self) -> Iterator[Array]:
        """Rows that take a step to the relative changes of each condition."""
        now = self.ellipsoid
        for stack in now.model.conditions:
            back = lower_inverse(np.linalg.cholesky(combined(now.y, stack)))
            changes = (back @ stack @ back.T).reshape(len(stack), -1).T * ~self.positive
            yield np.hstack([np.zeros((len(changes), now.K.size)), changes])

    def _add_pole_terms(self, gradient: Array, hessian: Array) -> Array:
        """The derivatives by K of the poles' barrier. Gives its rows for the metric."""
        now, on_gain = self.ellipsoid, slice(self.ellipsoid.K.size)
        if now.model.poles is None:
            return np.zeros((0, len(gradient)))
        A, penalty = self.point.back @ now.nominal @ now.root, self.penalty * self.gain_weight
        slope, bend, walls = now.model.poles.slopes(A, self.point.driven, self.weight, penalty)
        gradient[on_gain] += slope
        hessian[on_gain, on_gain] += bend
        return np.pad(walls, ((0, 0), (0, len(now.y))))

    def _add_parameter_terms(self, gradient: Array, hessian: Array) -> None:
        """The derivatives by y of log γ and of the conditions' barrier, and moving by factors."""
        y, at = self.ellipsoid.y, np.flatnonzero(self.positive)
        for weight, X, stack in self._parameter_barriers(self.ellipsoid):
            relative = np.linalg.inv(X) @ stack
            gradient -= weight * np.trace(relative, axis1=1, axis2=2)
            hessian += weight * np.einsum("iab,jba->ij", relative, relative)
        hessian[at, at] += gradient[at] / y[at]
        gradient[-1] -= self.gain_weight / (2 * y[-1])


def _whitened(ellipsoid: Ellipsoid | None) -> Whitened | None:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            point = ellipsoid and Whitened(ellipsoid)
            return point if point and np.isfinite(point.barrier) else None
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def _within(slopes: Array, curvatures: Array, radius: float) -> Array:
    """The lowest point of a convex quadratic within a ball, along the quadratic's axes."""
    damping = max(1e-12 * curvatures.max(), (np.abs(slopes) / radius - curvatures).max(), 1e-300)
    for _ in range(30):
        move = -slopes / (curvatures + damping)
        length = np.linalg.norm(move)
        if length <= 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / (move**2 / (curvatures + damping)).sum()
    return move
