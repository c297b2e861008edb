"""The frequency inequality Σ z*Mz + e*e - t d*d < 0, imposed where it is found violated."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.task import Task
from iqcore._iqc.frequency_grid import FrequencyGrid
from iqcore._iqc.inequality import Inequality, Weights
from iqcore._iqc.parameters import Parameters
from iqcore._linear.affine import Affine, coefficients_of, nonnegative, unknowns_of
from iqcore._linear.arrays import Array, adjoint, spans
from iqcore._linear.response import Response, highest_peaks, spectral_norms
from iqcore._sdp import Effort, Outcome, Solution
from iqcore._sdp.program import Batch, Point, Program, batches_of
from iqcore._sdp.solve import solve

_ROUNDS = 40
_LEAST_MARGIN = 0.05
"""Between the cuts, as a share of the margin at them."""
_REMEMBERED = 16
_FIRST_ENTRIES = 10**6
"""Beyond this much data, a cut on a guess costs more than the round that it may save."""


@attrs.frozen(eq=False)
class Candidate:
    """Parameters y, the weight t on d*d, and the weight (just under one) on e*e."""

    y: Array
    t: float
    share: float
    duals: tuple[tuple[float, Array], ...] = ()
    """The frequency and the dual matrix of each cut."""


class Cuts(FrequencyGrid):
    """The grid of a task's inequality, and the program that its cuts make."""

    def __init__(self, task: Task, signals: Inequality, space: Parameters) -> None:
        """`signals` is the task's, which is centred so that its dynamics are stable."""
        self._signals, self._space, self._units = signals, space, task.response.units[0]
        system = signals.system(signals.signals())
        loop = task.response.loop
        if system.order == loop.system.order and not loop.measure.impulsive:
            self.response = task.response.at.seen_by(system.C, system.D)
        else:
            self.response = Response(system)
        *self._filtered, self._e, self._d = spans([len(s) for s in signals.signals()])
        super().__init__(self.response, self.response.grid())
        t = nonnegative("t")
        self._conditions = batches_of([t, *space.conditions()], [space.unknown, *unknowns_of(t)])
        self._solved: dict[object, Point] = {}
        self._blocks = np.zeros((len(space) + 2, 0, system.shape[1], system.shape[1]), complex)
        self._impose(self._first_cuts())
        self._critical = task.critical
        self.extend(np.array(task.critical))
        known = np.isin(self.omegas, task.critical) & ~self.is_cut
        if known.any():
            self._impose(np.flatnonzero(known))

    def _first_cuts(self) -> Array:
        last = len(self.omegas) - 1
        found = [np.array([0, last])]
        found += [
            highest_peaks(spectral_norms(self.samples[:, at] * self._units), 2)
            for at in (*self._filtered, self._e)
        ]
        found.append(np.linspace(0, last, 3 + min(len(self._space) // 4, 20)).astype(int))
        every = np.unique(np.concatenate(found))
        most = max(_FIRST_ENTRIES // (len(self._blocks) * len(self._units) ** 2), 6)
        if len(every) <= most:
            return every
        peaks = highest_peaks(spectral_norms(self.samples[:, self._e] * self._units), 2)
        spread = every[np.linspace(0, len(every) - 1, most - len(peaks)).astype(int)]
        return np.union1d(peaks, spread)

    def _impose(self, indices: Array) -> None:
        samples = self.samples[indices] * self._units
        e, d = samples[:, self._e], samples[:, self._d]
        blocks = np.zeros((len(self._blocks), len(indices), *self._blocks.shape[2:]), complex)
        blocks[0], blocks[-1] = -adjoint(e) @ e, adjoint(d) @ d
        for k, (iqc, at) in enumerate(zip(self._space.iqcs, self._filtered, strict=True)):
            z = samples[:, at]
            wide = z.transpose(1, 0, 2).reshape(z.shape[1], -1)
            Mz = (iqc.middle @ wide.real + 1j * (iqc.middle @ wide.imag)).reshape(
                len(iqc.middle), z.shape[1], len(z), z.shape[2]
            )
            blocks[1:-1] -= self._space.by_unknown(k, adjoint(z) @ Mz.transpose(0, 2, 1, 3))
        self._blocks = np.concatenate([self._blocks, (blocks + adjoint(blocks)) / 2], axis=1)
        self.cuts += self.omegas[indices].tolist()

    def weights(self, at: Candidate) -> Weights:
        pairs = zip(self._space.iqcs, self._space.thetas(at.y), strict=True)
        return Weights([iqc.middle_at(theta) for iqc, theta in pairs], at.share, at.t)

    def middle(self, at: Candidate) -> Array:
        return self._signals.middle(self.weights(at))

    def cut(self, at: Candidate) -> bool:
        """Impose the inequality where these numbers violate it, if they do."""
        if len(violated := self.violated(self.middle(at), _LEAST_MARGIN)):
            self._impose(violated)
            self._critical[:] = [*self._critical, *self.omegas[violated]][-_REMEMBERED:]
        return bool(len(violated))

    def settle(self, effort: Effort, ceiling: float, *, minimise: bool) -> Candidate | Outcome:
        """Solve and cut until the inequality holds on the grid, or the gain passes `ceiling`."""
        costs = np.zeros(len(self._space) + 1)
        costs[-1] = -float(minimise)
        floor = -(ceiling**2) if minimise else -math.inf
        for round_ in range(_ROUNDS):
            if (key := (len(self.cuts), effort.gap, floor, minimise)) not in self._solved:
                main = Batch(self._blocks, np.arange(len(costs)))
                self._solved = {
                    key: solve(Program(costs, (main, *self._conditions), floor), effort)
                }
            point = self._solved[key]
            if point.y is None:
                return point.status
            if (
                minimise
                and point.status == "solved"
                and point.y[-1] * (1 - effort.gap) > ceiling**2
            ):
                return "infeasible"
            # Cuts that keep coming are stopped by giving up a little more of the optimum.
            spare = effort.gap * 1.4 ** max(round_ - 6, 0) if minimise else 0.9
            duals = point.duals[0] * np.outer(self._units, self._units)
            cuts = tuple(zip(self.cuts, duals, strict=True))
            candidate = Candidate(point.y[:-1], float(point.y[-1]), 1 - min(spare, 0.9), cuts)
            if not self.cut(candidate):
                return candidate
        return "broke_down"

    def maximize(
        self, goal: Affine, on_d: Affine, conditions: Sequence[Affine], effort: Effort, floor: float
    ) -> Solution:
        """Solve once, under further conditions, and with this expression as the weight on d*d."""
        own = self._space.unknown
        unknowns = list(dict.fromkeys([own, *unknowns_of(goal, on_d, *conditions)]))
        shares = coefficients_of(on_d, unknowns)[1:, 0, 0]
        used = np.flatnonzero(shares)
        data = np.concatenate(
            [self._blocks[:-1], np.multiply.outer(shares[used], self._blocks[-1])]
        )
        main = Batch(data, np.r_[np.arange(len(own)), used])
        batches = main, *batches_of([*conditions, *self._space.conditions()], unknowns)
        costs = coefficients_of(goal, unknowns)[1:, 0, 0]
        return Solution.of(solve(Program(costs, batches, floor), effort), unknowns)
