"""Lower γ over the gain K and the parameters, by Newton's method along a path of barriers.

The cost is log γ plus three barriers, all of weight τ: for the bounds on the loads, which may be
broken at a price; for the parameters' conditions; and tr(VQ), where V follows the `nearness` of
the Riccati equation to having no solution. The stirring falls with τ.
"""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from iqcore._analysis.budget import Budget
from iqcore._analysis.reach import Reach
from iqcore._analysis.reach_slopes import Whitened
from iqcore._analysis.reach_start import positive_parameters
from iqcore._linear.arrays import Array
from iqcore._linear.balance import powers_of_two

_FIRST_WEIGHT = 0.1
_FALL = 5.0
_STEPS = 60
_EASINGS = 30
_FINES = (3.0, 30.0, 300.0)
import os
DEBUG = os.environ.get("DBG")
COUNT = [0, 0]
env=lambda k,v: float(os.environ.get(k,v))
UP=env('UP',2);YM=env('YM',1)
BW,HV,GG,SW,_FIRST_WEIGHT,_FALL=env("BW",1),env("HV",2),env("GG",0),env("SW",1),env("FW",.1),env("FALL",5)

def descend(start: Reach, gap: float, budget: Budget) -> Iterator[Reach]:
    """Ellipsoids within the bounds, the last of which has a γ about `gap` above the least."""
    path = _Path(start, budget)
    if not path.restore_blocks():
        return
    fines = iter(_FINES[1:])
    stages = max(1, round(np.log(_FIRST_WEIGHT / gap) / np.log(_FALL)))
    for weight in np.geomspace(_FIRST_WEIGHT, gap, stages + 1):
        path.weight = weight
        path.settle()
        while path.reach.loads.max(initial=0.0) >= 1 and (fine := next(fines, None)) is not None:
            path.fine = fine
            path.settle()
        if path.reach.loads.max(initial=0.0) < 1:
            yield path.reach
        COUNT[2:]=[float('%.5g'%path.reach.gamma)]
        if budget.spent:
            return


