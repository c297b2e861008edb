"""A family of integral quadratic constraints, as data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import FactorizationError, InputError
from iqcore._linear.affine import (
    Affine,
    Unknown,
    as_affine,
    coefficients_of,
    evaluate,
    unknowns_of,
)
from iqcore._linear.arrays import EPS, Array, adjoint, largest, real_array, real_number, selectors
from iqcore._linear.convert import as_statespace
from iqcore._linear.response import Response
from iqcore._linear.spectral import PADDING, input_sizes, is_positive, j_spectral_factor
from iqcore._linear.statespace import StateSpace, from_rows
from iqcore._linear.time_domain import TimeDomain, time_domain
from iqcore._model.fields import require_type
from iqcore._model.uncertainty import Uncertainty


def _filter(value: Any) -> StateSpace:
    return as_statespace(value, "filter")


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
    sample_time
        If it is given, Ψ is a discrete system, and each integral is a sum over the steps before
        T. The library sets it from the context for which it asked.
    """

    filter: StateSpace = attrs.field(converter=_filter)
    middle: Affine = attrs.field(converter=as_affine)
    hard: bool = attrs.field(kw_only=True)
    constraints: tuple[Affine, ...] = attrs.field(default=(), converter=_constraints, kw_only=True)
    terminal_cost: Affine | None = attrs.field(default=None, converter=_terminal_cost, kw_only=True)
    reads_derivative: bool = attrs.field(default=False, kw_only=True)
    levels: Array | None = attrs.field(default=None, converter=_levels, kw_only=True)
    sample_time: float | None = attrs.field(default=None, kw_only=True)

    @property
    def _time(self) -> TimeDomain:
        return time_domain(self.sample_time)

    def middle_at(self, parameters: Mapping[str, Any] | None = None) -> Array:
        """M(θ), given each named parameter as a matrix."""
        return evaluate(self.middle, _values(self, parameters))

    def at(self, parameters: Mapping[str, Any] | None = None) -> Factorization:
        """The one constraint that these parameters pick. They must be admissible."""
        values = _values(self, parameters)
        for condition in conditions_of(self):
            levels = np.linalg.eigvalsh(evaluate(condition, values))
            if levels[0] < -1e-12 * largest(levels):
                names = ", ".join(repr(x.name) for x in unknowns_of(condition))
                raise InputError(
                    f"parameters: are not admissible; a matrix that must be positive semidefinite "
                    f"has the eigenvalue {levels[0]:.3g} (it depends on {names or 'none of them'})"
                )
        cost = None if self.terminal_cost is None else evaluate(self.terminal_cost, values)
        middle = evaluate(self.middle, values)
        return attrs.evolve(self, middle=middle, constraints=(), terminal_cost=cost)

    def j_spectral(
        self,
        block: Uncertainty,
        parameters: Mapping[str, Any] | None = None,
        *,
        alpha: float = 1.0,
        epsilon: float = PADDING,
    ) -> Factorization:
        """The same multiplier with the middle diag(I, -I), and a filter with a stable inverse.

        It is marked hard only where that follows, as it does in continuous time if Π₁₁ > 0 and
        Π₂₂ < 0. Otherwise it has a terminal cost if this factorization is hard or has one.

        Parameters
        ----------
        block, parameters
            The block that this factorization was made for, and admissible parameters.
        alpha
            If dq/dt is read, the filter is invertible from (v, p), where v = dq/dt + alpha q.
        epsilon
            Where Π(∞) is singular, this share of the size of Π is added on its null space.
            Raising a multiplier keeps it valid.

        Raises
        ------
        FactorizationError
            If there is no such factor, or the constraint is regional.
        """
        fixed, (rows, columns) = _fixed(self, block, parameters, "J-spectral"), block.shape
        system, M, inputs = fixed.filter, fixed.middle_at(), np.eye(rows + columns)
        if self.reads_derivative:
            system, inputs = _behind_lag(system, block.shape, real_number(alpha, "alpha", above=0))
        image = self._time.continuous(system)
        factor = j_spectral_factor(image, M, real_number(epsilon, "epsilon", at_least=0))
        Psi, J = self._time.from_continuous(factor.filter), factor.signature
        # The two integrals over [0, T] differ by ψ(T)ᵀ X ψ(T).
        cost = -factor.riccati if self.hard or fixed.terminal_cost is not None else None
        if cost is not None and fixed.terminal_cost is not None:
            own = slice(system.order - self.filter.order, None)
            cost[own, own] += evaluate(fixed.terminal_cost, {})
        hard = (cost is not None and bool((np.linalg.eigvalsh(cost) <= 0).all())) or (
            self.sample_time is None
            and is_positive(Psi[:, :columns], J)
            and is_positive(Psi[:, columns:], -J)
        )
        cost = None if hard else cost
        return attrs.evolve(fixed, filter=Psi @ inputs, middle=J, hard=hard, terminal_cost=cost)

    def triangular(
        self, block: Uncertainty, parameters: Mapping[str, Any] | None = None, *, gain: float = 1.0
    ) -> Factorization:
        """The form (‖z₁‖² - ‖z₂‖²) / gain with z₂ = p, which is never below this multiplier.

        Where zᵀMz = 2 pᵀy, it has z₁ = p + gain·y, and exceeds zᵀMz by gain·‖y‖². Of any terms
        without p, the positive ones become further rows of z₁ and the negative ones are dropped.
        So it is hard, or has a terminal cost, just as this factorization does.

        Raises
        ------
        FactorizationError
            If the constraint is regional.
        """
        fixed, (rows, columns) = _fixed(self, block, parameters, "triangular"), block.shape
        a, system, n = real_number(gain, "gain", above=0), fixed.filter, fixed.filter.order
        outputs, M = np.hstack([system.C, system.D]), fixed.middle_at()
        form = outputs.T @ M @ outputs
        form[np.abs(form) <= 4 * EPS * (np.abs(outputs).T @ np.abs(M) @ np.abs(outputs))] = 0
        p = np.eye(rows, len(form), n + columns)
        others = np.eye(len(form)) - p.T @ p
        y = p @ form @ (others + p.T @ p / 2)
        z = np.vstack([p + a * y, _positive_root(a * others @ form @ others), p])
        signs = np.r_[np.ones(len(z) - rows), -np.ones(rows)]
        Psi = StateSpace(system.A, system.B, z[:, :n], z[:, n:])
        return attrs.evolve(fixed, filter=Psi, middle=np.diag(signs) / a)


