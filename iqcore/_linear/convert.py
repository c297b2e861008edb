"""Accept the systems of python-control and scipy, without importing either."""

from __future__ import annotations

from typing import Any

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, real_array, real_matrix
from iqcore._linear.statespace import StateSpace, side_by_side


def as_statespace(value: Any, field: str) -> StateSpace:
    """A continuous-time system as a `StateSpace`; errors name `field`.

    `value` is a `StateSpace`, a system of python-control or scipy.signal, a tuple (A, B, C, D)
    of matrices, or a constant gain.
    """
    if isinstance(value, StateSpace):
        return value
    if not (is_system(value) or _is_quadruple(value)):
        if hasattr(value, "ninputs"):
            raise InputError(
                f"{field}: needs a linear state-space model or transfer function, found "
                f"{type(value).__name__}; linearize or fit it first"
            )
        return StateSpace.static(real_matrix(value, field))
    require_continuous(getattr(value, "dt", None), field)
    try:
        return _realize(value)
    except InputError as error:
        raise InputError(f"{field}.{error}") from None


def is_system(value: Any) -> bool:
    """Whether `value` is a linear system object, and not a matrix."""
    marks = ("ABCD", ("num", "den"), ("zeros", "poles", "gain"))
    return any(all(hasattr(value, name) for name in names) for names in marks)


def require_continuous(sample_time: Any, field: str) -> None:
    """Refuse a sample time other than None or zero."""
    if sample_time:
        step = "unspecified" if sample_time is True or sample_time < 0 else f"{sample_time:g}"
        raise InputError(
            f"{field}: is a discrete-time model (sample time {step}), and iqcore works in "
            "continuous time; give the continuous-time model, or convert it (d2c in MATLAB)"
        )


def _is_quadruple(value: Any) -> bool:
    """A matrix typed as four rows has no entry of two dimensions."""
    return (
        isinstance(value, tuple | list)
        and len(value) == 4
        and any(real_array(part, "system").ndim == 2 for part in value)
    )


def _realize(value: Any) -> StateSpace:
    if isinstance(value, tuple | list):
        return StateSpace(*value)
    if hasattr(value, "A"):
        return StateSpace(value.A, value.B, value.C, value.D)
    if hasattr(value, "ninputs"):
        return _from_fractions(value.num, value.den)
    ratio = value.to_tf()  # scipy: one input, and a row of the numerator for each output
    rows = np.atleast_2d(ratio.num)
    return _from_fractions([[row] for row in rows], [[ratio.den]] * len(rows))


def _from_fractions(numerators: Any, denominators: Any) -> StateSpace:
    """Realize each entry alone, and then remove the copies of the poles that entries share."""
    outputs, inputs = len(numerators), len(numerators[0])
    entries = [
        _fraction(numerators[i][j], denominators[i][j], f"entry[{i}, {j}]")
        for i in range(outputs)
        for j in range(inputs)
    ]
    if len(entries) == 1:
        return entries[0]
    # Each channel is brought to unit size, so that its unit does not decide what is negligible.
    points = _beside_poles(side_by_side(*entries))
    exact = np.array([[entry(s)[0, 0] for entry in entries] for s in points])
    exact = exact.reshape(-1, outputs, inputs)
    sizes = np.median(np.abs(exact), axis=0)
    rows = np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)
    columns = np.where(sizes.any(axis=0), (sizes / rows[:, None]).max(axis=0), 1.0)
    units = np.outer(rows, columns)
    even = [_evened(1 / unit * entry) for entry, unit in zip(entries, units.flat, strict=True)]
    gather = np.kron(np.eye(outputs), np.ones((1, inputs)))
    whole = gather @ side_by_side(*even) @ np.tile(np.eye(inputs), (outputs, 1))
    return np.diag(rows) @ (_smallest(whole, points, exact / units) @ np.diag(columns))


def _beside_poles(system: StateSpace) -> Array:
    """A point near each pole, where the response would show it if that pole were lost."""
    poles = np.unique(system.poles()) if system.order else np.zeros(1)
    slowest = np.abs(poles[poles != 0]).min() if poles.any() else 1.0
    return poles + np.maximum(np.abs(poles), slowest) * (0.013 + 0.007j)


def _smallest(whole: StateSpace, points: Array, exact: Array) -> StateSpace:
    """The boldest reduction that keeps the response at the points."""
    allowed = 1e-8 * np.abs(exact) + 1e-11 * np.abs(exact).max(axis=(1, 2), keepdims=True)
    for tolerance in (1e-7, 1e-9, 1e-11, 1e-13):
        reduced = _transposed(_reachable(_transposed(_reachable(whole, tolerance)), tolerance))
        if (np.abs([reduced(s) for s in points] - exact) <= allowed).all():
            return reduced
    return whole


def _evened(system: StateSpace) -> StateSpace:
    """The same system, with B and C of equal size."""
    if not (system.B.any() and system.C.any()):
        return system
    share = np.sqrt(np.linalg.norm(system.C) / np.linalg.norm(system.B))
    return StateSpace(system.A, system.B * share, system.C / share, system.D)


def _fraction(numerator: Any, denominator: Any, field: str) -> StateSpace:
    """The controller form, with its states scaled so that the entries of A are alike in size."""
    from scipy.linalg import matrix_balance

    num, den = (np.trim_zeros(real_array(p, field).ravel(), "f") for p in (numerator, denominator))
    if len(num) > len(den) or not len(den):
        raise InputError(f"{field}: is improper; it has more zeros than poles")
    num, den = np.r_[np.zeros(len(den) - len(num)), num] / den[0], den / den[0]
    order = len(den) - 1
    if order == 0 or not num.any():
        return StateSpace.static(num[0])
    companion = np.vstack([-den[1:], np.eye(order - 1, order)])
    A, (scale, _) = matrix_balance(companion, permute=False, separate=True)
    B, C = np.eye(order, 1) / scale[:, None], (num[1:] - num[0] * den[1:]) * scale
    return _evened(StateSpace(A, B, C, num[0]))


def _transposed(system: StateSpace) -> StateSpace:
    return StateSpace(system.A.T, system.C.T, system.B.T, system.D.T)


def _reachable(system: StateSpace, tolerance: float) -> StateSpace:
    """The part that the inputs reach, by orthogonal steps through the Krylov space."""
    basis = np.zeros((system.order, 0))
    lengths = np.linalg.norm(system.B, axis=0)
    step: Array = system.B / np.where(lengths > 0, lengths, 1.0)
    size, size_of_A = 1.0, float(np.linalg.norm(system.A))
    while step.size and basis.shape[1] < system.order:
        for _ in range(2):
            step = step - basis @ (basis.T @ step)
        directions, values, _ = np.linalg.svd(step, full_matrices=False)
        new = directions[:, values > tolerance * size]
        basis, step, size = np.hstack([basis, new]), system.A @ new, size_of_A
    if basis.shape[1] >= system.order:
        return system
    return StateSpace(basis.T @ system.A @ basis, basis.T @ system.B, system.C @ basis, system.D)
