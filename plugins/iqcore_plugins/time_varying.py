"""Norm-bounded gains that may vary at any rate, and their constant scalings."""

from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np

from iqcore import FactorizationError, Multiplier, StateSpace, Uncertainty
from iqcore import authoring as iq
from iqcore.authoring import Array, Context, Factorization, Operator, Properties


@attrs.frozen
class TimeVaryingScalar(iq.ScalarParameter):
    """p = δ(t) q on `size` channels, with |δ(t)| ≤ `bound`, nominally `nominal`."""

    kind = "time_varying_scalar"
    rate = np.inf


@attrs.frozen
class _FullBlock(Uncertainty):
    """What the linear kinds share whose `rows` × `columns` members have a gain within `bound`."""

    rows: int = attrs.field(validator=iq.COUNT)
    columns: int = attrs.field(validator=iq.COUNT)
    bound: float = attrs.field(validator=iq.NONNEGATIVE)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def properties(self) -> Properties:
        return Properties(linear=True, odd=True, norm_bound=self.bound, centre=np.zeros(self.shape))

    def scaled(self, factor: float) -> Self:
        return attrs.evolve(self, bound=factor * self.bound)


@attrs.frozen
class TimeVaryingFull(_FullBlock):
    """p = Δ(t) q for any `rows` × `columns` matrix whose norm is at most `bound`."""

    kind = "time_varying_full"
    mobility = np.inf

    @property
    def properties(self) -> Properties:
        return attrs.evolve(super().properties, memoryless=True)

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return iq.draw_gain(rng, time_scale, lambda: self.frozen(rng.random(self.freedom)).D)

    @property
    def freedom(self) -> int:
        return self.rows * self.columns

    def frozen(self, levels: Array) -> StateSpace:
        """Singular values are stretched and then clipped, so most levels give an extreme gain."""
        U, singular, V = np.linalg.svd(levels.reshape(self.shape) - 0.5, full_matrices=False)
        return StateSpace.static(self.bound * (U * np.minimum(4 * singular, 1)) @ V)


def _no_better_sector(block: Uncertainty) -> str | None:
    better = block.properties.sector is not None and not block.properties.linear
    return "the block's sector says more than its norm bound" if better else None


@attrs.frozen
class TimeVarying(Multiplier):
    """∫₀ᵀ (b² qᵀXq - pᵀXp + 2 qᵀGp) dt ≥ 0 for a block whose norm is at most b.

    X is a multiple of the identity for a full block, and diagonal for a diagonal one. If the block
    is linear and repeated, X is any positive definite matrix; if it is also a real gain, G is any
    skew matrix. Otherwise G is zero.

    On a memoryless block it holds at every instant, and so under any weight.

    Megretski and Rantzer, IEEE Transactions on Automatic Control 42 (1997).
    """

    name = "time_varying"
    discrete = weighted = True
    refusal = iq.requires("norm_bound", _no_better_sector)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        (q, p), known = iq.signals(block), block.properties
        if context.decay and not known.memoryless:
            raise FactorizationError("the block has memory, and a weight may raise its gain")
        X, Y = iq.commuting_scalings("scaling", block)
        form = (known.norm_bound or 0.0) ** 2 * q.T @ X @ q - p.T @ Y @ p
        if known.structure == "repeated" and known.linear and known.memoryless and len(q) > 1:
            form += 2 * q.T @ iq.skew("skew", len(q)) @ p
        return form.factorization(hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        (rows, columns), b = block.shape, block.properties.norm_bound or 0.0
        X = parameters["scaling"]
        if block.properties.structure == "full":
            return X[0, 0] * np.diag(np.r_[np.full(columns, b * b), -np.ones(rows)])
        G = parameters.get("skew", 0 * X)
        return np.kron([[b * b, 0], [0, -1]], X) + np.kron([[0, 1], [-1, 0]], G)


_EXAMPLES = TimeVaryingScalar(2, 0.5), TimeVaryingFull(2, 1, 2.0)
iq.register(globals(), TimeVarying(), TimeVaryingScalar, TimeVaryingFull, examples=_EXAMPLES)
