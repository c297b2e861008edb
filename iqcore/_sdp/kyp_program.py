"""Semidefinite programs whose large unknowns enter as products, and are never expanded."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._linear.affine import Affine
from iqcore._linear.arrays import Array


@attrs.frozen(eq=False)
class Product:
    """The matrix leftᵀ M right plus its transpose, as a function of M."""

    left: Array
    right: Array

    def __call__(self, M: Array) -> Array:
        half = self.left.T @ M @ self.right
        return half + half.T

    def adjoint(self, Z: Array) -> Array:
        return 2 * self.left @ Z @ self.right.T

    def scaled(self, W: Array) -> Product:
        """The product after the congruence W · Wᵀ."""
        return Product(self.left @ W.T, self.right @ W.T)


@attrs.frozen(eq=False)
class Condition:
    """`rest` + on_X(X) + on_Y(Y) > 0, where `rest` holds the small unknowns."""

    rest: Affine
    on_X: Product
    on_Y: Product

    @classmethod
    def bordered(cls, rest: Affine, rows: Array) -> Condition:
        """`rest` + [[X, (rows Y)ᵀ], [rows Y, 0]] > 0."""
        state = np.eye(rest.shape[0] - len(rows), rest.shape[0])
        border = np.hstack([np.zeros((rows.shape[1], len(state))), rows.T])
        return cls(rest, Product(state / 2, state), Product(border, state))


@attrs.frozen(eq=False)
class KYPProgram:
    """Maximise `goal` over a symmetric X, a Y of as many columns, and a few small unknowns.

    Attributes
    ----------
    dissipation
        The inequality of the KYP lemma. Its first rows are those of the state.
    ellipsoid
        A `Condition.bordered`.
    conditions
        Those on the small unknowns alone.
    points
        Rows v for which vᵀXv must be below the 1×1 expression `reach`.
    """

    goal: Affine
    dissipation: Condition
    ellipsoid: Condition
    conditions: Sequence[Affine]
    points: Array | None = None
    reach: Affine | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """That of Y."""
        return len(self.dissipation.on_Y.left), len(self.dissipation.on_X.left)
