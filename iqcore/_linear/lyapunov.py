"""The Lyapunov equation, by the method of Bartels and Stewart (1972).

The triangular equation is halved until it is small, so that most of the work is in products.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from iqcore._linear.arrays import Array

_BLOCK = 48


def lyapunov(A: Array, Q: Array) -> Array:
    """The X with AᵀX + XA + Q = 0. The caller judges its accuracy."""
    return from_schur(linalg.schur(A), Q) if len(A) else Q


def from_schur(schur: tuple[Array, Array], Q: Array, *, dual: bool = False) -> Array:
    """The same from the real Schur form (T, U) of A; if `dual`, for its transpose."""
    T, U = schur
    if dual:  # with the states in reverse order, the transpose is upper triangular too
        T, U = np.ascontiguousarray(T.T[::-1, ::-1]), np.ascontiguousarray(U[:, ::-1])
    Y = -U.T @ Q @ U
    Y = (Y + Y.T) / 2
    _solve_symmetric(T, Y)
    X = U @ Y @ U.T
    return (X + X.T) / 2


def _solve_symmetric(T: Array, C: Array) -> None:
    """Overwrite a symmetric C with the Y for which TᵀY + YT = C."""
    if len(T) <= _BLOCK:
        return solve_sylvester(T, T, C)
    a, b = _halves(T)
    _solve_symmetric(T[a, a], C[a, a])
    C[a, b] -= C[a, a] @ T[a, b]
    solve_sylvester(T[a, a], T[b, b], C[a, b])
    C[b, a], half = C[a, b].T, T[a, b].T @ C[a, b]
    C[b, b] -= half + half.T
    return _solve_symmetric(T[b, b], C[b, b])


def solve_sylvester(S: Array, T: Array, C: Array) -> None:
    """Overwrite C with the Y for which SᵀY + YT = C."""
    if len(T) > max(len(S), _BLOCK):
        solve_sylvester(T, S, C.T)
    elif len(S) > _BLOCK:
        a, b = _halves(S)
        solve_sylvester(S[a, a], T, C[a])
        C[b] -= S[a, b].T @ C[a]
        solve_sylvester(S[b, b], T, C[b])
    else:
        Y, factor, _ = linalg.lapack.dtrsyl(S, T, C, trana="T")
        C[:] = Y / factor


def _halves(T: Array) -> tuple[slice, slice]:
    """Of a real Schur form, without cutting a complex pair."""
    k = len(T) // 2
    k += bool(T[k, k - 1])
    return slice(k), slice(k, None)
