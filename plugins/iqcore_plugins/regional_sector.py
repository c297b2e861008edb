"""The generalized sector condition, which holds while the state stays in a region."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import Multiplier, Uncertainty, hookimpl
from iqcore.authoring import Array, Context, Factorization, block_matrix, nonnegative, selectors


@attrs.frozen
class RegionalSector(Multiplier):
    """2 Σ λᵢ wᵢ (uᵢ - wᵢ - rᵢ) ≥ 0 for the dead zone, while each |rᵢ| is within the nearer limit.

    Where wᵢ > 0, uᵢ - wᵢ is the upper limit and so at least rᵢ; likewise below. With r = 0 this
    is the global sector condition, and with r = u it says that nothing saturates.
    """

    name: ClassVar[str] = "regional_sector"

    def refusal(self, block: Uncertainty) -> str | None:
        return "the block is not a dead zone" if block.properties.dead_band is None else None

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        size = block.shape[0]
        u, w, r = selectors(size, size, size)
        weight = nonnegative("weight", size)
        middle = block_matrix([[0, weight], [weight, 0]])
        levels = block.properties.dead_band
        return Factorization(np.vstack([w, u - w - r]), middle, hard=True, levels=levels)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        return np.kron([[0, 1, 0], [1, -2, -1], [0, -1, 0]], parameters["weight"])


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [RegionalSector()]