class _Path:
    """The current point, and the weights of the cost."""

    def __init__(self, reach: Reach, budget: Budget) -> None:
        self.point, self.budget = Whitened(reach), budget
        self.weight, self.fine, self.ambition, self.radius = _FIRST_WEIGHT, _FINES[0], 1.0, 1.0
        self.positive = positive_parameters(reach.model)
        self.scalings = np.flatnonzero(self.positive & (np.trace(reach.model.easing, axis1=1, axis2=2) < 0))

    @property
    def reach(self) -> Reach:
        return self.point.reach

    def restore_blocks(self) -> bool:
        """Grow the blocks to their full size, and move away from the edge after each growth."""
        for _ in range(_EASINGS):
            ease = self.reach.model.ease
            if not ease or self.budget.spent:
                break
            for share in 0.5 ** np.arange(12):
                less = (1 + ease) ** (1 - share) - 1
                if self._adopt(ease=less, y=self.reach.y * (1 + ease) ** (share / 2)):
                    break
            if DEBUG: print("ease", self.reach.model.ease)
            if self.reach.model.ease:
                self.ambition *= 0.5 if share < 0.5 else 1.0
                self.settle(8)
        self.ambition = 1.0
        return not self.reach.model.ease

    def _restir(self, prices: Array) -> bool:
        """Let the stirring cost about τ, in equal shares for the states. True if it changed."""
        stirring = self.reach.model.stirring
        cost = (prices * stirring * len(stirring) / (SW*self.weight)).clip(1e-300)
        if 1 / 4 < cost.mean() < 2 and np.median(cost) > 0.1:
            return False
        return self._adopt(stirring=stirring / cost.clip(1 / 8, 30)**env('SE',.6))

    def _adopt(self, y: Array | None = None, **changes: float | Array) -> bool:
        """Move to a changed model, balanced afresh, if it has an ellipsoid."""
        now = self.reach
        t = powers_of_two(np.sqrt(np.diag(now.Q)))
        model = attrs.evolve(now.model, **changes).rescaled(t)  # type: ignore[arg-type]
        point = _whitened(model.at(now.K * t, now.y if y is None else y))
        COUNT[1] += 1
        self.point = point or self.point
        return point is not None

    def settle(self, steps: int = _STEPS) -> None:
        """Take Newton steps until little is to be gained at this weight."""
        for _ in range(steps):
            try:
                if self.budget.spent or not self._step():
                    return
            except np.linalg.LinAlgError:
                return

    def _step(self) -> bool:
        """One step within a trust region. False if no more are needed, or none succeeds."""
        gradient, hessian, units, stirring_prices = self._quadratic()
        curvatures, axes = np.linalg.eigh(hessian)
        slopes, before = axes.T @ gradient, self._cost(self.point)
        COUNT[0] += 1
        for _ in range(12):
            move = _within(slopes, np.abs(curvatures), self.radius)
            promised, length = -slopes @ move - curvatures @ move**2 / 2, np.linalg.norm(move)
            trial = self._moved(units * (axes @ move))
            COUNT[1] += 1
            gained = -np.inf if trial is None else before - self._cost(trial)
            if DEBUG and not gained>0: print('   x', '%.1e %.1e'%(length,promised), trial and (trial.reach.loads.max(), trial.barrier))
            if gained < 0.25 * promised:
                self.radius = length / 2.5
            elif gained > 0.7 * promised:
                self.radius = min(max(self.radius, 2 * length), 4.0)
            if trial is not None and gained > 0:
                self.point = trial
                outlook = _within(slopes, np.abs(curvatures), 1.0)
                if DEBUG: print(f"w {self.weight:.1e} g {self.reach.gamma:.5g} gained {gained:.1e} prom {promised:.1e} out {-slopes@outlook:.1e} len {length:.1e} tries {_} bar {trial.barrier:.1f} stir {stirring_prices@self.reach.model.stirring:.1e} neg {curvatures[0]:.0e}", self.reach.loads.round(3))
                return self._restir(stirring_prices) or bool(-slopes @ outlook > 0.3 * self.weight)
        self.radius = 1.0
        return False

    def _moved(self, step: Array) -> Whitened | None:
        """Positive parameters move by factors."""
        now = self.reach
        by_gain, by_y = np.split(step, [now.K.size])
        y = now.y + by_y
        y[self.positive] = now.y[self.positive] * (np.exp(by_y[self.positive] / now.y[self.positive]) if YM==1 else 1/(1-by_y[self.positive] / now.y[self.positive]).clip(.1))
        return _whitened(now.model.at(now.K + by_gain.reshape(now.K.shape) @ self.point.back, y))

    def _cost(self, point: Whitened) -> float:
        reach = point.reach
        inside = sum(np.linalg.slogdet(X)[1] for X, _ in _conditions(reach))
        inside -= UP * np.log(reach.y[self.scalings]).sum()
        cost = self.ambition * np.log(reach.gamma) + BW*self.weight * point.barrier
        return float(cost + self._fines(reach.loads)[0].sum() - self._condition_weight * inside)

    @property
    def _condition_weight(self) -> float:
        rows = sum(stack.shape[1] for stack in self.reach.model.conditions)
        return 0.2 * self.weight * self.ambition / max(rows, 1)

    def _fines(self, loads: Array) -> tuple[Array, Array, Array]:
        """The barrier of each load, and its two derivatives.

        For the excess g = log((1 + load)/2), it is the least of fine·s - τ log(s (s - g)) over s.
        """
        weight, fine = 0.5 * self.weight / max(len(loads), 1), self.fine * self.ambition
        excess, a = np.log((1 + loads) / 2), 2 * weight / fine
        root = np.hypot(excess, a)
        large, small = (a + root + np.abs(excess)) / 2, (a + a**2 / (root + np.abs(excess))) / 2
        broken, room = np.where(excess > 0, large, small), np.where(excess > 0, small, large)
        slope, bend = weight / room, weight / (room**2 + broken**2)
        value = fine * broken - weight * np.log(large * small)
        return value, slope / (1 + loads), (bend - slope) / (1 + loads) ** 2

    def _quadratic(self) -> tuple[Array, Array, Array, Array]:
        """The cost's gradient and Hessian, in units in which a step of one is a large step."""
        point, now = self.point, self.reach
        _, prices, bends = self._fines(now.loads)
        found = point.slopes(prices, BW*self.weight)
        gradient, hessian = found.gradient, found.hessian + found.loads.T * bends @ found.loads
        on_y = slice(now.K.size, None)
        for X, stack in _conditions(now):
            relative = np.linalg.inv(X) @ stack
            gradient[on_y] -= self._condition_weight * np.trace(relative, axis1=1, axis2=2)
            hessian[on_y, on_y] += self._condition_weight * np.einsum("iab,jba->ij", relative, relative)
        at = now.K.size + self.scalings
        gradient[at] += UP * self._condition_weight / now.y[self.scalings]
        hessian[at, at] -= UP * self._condition_weight / now.y[self.scalings] ** 2
        gradient[-1] -= self.ambition / (2 * now.y[-1])
        hessian[-1, -1] += self.ambition / (2 * now.y[-1] ** 2)
        hessian[-1, -1] += (YM-1)*self.ambition / (2 * now.y[-1] ** 2)
        by_factors = now.K.size + np.flatnonzero(self.positive)
        hessian[by_factors, by_factors] += YM*gradient[by_factors] / now.y[self.positive]
        loads = now.loads.clip(0.01 * now.loads.max(initial=0.0) or 1e-6)
        units = np.r_[np.repeat(np.sqrt(loads * now.model.bounds), len(now.Q)), now.y]
        free = now.K.size + np.flatnonzero(~self.positive)
        units[free] = np.sqrt(self.weight / np.abs(hessian[free, free]).clip(1e-200))
        return gradient * units, hessian * np.outer(units, units), units, found.by_stirring


def _whitened(reach: Reach | None) -> Whitened | None:
    try:
        point = reach and Whitened(reach)
        return point if point and np.isfinite(point.barrier) else None
    except np.linalg.LinAlgError:
        return None


def _conditions(reach: Reach) -> list[tuple[Array, Array]]:
    return [(np.tensordot(reach.y, stack, 1), stack) for stack in reach.model.conditions]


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
