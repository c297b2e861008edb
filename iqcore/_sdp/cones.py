"""The cones of an interior-point method, under Nesterov–Todd scaling.

A cone holds the slack S and the dual X of one batch as the W for which W S Wᴴ = W⁻ᴴ X W⁻¹ =
diag(λ). Directions are in those scaled coordinates, packed into real vectors whose dot product is
the trace inner product.
"""

from __future__ import annotations

import numpy as np

from iqcore._linear.arrays import Array, adjoint, spans
from iqcore._sdp.program import Batch, Program


class Orthant:
    """Conditions of size 1×1."""

    def __init__(self, batch: Batch, start: float) -> None:
        self._data = np.ascontiguousarray(batch.data[:, :, 0, 0].real.T)
        self.length = len(self._data)
        self.W, self.lam = np.ones((self.length, 1, 1)), np.full((self.length, 1), start)

    def scaled_data(self) -> Array:
        return self._data * self.W[:, 0] ** 2

    def centre(self) -> Array:
        return self.lam[:, 0]

    def target(self, mu: float, dS: Array, dX: Array) -> Array:
        return (mu - dS * dX) / self.lam[:, 0]

    def spectrum(self, directions: Array) -> Array:
        return directions / self.lam[:, 0]

    def move_to(self, S: Array, X: Array) -> None:
        self.W, self.lam = self.W * ((X / S) ** 0.25)[:, None, None], np.sqrt(S * X)[:, None]


class Semidefinite:
    """Real symmetric or complex Hermitian matrices of one size."""

    def __init__(self, batch: Batch, start: float) -> None:
        count, size = batch.data.shape[1:3]
        self._data = np.ascontiguousarray(batch.data.transpose(1, 2, 3, 0))
        self._eye, self._complex = np.eye(size), np.iscomplexobj(batch.data)
        self.W = np.tile(self._eye.astype(batch.data.dtype), (count, 1, 1))
        self.lam = np.full((count, size), start)
        # A real matrix is packed as its upper triangle, and a complex one as Re + Im.
        kept = np.ones((size, size)) if self._complex else np.tri(size).T
        rows, columns = np.nonzero(kept)
        self._kept, places = rows * size + columns, np.zeros((size, size), int)
        places[columns, rows] = places[rows, columns] = np.arange(len(rows))
        self._places, self._weights = places, np.where(rows == columns, 1, 2**0.5)[:, None]
        self._diagonal = (len(rows) * np.arange(count)[:, None] + np.diag(places)).ravel()
        self.length = count * len(rows)

    def packed(self, matrices: Array) -> Array:
        """From the axes (matrices, size, size, any) to (length, any)."""
        if self._complex:
            return (matrices.real + matrices.imag).reshape(self.length, -1)
        packed = matrices.reshape(len(matrices), self._eye.size, -1).take(self._kept, axis=1)
        packed *= self._weights
        return packed.reshape(self.length, -1)

    def matrices(self, packed: Array) -> Array:
        """From the axes (..., length) to (..., matrices, size, size)."""
        if self._complex:
            M = packed.reshape(*packed.shape[:-1], *self.W.shape)
            return (0.5 + 0.5j) * M + (0.5 - 0.5j) * M.swapaxes(-1, -2)
        entries = packed.reshape(*packed.shape[:-1], len(self.W), -1) / self._weights[:, 0]
        return entries.take(self._places, axis=-1)

    def scaled_data(self) -> Array:
        """W F Wᴴ, with a column for the constant and for each variable."""
        left = self.W @ self._data.reshape(*self.lam.shape, -1)
        return self.packed(self.W.conj()[:, None] @ left.reshape(self._data.shape))

    def centre(self) -> Array:
        """diag(λ), which is both S and X."""
        packed = np.zeros(self.length)
        packed[self._diagonal] = self.lam.ravel()
        return packed

    def target(self, mu: float, dS: Array, dX: Array) -> Array:
        """S + dS + dX after a step to the point of the central path at `mu`, to second order."""
        product = self.matrices(dS) @ self.matrices(dX)
        wanted = 2 * mu * self._eye - product - adjoint(product)
        return self.packed(wanted / (self.lam[:, :, None] + self.lam[:, None, :]))[:, 0]

    def spectrum(self, directions: Array) -> Array:
        """For each direction, all its eigenvalues relative to the centre."""
        root = self.lam**-0.5
        relative = self.matrices(directions) * (root[:, :, None] * root[:, None])
        return np.linalg.eigvalsh(relative).reshape(len(directions), -1)

    def move_to(self, S: Array, X: Array) -> None:
        lower = np.linalg.cholesky(self.matrices(X))
        squares, U = np.linalg.eigh(adjoint(lower) @ self.matrices(S) @ lower)
        self.lam = np.sqrt(squares)
        self.W = adjoint(lower @ U) / np.sqrt(self.lam)[:, :, None] @ self.W


class Cones:
    """The product of a program's cones, which starts at S = X = `start`·I."""

    def __init__(self, program: Program, start: float) -> None:
        self._cones = [
            Orthant(batch, start) if batch.data.shape[2] == 1 else Semidefinite(batch, start)
            for batch in program.batches
        ]
        where = spans([cone.length for cone in self._cones])
        self.parts = list(zip(self._cones, where, strict=True))
        self._columns = [_as_slice(batch.variables) for batch in program.batches]
        self._F0 = np.zeros(where[-1].stop)
        self._A = np.zeros((where[-1].stop, len(program.objective)))
        self.degree = sum(cone.lam.size for cone in self._cones)

    def scaled_data(self) -> tuple[Array, Array]:
        """F₀ and A in the present scaling. The next call overwrites them."""
        for (cone, at), columns in zip(self.parts, self._columns, strict=True):
            data = cone.scaled_data()
            self._F0[at], self._A[at, columns] = data[:, 0], data[:, 1:]
        return self._F0, self._A

    def centre(self) -> Array:
        return np.concatenate([cone.centre() for cone in self._cones])

    def target(self, mu: float, dS: Array, dX: Array) -> Array:
        return np.concatenate([cone.target(mu, dS[at], dX[at]) for cone, at in self.parts])

    def spectrum(self, directions: Array) -> Array:
        return np.concatenate([cone.spectrum(directions[:, at]) for cone, at in self.parts], 1)

    def move_to(self, S: Array, X: Array) -> None:
        for cone, at in self.parts:
            cone.move_to(S[at], X[at])

    def scalings(self) -> list[tuple[Array, Array]]:
        return [(cone.W, cone.lam) for cone in self._cones]

    def dual_trace(self) -> float:
        return sum(np.vdot(W, lam[:, :, None] * W).real for W, lam in self.scalings())


def _as_slice(indices: Array) -> Array | slice:
    """A slice is faster, where it selects the same."""
    run = len(indices) and (np.diff(indices) == 1).all()
    return slice(indices[0], indices[-1] + 1) if run else indices


def dual_matrices(W: Array, lam: Array) -> Array:
    """X, with the scaling undone."""
    return adjoint(W) * lam[:, None, :] @ W
