"""The static compensator v = Hw from a frequency inequality, with no matrix of order n unknown.

The LMI of Grimm and others (2003), in Q = P⁻¹, is by the Kalman–Yakubovich–Popov lemma the dual
frequency inequality

    G_d G_d* - γ² I_e - Σ Γ Π⁻¹ Γ* < 0,

where Γ = [I_q, -G_p] annihilates the signals of a block and Π is its multiplier. For the dead
zone's 2 w*Z(u - w), the inverse holds W = Z⁻* and has no term in w alone, so G_w + G_v H enters
through W and HW. With W = M W₀(ω) for a fixed shape W₀, that is affine in M and HM. Any other block
enters affinely if it is static, or if its Π(ω) is fixed up to a weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from iqcore._analysis.dual.inverse_multipliers import InverseFamily
from iqcore._errors import InputError
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import (
    Affine,
    as_affine,
    block_matrix,
    diagonal_blocks,
    nonnegative,
    patterned,
)
from iqcore._linear.arrays import Array, adjoint
from iqcore._model.controller import Controller
from iqcore._model.factorization import multiplier_of
from iqcore._model.loop import Port
from iqcore._model.problem import Problem
from iqcore._model.uncertainty import centre_of
from iqcore._sdp import Effort, Solution
from iqcore._synthesis.starts.augmentation import Augmentation, static_compensator
from iqcore._synthesis.starts.on_grid import least_on_grid
from iqcore._synthesis.starts.pole_regions import LOOP_MARGINS, well_posed

_TOP = 100.0
"""This multiple of the grid's last finite frequency stands for infinity, where Π may not exist."""


@attrs.frozen(eq=False)
class CompensatedLoop:
    """The response from (p, w, d, v) to (q, u, e), and the frequencies that have mattered."""

    form: Augmentation
    response: FrequencyResponse
    resonances: Array
    critical: list[float] = attrs.field(factory=list)

    @classmethod
    def of(cls, problem: Problem, resonances: Array) -> CompensatedLoop:
        """`resonances` are frequencies for the grid, beside those that the loop suggests."""
        form = static_compensator(problem)
        return cls(form, FrequencyResponse.of(form.loop), resonances)

    @cached_property
    def units(self) -> tuple[Array, Array, Array]:
        """The sizes of w, of the outputs, and of the v that moves those by their size."""
        plain, from_v = np.split(self.response.samples, [-self.form.controls], axis=2)
        inputs, outputs = attrs.evolve(self.response, samples=plain).units
        reach = (np.abs(from_v) / outputs[:, None]).max(axis=(0, 1))
        return inputs[self.form.loop.ports[-1].p], outputs, 1 / np.where(reach > 0, reach, 1.0)

    @cached_property
    def grid(self) -> Array:
        finite = np.union1d(self.response.omegas, self.resonances)[:-1]
        return np.r_[finite, _TOP * finite[-1]]

    def controller(self, H: Array) -> Controller | None:
        """None if it is ill-posed. H may start with zero columns, for the dead zones of rates."""
        K = self.form.fixed
        Bw, Dw = np.vsplit(H[:, -len(K.D) :], [K.order])
        try:
            return attrs.evolve(K, Bw=Bw, Dw=Dw)
        except InputError:
            return None

    def beyond(self, start: Controller, end: Controller) -> Controller | None:
        """The compensator at twice this step."""
        return self.controller(2 * _gain(end) - _gain(start))

    def size(self, K: Controller) -> float:
        """The norm of its H, without units."""
        w, _, v = self.units
        return float(np.linalg.norm(_gain(K) * w[-len(K.D) :] / v[:, None]))


@attrs.frozen(eq=False)
class FixedMultiplier:
    """A sum of IQCs on one block, each at its θ."""

    parts: Sequence[tuple[IQC, Array]]

    @property
    def port(self) -> Port:
        return self.parts[0][0].port

    def __call__(self, omegas: Array) -> Array:
        """Π on (q, p), at frequencies of the continuous image."""
        block = self.port.block
        every = [
            multiplier_of(x.factorization, block, x.middle_at(y), omegas) for x, y in self.parts
        ]
        return np.sum(every, axis=0)


