"""Gains that move inside a polytope of matrices, and the full-block convex-hull multiplier."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from iqcore import InputError, Multiplier, StateSpace, Uncertainty, hookimpl
from iqcore.authoring import (
    Array,
    Context,
    Factorization,
    Operator,
    Properties,
    block_matrix,
    draw_gain,
    free,
    positive_definite,
    real_array,
    symmetric,
)

_ROUNDING = 4 * np.finfo(float).eps


def _vertices(value: Any) -> Array:
    vertices = real_array(value, "vertices")
    if vertices.ndim not in (1, 3) or not vertices.size:
        raise InputError(
            "vertices: needs a list of matrices of one shape, each a list of rows (or a list of "
            f"numbers, for a scalar gain); found an array of shape {vertices.shape}"
        )
    return vertices.reshape(-1, 1, 1) if vertices.ndim == 1 else vertices


def _holds_zero(vertices: Array) -> bool:
    """Whether some mean of the vertices cancels in every entry, to the rounding of its terms.

    A small residual is not enough: the hull of 1 and 1e15 comes near zero only beside its size.
    """
    from scipy.optimize import nnls

    points = vertices.reshape(len(vertices), -1).T
    sizes = np.abs(points).max(axis=1, keepdims=True)
    system = np.vstack([points / np.where(sizes > 0, sizes, 1), np.ones(len(vertices))])
    target = np.eye(len(system))[-1]
    try:
        found = nnls(system, target, maxiter=100 * len(vertices))[0]
    except RuntimeError:  # its limit on iterations
        return False
    for used in (found > 0, found > 1e-12):
        face, weights = system[:, used], found[used]
        weights = np.abs(weights + np.linalg.lstsq(face, target - face @ weights)[0])
        if (np.abs(face @ weights - target) <= _ROUNDING * np.abs(face) @ weights).all():
            return True
    return False


@attrs.frozen
class Polytope(Uncertainty):
    """p = Δ(t) q for a matrix that moves at any rate in the convex hull of `vertices`.

    Its nominal value is zero if the hull holds zero, and otherwise the mean of the vertices.
    """

    kind: ClassVar[str] = "polytope"
    vertices: Array = attrs.field(
        converter=_vertices, eq=attrs.cmp_using(eq=np.array_equal), hash=False
    )

    @property
    def shape(self) -> tuple[int, int]:
        return self.vertices.shape[1], self.vertices.shape[2]

    @functools.cached_property
    def _centre(self) -> Array:
        mean = self.vertices.mean(axis=0)
        return np.zeros(self.shape) if not mean.any() or _holds_zero(self.vertices) else mean

    @property
    def properties(self) -> Properties:
        return Properties(
            linear=True,
            memoryless=True,
            odd=True,
            norm_bound=float(np.linalg.norm(self.vertices, 2, axis=(1, 2)).max()),
            vertices=self.vertices,
            centre=self._centre.copy(),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        def value() -> Array:
            if rng.random() < 0.85:
                return self.vertices[rng.integers(self.freedom)]
            return self.frozen(rng.random(self.freedom)).D

        return draw_gain(rng, time_scale, value)

    @property
    def freedom(self) -> int:
        return len(self.vertices)

    def frozen(self, levels: Array) -> StateSpace:
        """A level weighs its vertex only if it is near the highest, so faces are easy to reach."""
        weights = np.maximum(levels - levels.max() + 0.25, 0)
        return StateSpace.static(np.tensordot(weights / weights.sum(), self.vertices, 1))

    @property
    def mobility(self) -> float:
        return np.inf

    def scaled(self, factor: float) -> Polytope:
        """The vertices move away from the nominal value."""
        return Polytope(self._centre + factor * (self.vertices - self._centre))


@attrs.frozen
class ConvexHull(Multiplier):
    """qᵀQq + 2 qᵀSp - pᵀRp ≥ 0 at every instant, if R ≥ 0 and it holds at each vertex.

    With R ≥ 0 the form is concave in Δ, so its least value on the hull is at a vertex.
    """

    name: ClassVar[str] = "polytope"

    def refusal(self, block: Uncertainty) -> str | None:
        known = block.properties
        if not (known.linear and known.memoryless):
            return "the block is not a linear memoryless gain"
        return "the block has no vertices" if known.vertices is None else None

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        return ("time_varying",)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        rows, columns = block.shape
        Q, S, R = symmetric("Q", columns), free("S", columns, rows), positive_definite("R", rows)
        middle = block_matrix([[Q, S], [S.T, -R]])
        graphs = [np.vstack([np.eye(columns), v]) for v in np.asarray(block.properties.vertices)]
        at_vertices = [graph.T @ middle @ graph for graph in graphs]
        return Factorization(np.eye(rows + columns), middle, hard=True, constraints=at_vertices)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        Q, S, R = (parameters[name] for name in "QSR")
        return np.block([[Q, S], [S.T, -R]])


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [ConvexHull()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [Polytope]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [Polytope([[[1], [1]], [[1], [-2]], [[-1], [0]]]), Polytope([0.5, 2.0])]
