"""The program max cᵀy subject to F₀ + Σ yₖFₖ > 0, and its equilibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import attrs
import numpy as np

from iqcore._linear.affine import Affine, Unknown, coefficients_of, evaluate, unknowns_of
from iqcore._linear.arrays import Array, spans

Outcome = Literal["solved", "feasible", "infeasible", "out_of_time", "too_large", "broke_down"]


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
    objective: Array
    batches: tuple[Batch, ...]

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
    feasible in floating point; otherwise it is None."""

    status: Outcome
    y: Array | None = None


@attrs.frozen(eq=False)
class Solution:
    """A `Point` by unknown. It is true if there are values, and evaluates expressions."""

    status: Outcome
    values: Mapping[Unknown, Array] | None = None

    def __bool__(self) -> bool:
        return self.values is not None

    def __call__(self, expression: Affine) -> Array:
        return evaluate(expression, self.values or {})

    def scalar(self, expression: Affine) -> float:
        return float(self(expression)[0, 0])


def batches_of(conditions: Sequence[Affine], unknowns: Sequence[Unknown]) -> list[Batch]:
    """The conditions on y, which lists the unknowns' scalars. Small ones share a batch."""
    where = dict(zip(unknowns, spans([len(x) for x in unknowns]), strict=True))
    index = np.arange(sum(map(len, unknowns)))
    groups: dict[tuple[int, int], list[Affine]] = {}
    for k, condition in enumerate(conditions):
        size = condition.shape[0]
        groups.setdefault((size, k if size > 8 or k == 0 else -1), []).append(condition)
    batches = []
    for (size, _), members in groups.items():
        own = unknowns_of(*members)
        data = np.stack([coefficients_of(member, own) for member in members], axis=1)
        if not np.allclose(
            data, data.swapaxes(2, 3), rtol=0, atol=1e-9 * np.abs(data).max(initial=0)
        ):
            raise ValueError("a matrix inequality is not symmetric")
        variables = np.concatenate([index[:0], *(index[where[x]] for x in own)])
        used = data[1:].any(axis=(1, 2, 3))
        if size:
            data = data[np.r_[True, used]]
            batches.append(Batch((data + data.swapaxes(2, 3)) / 2, variables[used]))
    return batches


def equilibrated(program: Program, sweeps: int = 25) -> tuple[Program, Array]:
    """An equivalent program with rows and variables of like size, and the factors on its y.

    Each variable, and the constant too, takes its scale from the first batch that holds it, so
    the main inequality should come first.
    """
    factors = np.full(1 + len(program.objective), np.nan)
    batches = []
    for batch in program.batches:
        squares, at = np.abs(batch.data) ** 2, np.r_[0, 1 + batch.variables]
        new = np.isnan(factors[at]) & squares.any(axis=(1, 2, 3))
        own, rows = np.nan_to_num(factors[at], nan=1.0), np.ones(squares.shape[1:3])
        flat = squares.reshape(len(at), -1)
        for _ in range(sweeps):
            entries = (own @ flat).reshape(squares.shape[1:])
            for _ in range(2):
                load = (entries * rows[:, None, :]).sum(axis=2) * rows
                load[load == 0] = 1
                rows /= np.sqrt(load)
            totals = (flat @ (rows[:, :, None] * rows[:, None, :]).reshape(-1) * own)[new]
            totals *= len(at) / rows.size
            own[new] /= totals
            if np.abs(np.log(np.r_[totals, load.reshape(-1)])).max() < 0.3:
                break
        factors[at[new]] = own[new]
        weights = np.sqrt(own)[:, None, None, None] * np.sqrt(rows[:, :, None] * rows[:, None, :])
        batches.append(Batch(batch.data * weights, batch.variables))
    factors = np.sqrt(np.nan_to_num(factors, nan=1.0))
    objective = program.objective * factors[1:]
    scaled = Program(objective / (np.linalg.norm(objective) or 1.0), tuple(batches))
    return scaled, factors[1:] / factors[0]
