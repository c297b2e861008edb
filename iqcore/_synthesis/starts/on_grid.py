"""A program with a frequency inequality z*Mz < 0, imposed where a grid shows it violated."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from iqcore._linear.affine import Affine, coefficients_of, unknowns_of
from iqcore._linear.arrays import Array, adjoint, spans
from iqcore._linear.response import around, summits
from iqcore._sdp import Effort, Solution
from iqcore._sdp.program import Batch, Program, batches_of
from iqcore._sdp.solve import solve

_ROUNDS, _CUTS_A_ROUND, _FIRST_CUTS, _ZOOMS = 30, 8, 7, 3
_SPARE = 1e-3
"""The share of the positive constant terms by which the inequality may fail between the cuts."""
_ACTIVE = -0.02


def least_on_grid(
    goal: Affine, signals: Callable[[Array], Array], middle: Affine, conditions: Sequence[Affine],
    omegas: Array, critical: list[float], effort: Effort,
) -> Solution:  # fmt: skip
    """Minimise the goal. The `critical` frequencies start as cuts, and become the active ones."""
    unknowns = unknowns_of(middle, *conditions)
    stack, sides = coefficients_of(middle, unknowns), batches_of(conditions, unknowns)
    used = np.flatnonzero(stack[1:].any(axis=(1, 2)))
    costs = -coefficients_of(goal, unknowns)[1:, 0, 0]
    omegas = np.union1d(omegas, critical)
    z, imposed = signals(omegas), np.isin(omegas, critical)
    imposed[np.linspace(0, len(omegas) - 1, _FIRST_CUTS).astype(int)] = True
    for round_ in range(_ROUNDS):
        blocks = -adjoint(z[imposed]) @ (stack[np.r_[0, 1 + used], None] @ z[imposed])
        point = solve(Program(costs, (Batch((blocks + adjoint(blocks)) / 2, used), *sides)), effort)
        if point.y is None:
            return Solution(point.status)
        spare = _SPARE * 1.4 ** max(round_ - 6, 0) * stack[0].clip(0)
        M = np.tensordot(np.r_[1, point.y], stack, 1) - spare
        for zoom in range(_ZOOMS + 1):
            heights = _heights(z, M)
            tops = summits(heights, 3 * _CUTS_A_ROUND)
            bad = tops[(heights[tops] > 0) & ~imposed[tops]][:_CUTS_A_ROUND]
            if (len(bad) and zoom) or zoom == _ZOOMS:
                break
            new = around(omegas, tops[:_CUTS_A_ROUND])
            order = np.argsort(np.r_[omegas, new])
            omegas, z = np.r_[omegas, new][order], np.concatenate([z, signals(new)])[order]
            imposed = np.r_[imposed, np.zeros(len(new), bool)][order]
        if not len(bad):
            critical[:] = omegas[imposed & (heights > _ACTIVE)]
            where = zip(unknowns, spans([len(x) for x in unknowns]), strict=True)
            return Solution(point.status, {x: point.y[at] for x, at in where})
        imposed[bad] = True
    return Solution("broke_down")


def _heights(z: Array, M: Array) -> Array:
    """The largest eigenvalue of z*Mz at each frequency, as a share of the sizes of its terms."""
    Mz = M @ z
    sizes = np.abs((z.conj() * Mz).real).sum(axis=1)
    scales = np.where(sizes > 0, sizes, 1.0) ** -0.5
    return np.linalg.eigvalsh(adjoint(z) @ Mz * scales[:, :, None] * scales[:, None])[:, -1]
