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
    return hasattr(value, "to_tf") or any(
        all(hasattr(value, name) for name in names) for names in ("ABCD", ("num", "den"))
    )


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
    gather = np.kron(np.eye(outputs), np.ones((1, inputs)))
    whole = gather @ side_by_side(*entries) @ np.tile(np.eye(inputs), (outputs, 1))
    reduced = _transposed(_reachable(_transposed(_reachable(whole))))
    return reduced if _agree(whole, reduced) else whole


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
    share = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B)) or 1.0
    return StateSpace(A, B * share, C / share, num[0])


def _transposed(system: StateSpace) -> StateSpace:
    return StateSpace(system.A.T, system.C.T, system.B.T, system.D.T)


def _reachable(system: StateSpace) -> StateSpace:
    """The part that the inputs reach, by orthogonal steps through the Krylov space."""
    basis = np.zeros((system.order, 0))
    lengths = np.linalg.norm(system.B, axis=0)
    step: Array = system.B / np.where(lengths > 0, lengths, 1.0)
    size, size_of_A = 1.0, float(np.linalg.norm(system.A))
    while step.size and basis.shape[1] < system.order:
        for _ in range(2):
            step = step - basis @ (basis.T @ step)
        directions, values, _ = np.linalg.svd(step, full_matrices=False)
        new = directions[:, values > 1e-11 * size]
        basis, step, size = np.hstack([basis, new]), system.A @ new, size_of_A
    if basis.shape[1] >= system.order:
        return system
    return StateSpace(basis.T @ system.A @ basis, basis.T @ system.B, system.C @ basis, system.D)


def _agree(whole: StateSpace, reduced: StateSpace) -> bool:
    """Whether the two have one transfer matrix beside every pole, where a lost one would show."""
    poles = whole.poles()
    for pole in poles:
        s = pole + (abs(pole) or np.abs(poles).max() or 1.0) * (0.013 + 0.007j)
        expected = whole(s)
        allowed = 1e-6 * np.abs(expected) + 1e-11 * np.abs(expected).max()
        if (np.abs(reduced(s) - expected) > allowed).any():
            return False
    return True