class StaticDesign:
    """The programs for one multiplier of the dead zone. A block that has none is at its centre.

    M is scaled so that its inverse holds the sector's weights at infinite frequency.
    """

    def __init__(
        self,
        loop: CompensatedLoop,
        dead_zone: FixedMultiplier,
        blocks: Sequence[InverseFamily | FixedMultiplier],
    ) -> None:
        self._loop, self._dead_zone, self._blocks = loop, dead_zone, blocks
        form, nw = loop.form, dead_zone.port.block.shape[0]
        on_w = dead_zone(loop.grid)[:, nw:]
        self._weights = -on_w[-1, :, nw:].diagonal().real / 2
        coupled = on_w[:, ~np.tile(np.eye(nw, dtype=bool), 2)].any()
        self._M = nonnegative("M") * np.diag(1 / self._weights) if coupled else nonnegative("M", nw)
        free = form.from_w.copy()
        if coupled or any(iqc.factorization.reads_derivative for iqc, _ in dead_zone.parts):
            free[form.fixed.order :] = False  # neither kind of IQC allows an algebraic loop
        self._has_loop = free[form.fixed.order :].any()
        self._HM = patterned("H", free)
        middles = [_crossed(block_matrix([[self._M], [self._HM]]))]
        self._conditions = [self._M[i, i] for i in range(nw)]
        for block in blocks:
            if isinstance(block, InverseFamily):
                middles.append(-block.N)
                self._conditions += block.conditions
            else:
                self._conditions.append(weight := nonnegative("weight"))
                middles.append(_crossed(weight * -np.eye(sum(block.port.block.shape))))
        self._middle = diagonal_blocks(*middles)

    def best_guarantee(self, effort: Effort) -> tuple[Controller, float] | None:
        """The compensator with the lowest gain, and that gain."""
        square = nonnegative("square")
        found = self._least(square, square, [], effort)
        K = self._controller(found)
        return None if K is None else (K, found.scalar(square) ** 0.5)

    def smallest(self, cost: float, effort: Effort) -> Controller | None:
        """The least H that holds this gain, with I - Dw as far from singular as that allows."""
        (w_units, _, v_units), order = self._loop.units, self._loop.form.fixed.order
        per_w, size = np.diag(1 / w_units), nonnegative("size")
        M, v = per_w @ self._M @ per_w, np.diag(1 / v_units) @ self._HM @ per_w
        small = block_matrix([[M, v.T], [v, size * np.eye(len(v_units))]])
        nu = len(v_units) - order
        DwM = per_w[:, -nu:] @ self._HM[order:, :] @ per_w
        for margin in LOOP_MARGINS if self._has_loop else (0.0,):
            conditions = [small, *well_posed(DwM, M, margin)] if margin else [small]
            if K := self._controller(self._least(size, as_affine(cost**2), conditions, effort)):
                return K
        return None

    def _controller(self, found: Solution) -> Controller | None:
        return self._loop.controller(found(self._HM) / np.diag(found(self._M))) if found else None

    def _signals(self, omegas: Array) -> Array:
        """What the middle matrix is for, then G_d* and I_e, on outputs without units.

        For stability alone, the identity takes the place of G_d*, and only sets a scale.
        """
        form, at, units = self._loop.form, self._dead_zone.port, self._loop.units[1]
        loop, nw = form.loop, at.block.shape[0]
        outputs = np.broadcast_to(np.diag(1 / units), (len(omegas), len(units), len(units)))
        G, from_v = np.split(adjoint(self._loop.response(omegas)) / units, [-form.controls], axis=1)
        Z, on_w = np.split(self._dead_zone(omegas)[:, nw:], 2, axis=2)
        Wu = np.linalg.solve(adjoint(Z), outputs[:, at.q])
        rows = [G[:, at.p] + on_w @ Wu / 2, from_v, self._weights[:, None] * Wu]
        for block in self._blocks:
            q, p = outputs[:, block.port.q], G[:, block.port.p]
            rows.append(np.concatenate([q + centre_of(block.port.block).T @ p, -p], axis=1))
            if isinstance(block, FixedMultiplier):
                rows.append(np.linalg.solve(block(omegas), rows[-1]))
        disturbed = G[:, loop.d.start :] if loop.measure.has_gain else outputs * units
        return np.concatenate([*rows, disturbed, outputs[:, loop.e]], axis=1)

    def _least(
        self, goal: Affine, square: Affine, conditions: Sequence[Affine], effort: Effort
    ) -> Solution:
        form, outputs = self._loop.form, len(self._loop.units[1])
        ne = outputs - form.loop.e.start
        nd = form.problem.plant.size("d") if form.loop.measure.has_gain else outputs
        middle = diagonal_blocks(self._middle, np.eye(nd), square * -np.eye(ne))
        every = [*self._conditions, *conditions, goal]
        try:
            return least_on_grid(
                goal, self._signals, middle, every, self._loop.grid, self._loop.critical, effort
            )
        except np.linalg.LinAlgError:  # a multiplier has no inverse
            return Solution("broke_down")


def _gain(K: Controller) -> Array:
    return np.vstack([K.Bw, K.Dw])


def _crossed(X: Affine) -> Affine:
    """The middle matrix of 2 Re a*Xb, on (a, b)."""
    return block_matrix([[np.zeros((X.shape[0],) * 2), X], [X.T, np.zeros((X.shape[1],) * 2)]])
