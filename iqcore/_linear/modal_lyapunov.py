"""Many Lyapunov equations with one A, by real products in the coordinates of its modes."""

from __future__ import annotations

import numpy as np

from iqcore._linear.arrays import Array


class ModalLyapunov:
    """The operator L(X) = AᵀX + XA, for an A whose eigenvectors are well conditioned.

    A vector f with an entry for each mode, and conjugate entries for conjugate modes, is held as
    the real vector Re f + Im f. `basis` holds the eigenvectors in that way.
    """

    def __init__(self, A: Array) -> None:
        poles, vectors = np.linalg.eig(A)
        self._vectors, self._partner = vectors, np.arange(len(A)) + np.sign(poles.imag).astype(int)
        self.basis = _real(vectors)
        self.inverse = np.linalg.inv(self.basis)
        self._pairs = 1 / (poles + poles[:, None])
        even, odd = ((self._pairs + sign * self._pairs[self._partner]) / 2 for sign in (1, -1))
        self._factors = even.real.copy(), odd.imag.copy(), odd.real.copy()

    def solve(self, right: Array) -> Array:
        """The X with L(X) = `right`, for a symmetric matrix or a stack of them."""
        return self.inverse.T @ self._divided(self.basis.T @ right @ self.basis, 1) @ self.inverse

    def solve_adjoint(self, right: Array) -> Array:
        """The same for AX + XAᵀ."""
        modal = self.inverse @ right @ self.inverse.T
        return self.basis @ self._divided(modal, -1) @ self.basis.T

    def seen(self, right: Array, columns: Array) -> Array:
        """columnsᵀ X basis, for the X that `solve` gives."""
        return (self.inverse @ columns).T @ self._divided(self.basis.T @ right @ self.basis, 1)

    def _divided(self, modal: Array, sign: int) -> Array:
        """Each entry over the sum of its two poles. In the real form, that mixes partners."""
        (straight, once, twice), swapped = self._factors, modal.take(self._partner, axis=-2)
        crossed = sign * once * swapped
        crossed = crossed + crossed.swapaxes(-1, -2)
        return straight * modal + crossed - twice * swapped.take(self._partner, axis=-1)

    def resolvents(self, columns: Array) -> Array:
        """For each column b, the matrix whose row for the mode (λ, v) is t = (A + λ)⁻¹b.

        If L(X) = Ξ, then vᵀXb = vᵀΞt. So the entries of basisᵀXb are known functions of Ξ.
        """
        b = (self.inverse @ columns).T
        weights = (0.5 - 0.5j) * b + (0.5 + 0.5j) * b[:, self._partner]
        return (self._pairs * weights[:, None, :]) @ self._vectors.T

    def fill_gram(self, gram: Array, resolvents: Array) -> None:
        """Write the upper triangle of those functions' Gram matrix, over the symmetric Ξ."""
        count, n, _ = resolvents.shape
        V, own = self._vectors, self._partner >= np.arange(n)
        both, mixed = V.T[own] @ V / 2, resolvents @ V
        for i, resolvent in enumerate(resolvents):
            block = (resolvent[own] @ resolvents[i:].reshape(-1, n).T).reshape(len(both), -1, n)
            block *= both[:, None]
            block += mixed[i, own][:, None] / 2 * mixed[i:, :, own].transpose(2, 0, 1)
            # The row of a mode's partner is the conjugate of its own, with each pair swapped.
            swapped, rows = block[..., self._partner], gram[i * n : (i + 1) * n, i * n : count * n]
            rows[self._partner[own]] = (block.real - swapped.imag).reshape(len(both), -1)
            rows[own] = (block.imag + swapped.real).reshape(len(both), -1)

    def of_products(self, resolvents: Array, left: Array, right: Array) -> Array:
        """Those functions at Ξ = l rᵀ + r lᵀ, with a column for each pair of rows l and r."""
        V = self._vectors.T
        values = (V @ left.T)[:, :, None] * (resolvents @ right.T)[:, :, None, :]
        values += (resolvents @ left.T)[..., None] * (V @ right.T)[:, None, :]
        return _real(values).reshape(len(resolvents) * len(V), len(left) * len(right))


def _real(values: Array) -> Array:
    return values.real + values.imag
