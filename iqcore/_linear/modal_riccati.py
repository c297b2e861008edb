"""The Riccati equation of a stable system with few inputs, in O(n²) a step.

In modal coordinates, and with R = -I, the equation reads (λ̄ᵢ + λⱼ) Xᵢⱼ + Qᵢⱼ + kᵢ kⱼ* = 0 for the
rows kᵢ of K = XB + S. So K gives X entry by entry, and is the only unknown:

    kᵢ (I + Σⱼ kⱼ* bⱼ / (λ̄ᵢ + λⱼ)) = sᵢ,

where s is the K of the equation without its quadratic term. The bracket is the spectral factor of
the supply at the mirror image of a pole. Solving for each kᵢ with the bracket held is a fixed-point
iteration, which Anderson's acceleration ends in about twenty steps, even if the equation is only
just solvable.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from iqcore._linear.arrays import Array, adjoint, combined
from iqcore._linear.response import Modes

_STEPS = 50
_DEPTH = 3
_ACCURACY = 1e-11
_LEAST_ORDER = 30


def modal_pays(order: int, inputs: int) -> bool:
    """Whether all the steps cost less than the Schur form of the Hamiltonian."""
    return order >= max(_LEAST_ORDER, inputs**2 / 2)


def solve_modal_riccati(modes: Modes, B: Array, supply: Array) -> Array | None:
    """A solution of the equation of `solve_riccati`, for a negative definite R.

    It need not be the stabilising one, and None does not show that there is none. The caller
    judges its accuracy, which falls with the square of the modes' condition number.
    """
    n, (poles, V, inverse) = len(B), modes
    if not (poles.real < 0).all():
        return None
    # The rows that go with the lower pole of a pair are the conjugates of those before them.
    upper = poles.imag >= 0
    source, lower = np.cumsum(upper) - 1, ~upper[:, None]
    left, cauchy = adjoint(V[:, upper]), 1 / (poles[upper].conj()[:, None] + poles)

    def whole(k: Array) -> Array:
        return np.where(lower, k[source].conj(), k[source])

    def improved(k: Array) -> Array:
        terms = (b[:, :, None] * whole(k).conj()[:, None, :]).reshape(n, -1)
        factors = np.eye(len(root)) + (cauchy @ terms).reshape(len(k), *root.shape)
        return np.linalg.solve(factors, s[:, :, None])[:, :, 0]

    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            root = np.linalg.inv(np.linalg.cholesky(-supply[n:, n:])).T
            b, Q = inverse @ (B @ root), left @ supply[:n, :n] @ V
            s = left @ (supply[:n, n:] @ root) - (cauchy * Q) @ b
            if (k := _fixed_point(improved, s)) is None:
                return None
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    rows = -cauchy * (Q + k @ adjoint(whole(k))) @ inverse
    back = inverse[upper] * np.where(poles[upper].imag > 0, 2, 1)[:, None]
    X = np.vstack([back.real, back.imag]).T @ np.vstack([rows.real, rows.imag])
    return (X + X.T) / 2


def _fixed_point(step: Callable[[Array], Array], start: Array) -> Array | None:
    """By Anderson's acceleration. Each row counts in proportion to its size at the start."""
    sizes = np.linalg.norm(start, axis=1, keepdims=True)
    x, weights = start, 1 / np.where(sizes > 0, sizes, 1.0)
    images: list[Array] = []
    misses: list[Array] = []
    for _ in range(_STEPS):
        image = step(x)
        miss = ((image - x) * weights).ravel().view(float)
        if np.abs(miss).max() <= _ACCURACY:
            return image
        images, misses = [*images[-_DEPTH:], image], [*misses[-_DEPTH:], miss]
        changes = np.diff(misses, axis=0).T
        lengths = np.linalg.norm(changes, axis=0).clip(1e-300)
        shares = np.linalg.lstsq(changes / lengths, miss, rcond=1e-8)[0] / lengths
        x = image - combined(shares, np.diff(images, axis=0))
    return None
