"""The units of a `KYPProgram`: scales for its rows that do not depend on those it came in.

The states are taken to be balanced already, so they share one scale, and X counts as one number.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iqcore._linear.arrays import Array, spans
from iqcore._sdp.kyp_program import Condition
from iqcore._sdp.program import Program

_REWEIGHINGS, _SWEEPS = 4, 8


def row_scales(
    program: Program, large: Sequence[Condition], points: Array
) -> tuple[list[Array], float]:
    """For each batch the scales of its rows, and the scale of the objective.

    `program` holds the small unknowns. Its first batches are those of `large`, and then the points.
    """
    n, k = points.shape[1], len(large[0].on_Y.left)
    count = 1 + len(program.objective)
    sizes = [np.abs(batch.data) for batch in program.batches]
    owners = [np.r_[0, 1 + batch.variables] for batch in program.batches]
    for i, condition in enumerate(large):
        left, right = (_by_state(x, n) for x in (condition.on_Y.left, condition.on_Y.right))
        on_Y = left[:, :, None] * np.linalg.norm(right, axis=0) / n**0.5
        on_X = _merged(condition.on_X.left.T @ condition.on_X.right, n)
        halves = np.concatenate([on_X[None], on_Y])[:, None]
        sizes[i] = np.concatenate([_merged(sizes[i], n), np.maximum(halves, halves.swapaxes(2, 3))])
        owners[i] = np.r_[owners[i], count + np.arange(1 + k)]
    if len(points):
        sizes[2] = np.concatenate([sizes[2], np.square(points).sum(axis=1)[None, :, None, None]])
        owners[2] = np.r_[owners[2], count]
    where = spans([count + 1 + k, *(x[0, :, 0].size for x in sizes)])[1:]
    entries, logs = [], []
    for size, owner, at in zip(sizes, owners, where, strict=True):
        unknown, matrix, row, column = found = np.nonzero(size)
        first = at.start + matrix * size.shape[2]
        entries.append(np.array([owner[unknown], first + row, first + column]))
        logs.append(np.log(size[found]))
    shifts = _levelled(np.hstack(entries), np.concatenate(logs), where[0].start, where[-1].stop)
    scales = [
        np.exp(shifts[at] + shifts[0] / 2).reshape(size.shape[1:3])
        for size, at in zip(sizes, where, strict=True)
    ]
    for i in range(len(large)):
        scales[i] = np.hstack([np.repeat(scales[i][:, :1], n - 1, axis=1), scales[i]])
    return scales, np.abs(program.objective * np.exp(shifts[1:count] - shifts[0])).max(initial=0.0)


def _by_state(rows: Array, n: int) -> Array:
    """The first n columns give way to their norm."""
    return np.concatenate(
        [np.linalg.norm(rows[..., :n], axis=-1)[..., None], abs(rows[..., n:])], -1
    )


def _merged(matrices: Array, n: int) -> Array:
    """The same for rows and columns, with the largest norm of a row for the leading block."""
    rows = _by_state(matrices, n)
    merged = _by_state(rows.swapaxes(-1, -2), n)
    merged[..., 0, 0] = rows[..., :n, 0].max(axis=-1)
    return merged


def _levelled(entries: Array, logs: Array, unknowns: int, total: int) -> Array:
    """Shifts that bring logs + shifts[entries].sum(0) near zero, and then to peak at zero.

    Least squares, in which very small entries count less, are followed by Ruiz's iteration.
    """
    shifts: Array = np.zeros(total)
    weights: Array = np.ones(len(logs))
    for _ in range(_REWEIGHINGS):
        normal, right = 1e-9 * np.eye(total), np.zeros(total)
        np.add.at(normal, (entries[:, None], entries[None]), weights)
        np.add.at(right, entries, np.broadcast_to(weights * logs, entries.shape))
        shifts = -np.linalg.solve(normal, right)
        weights = 1 / (1 + np.minimum(logs + shifts[entries].sum(axis=0), 0) ** 2)
    for _ in range(_SWEEPS):
        peaks = np.full(total, -np.inf)
        levels = np.broadcast_to(logs + shifts[entries].sum(axis=0), entries.shape)
        np.maximum.at(peaks, entries, levels)
        shifts -= np.where(np.isfinite(peaks), peaks, 0) / 3
    return shifts
