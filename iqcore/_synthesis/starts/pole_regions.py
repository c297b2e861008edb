"""Pole regions as LMIs (Chilali and Gahinet, 1996), in either time domain.

The limits are on the exponent s of each mode. In discrete time z = exp(sh), and the limits on
damping and frequency give sets that are not convex. Disks inside them take their place, and lose
nothing as the step h shrinks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from iqcore._analysis.methods.regional.pole_barrier import INSIDE
from iqcore._linear.affine import Affine, block_matrix, diagonal_blocks, plus_transpose
from iqcore._linear.time_domain import TimeDomain
from iqcore._model.problem import Objective

LOOP_MARGINS = (0.05, 5e-3, 5e-4)
"""How far from singular I - Dw is kept, and the reciprocal of a bound on Dw, tried in turn."""


def pole_region(
    change: Affine, Q: Affine, goal: Objective, radius: float | None, time: TimeDomain
) -> Iterator[Affine]:
    """The poles keep to the goal's decay and damping, and their exponents to this radius.

    `change` is AQ, or (A - I)Q in discrete time. Its eigenvalues δ are s, or z - 1.
    """
    h = time.step
    if goal.min_decay:
        decay = goal.min_decay * (1 + INSIDE)
        room = -plus_transpose(change) - (-math.expm1(-2 * decay * h) if h else 2 * decay) * Q
        yield _less_square(room, change, Q) if h else room
    if goal.min_damping:
        cosine = goal.min_damping + INSIDE * (1 - goal.min_damping)
        sine = math.sqrt(1 - cosine**2)
        even, odd = sine * plus_transpose(change), cosine * (change - change.T)
        cone = -block_matrix([[even, odd], [odd.T, even]])
        # The circles that touch the spirals of equal damping at z = 1, and meet them at z < 0.
        root = math.sqrt(2 * sine / (1 + math.exp(-math.pi * cosine / sine)))
        twice = diagonal_blocks(change, change) * root, diagonal_blocks(Q, Q)
        yield _less_square(cone, *twice) if h else cone
    if radius is not None:
        radius *= 1 - INSIDE
        if not h:
            yield within(change, Q, radius)
        else:  # the disk whose diameter is from exp(-radius h) to exp(radius h)
            root = math.exp(-radius * h / 2) / -math.expm1(-radius * h)
            yield _less_square(Q + plus_transpose(change) / 2, change * root, Q)


def within(product: Affine, weight: Affine, bound: float) -> Affine:
    """K has at most this norm, in the metric of `weight`, where `product` is K·weight."""
    return _less_square(weight, product / bound, weight)


def well_posed(DwM: Affine, M: Affine, margin: float) -> list[Affine]:
    """The algebraic loop through the dead zone keeps one of the `LOOP_MARGINS`."""
    return [within(DwM, M, 1 / margin), 2 * (1 - margin) * M - plus_transpose(DwM)]


def _less_square(room: Affine, rows: Affine, Q: Affine) -> Affine:
    """room - rowsᵀ Q⁻¹ rows, as a Schur complement."""
    return block_matrix([[room, rows.T], [rows, Q]])
