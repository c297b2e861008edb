"""A program with a frequency inequality z*Mz < 0, imposed where a grid shows it violated."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from iqcore._iqc.frequency_grid import FrequencyGrid
from iqcore._linear.affine import Affine, coefficients_of, unknowns_of
from iqcore._linear.arrays import Array, adjoint
from iqcore._sdp import Effort, Solution
from iqcore._sdp.program import Batch, Program, batches_of
from iqcore._sdp.solve import solve

_ROUNDS, _FIRST_CUTS = 30, 7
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
    grid = FrequencyGrid(signals, np.union1d(omegas, critical))
    spread = np.linspace(0, len(grid.omegas) - 1, _FIRST_CUTS).astype(int)
    grid.cuts += [*critical, *grid.omegas[spread]]
    for round_ in range(_ROUNDS):
        z = grid.samples[grid.is_cut]
        blocks = -adjoint(z) @ (stack[np.r_[0, 1 + used], None] @ z)
        point = solve(Program(costs, (Batch((blocks + adjoint(blocks)) / 2, used), *sides)), effort)
        if point.y is None:
            return Solution(point.status)
        spare = _SPARE * 1.4 ** max(round_ - 6, 0) * stack[0].clip(0)
        M = np.tensordot(np.r_[1, point.y], stack, 1) - spare
        if not len(violated := grid.violated(M)):
            critical[:] = grid.omegas[grid.is_cut & (grid.heights(M) > _ACTIVE)]
            return Solution.of(point, unknowns)
        grid.cuts += grid.omegas[violated].tolist()
    return Solution("broke_down")
