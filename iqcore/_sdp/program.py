"""The program max cᵀy subject to F₀ + Σ yₖFₖ > 0, and its equilibration."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import attrs
import numpy as np

from iqcore._linear.affine import Affine, Unknown, coefficients_of, evaluate, unknowns_of
from iqcore._linear.arrays import Array, largest, spans

Outcome = Literal[
    "solved",
    "feasible",
    "infeasible",
    "almost_infeasible",
    "stalled",
    "out_of_time",
    "too_large",
    "broke_down",
]
"""``infeasible`` rests on a dual certificate, and ``almost_infeasible`` on a less accurate one.
``stalled`` is an end of progress with neither a point nor a certificate."""


@attrs.frozen(eq=False)
class Batch:
    """Hermitian matrices of one size that must be positive definite.

    `data` has the axes (1 + variables, matrices, size, size), with the constant first.
    `variables` holds the index in y of each of the others.
    """

    data: Array
    variables: Array

    def at(self, y: Array) -> Array:
        return np.tensordot(np.r_[1, y[self.variables]], self.data, 1)


@attrs.frozen(eq=False)
class Program:
    """A maximum below the `floor` is of no use, and may be reported as infeasible."""

    objective: Array
    batches: tuple[Batch, ...]
    floor: float = -math.inf

    def holds(self, y: Array) -> bool:
        try:
            for batch in self.batches:
                np.linalg.cholesky(batch.at(y))
        except np.linalg.LinAlgError:
            return False
        return bool(np.isfinite(y).all())


@attrs.frozen(eq=False)
class Point:
    """A solver's answer. With ``solved`` or ``feasible`` (the gap is still open), y is strictly
    feasible in floating point; otherwise it is None.

    With y come `duals`: for each batch the matrices Z ≥ 0, with the axes (matrices, size, size).
    At ``solved``, c + Σ Re trace(Z Fₖ) and Σ Re trace(Z F(y)) vanish to within the gap, so a change
    dF of the data changes the maximum by Σ Re trace(Z dF(y)).
    """

    status: Outcome
    y: Array | None = None
    duals: tuple[Array, ...] = ()


@attrs.frozen(eq=False)
class Solution:
    """A `Point` by unknown. It is true if there are values, and evaluates expressions."""

    status: Outcome
    values: Mapping[Unknown, Array] | None = None
    duals: Mapping[Affine, Array] = attrs.field(factory=dict)

    @classmethod
    def of(cls, point: Point, unknowns: Sequence[Unknown]) -> Solution:
        """Without the duals. y lists the unknowns' scalars."""
        if point.y is None:
            return cls(point.status)
        where = spans([len(x) for x in unknowns])
        return cls(point.status, {x: point.y[at] for x, at in zip(unknowns, where, strict=True)})

    def __bool__(self) -> bool:
        return self.values is not None

    def __call__(self, expression: Affine) -> Array:
        return evaluate(expression, self.values or {})

    def scalar(self, expression: Affine) -> float:
        return float(self(expression)[0, 0])

    def dual(self, condition: Affine) -> Array:
        """The dual matrix of one of the very objects that were passed as conditions."""
        return self.duals[condition]


def grouped(conditions: Sequence[Affine]) -> list[list[Affine]]:
    """The members of each batch. Small conditions share one, and empty ones are in none."""
    groups: dict[tuple[int, int], list[Affine]] = {}
    for k, condition in enumerate(dict.fromkeys(conditions)):
        if size := condition.shape[0]:
            groups.setdefault((size, k if size > 8 or k == 0 else -1), []).append(condition)
    return list(groups.values())


def batches_of(conditions: Sequence[Affine], unknowns: Sequence[Unknown]) -> list[Batch]:
    """The conditions on y, which lists the unknowns' scalars."""
    where = dict(zip(unknowns, spans([len(x) for x in unknowns]), strict=True))
    index = np.arange(sum(map(len, unknowns)))
    batches = []
    for members in grouped(conditions):
        own = unknowns_of(*members)
        data = np.stack([coefficients_of(member, own) for member in members], axis=1)
        if largest(data - data.swapaxes(2, 3)) > 1e-9 * largest(data):
            raise ValueError("a matrix inequality is not symmetric")
        variables = np.concatenate([index[:0], *(index[where[x]] for x in own)])
        used = data[1:].any(axis=(1, 2, 3))
        data = data[np.r_[True, used]]
        batches.append(Batch((data + data.swapaxes(2, 3)) / 2, variables[used]))
    return batches


def equilibrated(program: Program) -> tuple[Program, Callable[[Point], Point]]:
    """An equivalent program whose rows and variables peak near one, and the way back from it.

    Each variable, and the constant too, takes its scale from the first batch that holds it, so
    the main inequality should come first. Many scalings have this property and the nearest is
    taken, so the caller still has to take the units out of that inequality.
    """
    factors = np.full(1 + len(program.objective), np.nan)
    batches: list[Batch] = []
    weights: list[Array] = []
    for batch in program.batches:
        sizes, at = np.abs(batch.data), np.r_[0, 1 + batch.variables]
        peaks = sizes.max(axis=(1, 2, 3))
        new = np.isnan(factors[at]) & (peaks > 0)
        own, rows = np.fmax(factors[at], 0.0), np.ones(sizes.shape[1:3])
        if new.any():
            rows = _row_scales(sizes, own, rows)
            # A row that holds only new variables takes the typical scale of its matrix.
            held = sizes[~new].any(axis=(0, 3))
            typical = np.log(rows).sum(axis=1) / held.sum(axis=1).clip(1)
            rows = np.where(held, rows, np.exp(typical)[:, None])
            own[new] = 1 / (sizes[new] * (rows[:, :, None] * rows[:, None, :])).max(axis=(1, 2, 3))
        rows = _row_scales(sizes, own, rows)
        weights.append(rows[:, :, None] * rows[:, None, :])
        data = batch.data * weights[-1]
        if new.any():
            own[new] = 1 / np.abs(data[new]).max(axis=(1, 2, 3))
        factors[at[new]] = own[new]
        batches.append(Batch(data * own[:, None, None, None], batch.variables))
    factors = np.nan_to_num(factors, nan=1.0)
    objective = program.objective * factors[1:]
    length = np.linalg.norm(objective) or 1.0

    def back(point: Point) -> Point:
        if point.y is None:
            return point
        duals = tuple(length * w * Z for w, Z in zip(weights, point.duals, strict=True))
        return attrs.evolve(point, y=point.y * (factors[1:] / factors[0]), duals=duals)

    return Program(objective / length, tuple(batches), program.floor * factors[0] / length), back


def _row_scales(sizes: Array, factors: Array, rows: Array) -> Array:
    """Ruiz's iteration from these scales, on the largest that each entry is for any variable."""
    entries = (sizes * factors[:, None, None, None]).max(axis=0)
    for _ in range(8 if entries.any() else 0):
        load = (entries * rows[:, None, :]).max(axis=2) * rows
        rows = rows / np.sqrt(np.where(load > 0, load, 1.0))
    return rows
