"""Full-block Zames–Falb multipliers, for one slope-restricted function on several channels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import Multiplier, Uncertainty, hookimpl
from iqcore.authoring import (
    RATES,
    Array,
    Context,
    Factorization,
    block_matrix,
    low_pass_chain,
    nonnegative,
    nonnegative_entries,
    repeat,
    selectors,
    stack,
)
from iqcore_plugins.zames_falb import ZamesFalb

_MOST_CHANNELS = 12
_MOST_WEIGHTS = 120


@attrs.frozen
class RepeatedSlope(Multiplier):
    """∫₀ᵀ (yᵀΛx - Σ yᵀWₖ Hₖx - Σ xᵀVₖ Hₖy) dt ≥ 0, with x = b q - p and y = p - a q.

    H₀ = 1, and each further Hₖ has one more lag k/(s + k). The entries of Wₖ and Vₖ are
    nonnegative, or of either sign if the function is odd, and the diagonal Λ is at least the row
    sums and the column sums of Σ |Wₖ| + |Vₖ|ᵀ. All channels share one convex potential Φ with
    xᵢyᵢ = Φ(xᵢ) + Φ*(yᵢ), and the inequalities of Young and Jensen bound each cross term by
    ∫ Φ(xⱼ) + Φ*(yᵢ).

    `poles` lists the rates k. By default they follow the loop's time scales, with fewer of them
    the more channels there are.
    """

    name: ClassVar[str] = "repeated_slope"
    poles: tuple[float, ...] | None = attrs.field(default=None, validator=RATES)

    def refusal(self, block: Uncertainty) -> str | None:
        if reason := ZamesFalb().refusal(block):
            return reason
        if block.properties.structure != "repeated" or block.shape[0] == 1:
            return "the block is not one function repeated on several channels"
        if block.shape[0] > _MOST_CHANNELS:
            return f"the block has more than {_MOST_CHANNELS} channels, too many to couple"
        return None

    def _rates(self, block: Uncertainty, context: Context) -> list[float]:
        count = _MOST_WEIGHTS // (2 * block.shape[0] ** 2 * (1 + block.properties.odd))
        chosen = context.poles[:count] if self.poles is None else self.poles
        return sorted(map(abs, chosen), reverse=True)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        (a, b), size = block.properties.slope or (0, 0), block.shape[0]
        bank = repeat(stack(np.eye(1), low_pass_chain(self._rates(block, context))), size)
        q, p = selectors(size, size)
        plain, lagged = selectors(size, bank.order)
        fold, ones = np.tile(np.eye(size), len(plain.T) // size).T, np.ones((size, 1))
        diagonal = nonnegative("diagonal", size)
        cross, spare = plain.T @ diagonal @ plain, diagonal
        for name, sign in (("minus", -1), ("plus", 1))[: 1 + block.properties.odd]:
            W = nonnegative_entries(f"causal_{name}", 1 - plain)
            V = nonnegative_entries(f"anticausal_{name}", np.ones((size, bank.order))) @ lagged
            cross = cross + sign * (plain.T @ W + V.T @ plain)
            spare = spare - W @ fold - (V @ fold).T
        sums = [(side @ ones)[i, 0] for side in (spare, spare.T) for i in range(size)]
        filters = stack(bank @ (b * q - p), bank @ (p - a * q))
        middle = block_matrix([[0, cross.T], [cross, 0]])
        return Factorization(filters, middle, hard=True, constraints=sums)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        (a, b), size = block.properties.slope or (0, 0), block.shape[0]
        rates = np.array(self._rates(block, context))
        H = np.kron(np.r_[1, np.cumprod(rates / (1j * omega + rates))][:, None], np.eye(size))
        W, V = (
            parameters.get(f"{side}_plus", 0) - parameters[f"{side}_minus"]
            for side in ("causal", "anticausal")
        )
        Z = parameters["diagonal"] + W @ H + (V @ H[size:]).conj().T
        half = np.kron(np.outer([-a, 1], [b, -1]), Z)
        return half + half.conj().T


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [RepeatedSlope()]
