"""Balanced reduction of a controller, stable or not, in the loop that it closes.

The Gramians are the controller's blocks of those of the stable closed loop (Ceton, Wortelboer and
Bosgra, 1993), so a state counts by what it does for the loop. Nothing here guarantees that a
reduced controller stabilises: close the loop again, and look.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy import linalg

from iqcore._linear.arrays import Array
from iqcore._linear.lyapunov import lyapunov
from iqcore._linear.scaling import eigenvalue_scales, rescaled
from iqcore._linear.statespace import StateSpace

_NEGLIGIBLE = 1e-10
"""A state with this share of the largest Hankel singular value is lost in rounding."""


@attrs.frozen(eq=False)
class Balanced:
    """A realisation whose states come in the order of their Hankel singular `values`."""

    system: StateSpace
    values: Array

    def truncated(self, order: int) -> StateSpace:
        """The first states alone, which keeps the gain at infinite frequency."""
        G, kept = self.system, slice(order)
        return StateSpace(G.A[kept, kept], G.B[kept], G.C[:, kept], G.D)

    def residualised(self, order: int) -> StateSpace:
        """The other states taken to be at rest, which keeps the gain at zero frequency.

        Raises `numpy.linalg.LinAlgError` if they have no state of rest.
        """
        G, kept, rest = self.system, slice(order), slice(order, None)
        at_rest = np.linalg.solve(G.A[rest, rest], np.hstack([G.A[rest, kept], G.B[rest]]))
        whole = np.block([[G.A[kept, kept], G.B[kept]], [G.C[:, kept], G.D]])
        whole = whole - np.vstack([G.A[kept, rest], G.C[:, rest]]) @ at_rest
        n = min(order, G.order)
        return StateSpace(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])


def balanced(system: StateSpace, loop: StateSpace | None = None) -> Balanced:
    """Balance a system by the square-root method, leaving out the states that do nothing.

    `loop` is a stable system whose last states are those of `system`. Without it, `system` must
    be stable itself, and this is the balancing of Moore (1981).
    """
    if not system.order:
        return Balanced(system, np.zeros(0))
    loop = system if loop is None else loop
    scales, own = eigenvalue_scales(loop.A), slice(loop.order - system.order, None)
    loop, system = rescaled(loop, scales), rescaled(system, scales[own])
    reach = lyapunov(loop.A.T, loop.B @ loop.B.T)[own, own]
    sight = lyapunov(loop.A, loop.C.T @ loop.C)[own, own]
    left, right, values = balancing(reach, sight)
    projected = StateSpace(left @ system.A @ right, left @ system.B, system.C @ right, system.D)
    return Balanced(projected, values)


def balancing(reach: Array, sight: Array) -> tuple[Array, Array, Array]:
    """The maps to and from the states in which two Gramians are one diagonal, and that diagonal."""
    reach, sight = _root(reach), _root(sight)
    U, values, Vt = linalg.svd(sight.T @ reach, lapack_driver="gesvd")
    kept = values > _NEGLIGIBLE * values[0]
    root = np.sqrt(values[kept])
    return (sight @ U[:, kept] / root).T, reach @ Vt[kept].T / root, values[kept]


def _root(gramian: Array) -> Array:
    """An R with R Rᵀ = gramian, as accurate in its small states as in its large ones."""
    sizes = np.sqrt(np.abs(np.diag(gramian)))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(gramian / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(values.clip(0))