def _values(f: Factorization, parameters: Mapping[str, Any] | None) -> dict[Unknown, Array]:
    return {x: coordinates(x, parameters or {}) for x in parameters_of(f)}


def _fixed(
    f: Factorization, block: Uncertainty, parameters: Mapping[str, Any] | None, form: str
) -> Factorization:
    require_type(block, Uncertainty, "block")
    if fault := structural_fault(f, block.shape):
        raise InputError(f"factorization: {fault}")
    if f.levels is not None:
        raise FactorizationError(
            f"a regional constraint has no {form} form: it must be linear in r"
        )
    return f.at(parameters)


def _positive_root(form: Array) -> Array:
    """An L with LᵀL ≥ form, which is tight if the form is semidefinite."""
    sizes = input_sizes(form[None])
    levels, vectors = np.linalg.eigh(form / np.outer(sizes, sizes))
    kept = levels > len(form) * EPS
    return (vectors[:, kept] * np.sqrt(levels[kept])).T * sizes


def _behind_lag(
    system: StateSpace, shape: tuple[int, int], alpha: float
) -> tuple[StateSpace, Array]:
    """A filter on (q, p, dq/dt) as one on (v, p), and the matrix that gives (v, p) from those."""
    rows, columns = shape
    state, v, p = selectors(columns, columns, rows)
    rate = v - alpha * state
    lag = from_rows(rate, np.vstack([state, p, rate]))
    q, p, derivative = selectors(columns, rows, columns)
    return system @ lag, np.vstack([derivative + alpha * q, p])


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


def multiplier_of(f: Factorization, block: Uncertainty, middle: Array, omegas: Array) -> Array:
    """Ψ~MΨ on (q, p), or on (q, p, r), at each frequency of the continuous image."""
    values, (rows, columns) = Response(f._time.continuous(f.filter))(omegas), block.shape
    if f.reads_derivative:
        rate = slice(rows + columns, rows + 2 * columns)
        values[:, :, :columns] += 1j * omegas[:, None, None] * values[:, :, rate]
        values = np.delete(values, rate, axis=2)
    return adjoint(values) @ middle @ values


def structural_fault(f: Factorization, shape: tuple[int, int]) -> str | None:
    """What is wrong with the shapes, symmetry or filter of a factorization for a block."""
    rows, columns = shape
    inputs = rows + columns * (1 + f.reads_derivative) + (0 if f.levels is None else rows)
    if f.filter.shape[1] != inputs:
        return f"filter: has {f.filter.shape[1]} inputs, and needs {inputs}"
    if f.levels is not None and (len(f.levels) != rows or not (f.levels > 0).all()):
        return f"levels: needs {rows} positive numbers"
    if f.reads_derivative and f.sample_time is not None:
        return "reads_derivative: there is no derivative in discrete time"
    if not f._time.is_stable(f.filter.A):
        return "filter: is not stable" + " in discrete time" * (f.sample_time is not None)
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
