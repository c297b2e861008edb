"""A family of integral quadratic constraints, as data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.affine import (
    Affine,
    Unknown,
    as_affine,
    coefficients_of,
    evaluate,
    unknowns_of,
)
from iqcore._linear.arrays import Array, largest, real_array
from iqcore._linear.statespace import StateSpace


def _filter(value: Any) -> StateSpace:
    return value if isinstance(value, StateSpace) else StateSpace.static(value)


def _constraints(values: Iterable[Any]) -> tuple[Affine, ...]:
    return tuple(as_affine(value) for value in values)


def _terminal_cost(value: Any) -> Affine | None:
    return None if value is None else as_affine(value)


def _levels(value: Any) -> Array | None:
    return None if value is None else real_array(value, "levels").reshape(-1)


@final
@attrs.frozen(eq=False)
class Factorization:
    """The claim that ∫ zᵀ M(θ) z dt ≥ 0, where z = Ψ(q, p) and Ψ starts at rest.

    Attributes
    ----------
    filter
        The stable system Ψ, or a matrix. Its input stacks q and p, then dq/dt if
        `reads_derivative`, then r if `levels` is given.
    middle
        The symmetric matrix M(θ), made with the builders of `iqcore.authoring`.
    hard
        Whether the integral is nonnegative over every horizon [0, T]. If not, it is claimed over
        [0, ∞) for square-integrable q.
    constraints
        Matrices that θ must keep positive semidefinite, beside the signs of the builders.
    terminal_cost
        A matrix Z(θ) on the filter's state ψ such that ∫₀ᵀ zᵀMz dt + ψ(T)ᵀ Z ψ(T) ≥ 0 for every
        T. It lets a soft constraint take part in a regional claim.
    reads_derivative
        Whether Ψ reads dq/dt. The claim is then for a q that starts at zero.
    levels
        Makes the constraint regional. Ψ also reads a signal r, with one entry for each channel,
        which the analysis chooses; the claim holds for as long as each |rᵢ| ≤ levels[i]. The
        signal r may enter only through terms -2 λᵢ(θ) pᵢ rᵢ with λᵢ ≥ 0.
    """

    filter: StateSpace = attrs.field(converter=_filter)
    middle: Affine = attrs.field(converter=as_affine)
    hard: bool = attrs.field(kw_only=True)
    constraints: tuple[Affine, ...] = attrs.field(default=(), converter=_constraints, kw_only=True)
    terminal_cost: Affine | None = attrs.field(default=None, converter=_terminal_cost, kw_only=True)
    reads_derivative: bool = attrs.field(default=False, kw_only=True)
    levels: Array | None = attrs.field(default=None, converter=_levels, kw_only=True)

    def middle_at(self, parameters: Mapping[str, Any]) -> Array:
        """M(θ), given each named parameter as a matrix."""
        return evaluate(self.middle, {x: coordinates(x, parameters) for x in parameters_of(self)})


def _expressions(f: Factorization) -> dict[str, Affine]:
    named = {"middle": f.middle} | {f"constraints[{i}]": c for i, c in enumerate(f.constraints)}
    return named if f.terminal_cost is None else named | {"terminal_cost": f.terminal_cost}


def parameters_of(f: Factorization) -> list[Unknown]:
    """The parameters, in the order of their names."""
    return sorted(unknowns_of(*_expressions(f).values()), key=lambda x: x.name)


def conditions_of(f: Factorization) -> list[Affine]:
    """Every matrix that admissible parameters keep positive semidefinite."""
    signs = [c for x in parameters_of(f) for c in x.conditions()]
    return signs + [c for c in f.constraints if c.shape[0]]


def coordinates(unknown: Unknown, parameters: Mapping[str, Any]) -> Array:
    """The scalars of an unknown, read from its matrix. They are copied, never computed."""
    field = f"parameter {unknown.name!r}"
    if unknown.name not in parameters:
        raise InputError(f"{field}: is missing")
    matrix = real_array(parameters[unknown.name], field)
    flat = unknown.basis.reshape(len(unknown), int(np.prod(unknown.basis.shape[1:])))
    if matrix.size != flat.shape[1]:
        raise InputError(f"{field}: has shape {matrix.shape}, and needs {unknown.basis.shape[1:]}")
    scalars = matrix.reshape(-1)[flat.argmax(axis=1)] if len(flat) else np.zeros(0)
    if not np.array_equal(scalars @ flat, matrix.reshape(-1)):
        raise InputError(f"{field}: lacks its diagonal, symmetric or skew structure")
    return scalars


def structural_fault(f: Factorization, shape: tuple[int, int]) -> str | None:
    """What is wrong with the shapes, symmetry or filter of a factorization for a block."""
    rows, columns = shape
    inputs = rows + columns * (1 + f.reads_derivative) + (0 if f.levels is None else rows)
    if f.filter.shape[1] != inputs:
        return f"filter: has {f.filter.shape[1]} inputs, and needs {inputs}"
    if f.levels is not None and (len(f.levels) != rows or not (f.levels > 0).all()):
        return f"levels: needs {rows} positive numbers"
    if f.filter.order and f.filter.poles().real.max() >= 0:
        return "filter: is not stable"
    unknowns = parameters_of(f)
    if len({x.name for x in unknowns}) != len(unknowns):
        return "two parameters have the same name"
    sizes = {"middle": f.filter.shape[0], "terminal_cost": f.filter.order}
    for name, expression in _expressions(f).items():
        size = sizes.get(name, expression.shape[0])
        if expression.shape != (size, size):
            return f"{name}: has shape {expression.shape}, and needs {(size, size)}"
        stacked = coefficients_of(expression, unknowns)
        if not np.isfinite(stacked).all():
            return f"{name}: holds NaN or infinity"
        if largest(stacked - stacked.transpose(0, 2, 1)) > 1e-12 * largest(stacked):
            return f"{name}: is not symmetric"
    return None
